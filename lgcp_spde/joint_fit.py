"""What `Joint.fit` returns."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.fit import Fit
from lgcp_spde.plotting import maps, plots
from lgcp_spde.posterior import types


class JointFit(Fit):
    """Its tables have every model's rows, and `fit[name]` is the fit of one model.

    If one model is of events and the others are measurements, a method that concerns one model is
    that of the events. Otherwise residuals, effects, cross-validation and pictures are given for
    each model, and a method such as `predict` must be asked of `fit[name]`. So must `index`.

    Examples:
        >>> oaks = joint_fit["oak"].predict(grid=5)
    """

    def interactions(self) -> pd.DataFrame:
        """The strength of each type's effect on each other.

        Returns:
            A row for each `target` and `source`, with the columns of a summary.

        Examples:
            >>> len(joint_fit.interactions())
            4
        """
        return types.interactions(self._parts.whole.posterior)

    def relative_risk(
        self,
        first: str,
        second: str,
        points: Any = None,
        *,
        threshold: float = 1.0,
        grid: int = 100,
        time: Any = None,
    ) -> pd.DataFrame:
        """One model's intensity over another's.

        Args:
            first: The name of the model above the line.
            second: The name of the model below it.
            points: As for `Fit.predict`.
            threshold: The ratio that is of interest.
            grid: As for `Fit.predict`.
            time: As for `Fit.predict`.

        Returns:
            For each point, the `risk` with its interval, and the `probability` that it is over
            `threshold`.

        Examples:
            >>> risk = joint_fit.relative_risk("oak", "maple", grid=5)
            >>> ratio = len(trees["oak"]) / len(trees["maple"])
            >>> bool(abs(np.log(risk["risk"].median() / ratio)) < 0.3)
            True
        """
        pair = [(self[name]._posterior, self[name]._draws) for name in (first, second)]
        return types.relative_risk(pair, threshold, points, grid, time)

    def plot_risk(
        self, first: str, second: str, *, threshold: float = 1.0, time: Any = None, ax: Any = None
    ) -> Any:
        """Map the median of `relative_risk` at one time, and its probability.

        Args:
            first: As for `relative_risk`.
            second: As for `relative_risk`.
            threshold: As for `relative_risk`.
            time: By default the middle of the period.
            ax: matplotlib axes, or a list of two.

        Returns:
            The figure.

        Examples:
            >>> joint_fit.plot_risk("oak", "maple").savefig("risk.png")
        """
        window = self[first].window
        width, height = plots.map_size(window)
        table = self.relative_risk(first, second, threshold=threshold, time=time)
        table = table[table["t"] == np.min(table["t"])] if window.time else table
        panels = maps.risk_maps(window, table, f"Risk of {first} against {second}", threshold)
        return plots.lay_out(panels, (width, height + 0.5), ax)
