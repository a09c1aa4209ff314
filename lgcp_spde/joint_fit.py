"""What `Joint.fit` returns."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.validation import Seed, choice
from lgcp_spde.estimation.result import Result
from lgcp_spde.fit import Fit, repeatable
from lgcp_spde.observations.together import typed_parts
from lgcp_spde.plotting import maps, plots
from lgcp_spde.posterior import types
from lgcp_spde.posterior.views import shown_names


class JointFit(Fit):
    """Its tables have every model's rows, and `fit[name]` is the fit of one model.

    A method that concerns one model, such as `predict`, is here that of the leader: the first model
    with a history, or else the first of events, or else the first.

    Examples:
        >>> oaks = joint_fit["oak"].predict(grid=5)
    """

    def __init__(self, solution: Result) -> None:
        super().__init__(solution)
        whole = self._analysis
        names = [part.name for part in whole.spec.parts]
        self._whole = Fit._of(whole)
        self._fits = {name: Fit._of(own) for name, own in zip(names, whole.parts, strict=True)}
        self._shown = shown_names(whole.posterior)
        self._analysis = whole.parts[0]
        self._posterior = self._analysis.posterior

    def __getitem__(self, name: str) -> Fit:
        choice("The model's name", name, tuple(self._fits))
        return self._fits[name]

    def _heading(self) -> str:
        sizes = ", ".join(f"{name} ({fit._size()})" for name, fit in self._fits.items())
        lines = [f"Joint fit of {sizes} by method {self.method!r}"]
        for name, fit in self._fits.items():
            fields = [each.name for each in fit._analysis.spec.field.hidden]
            lines.append(f"Fields of {name}: {', '.join(fields) or 'none'}")
        return "\n".join(lines)

    def _hidden(self, name: str) -> str:
        return {shown: own for own, shown in self._shown.items()}.get(name, name)

    @property
    def meshes(self) -> dict[str, Any]:
        return self._whole.meshes

    def summary(self) -> pd.DataFrame:
        return self._whole.summary().rename(index=self._shown)

    def derived(self) -> pd.DataFrame:
        return self._whole.derived().rename(index=self._shown)

    def field(self) -> pd.DataFrame:
        """Every field, before any loading multiplies it."""
        return self._whole.field()

    def draws(self, count: int = 1000, *, field: bool = False, seed: Seed = None) -> pd.DataFrame:
        return self._whole.draws(count, field=field, seed=seed).rename(columns=self._shown)

    def density(self, name: str) -> pd.DataFrame:
        return self._whole.density(self._hidden(name))

    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        return self._whole.profile(self._hidden(name), values).rename(columns=self._shown)

    def to_xarray(self) -> Any:
        return self._whole.to_xarray().assign_coords(parameter=self.summary().index.tolist())

    def to_arviz(self, count: int = 1000, *, seed: Seed = None) -> Any:
        return self._whole.to_arviz(count, seed=seed)

    def interactions(self) -> pd.DataFrame:
        """The strength of each type's effect on each other.

        Returns:
            A row for each `target` and `source`, with the columns of a summary.

        Examples:
            >>> len(joint_fit.interactions())
            4
        """
        return types.interactions(self._whole._posterior)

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
            >>> bool(risk["probability"].between(0, 1).all())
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

    def forecast(
        self,
        until: Any,
        *,
        periods: int = 1,
        region: Any = None,
        runs: int = 200,
        seed: Seed = None,
        max_events: int | None = None,
    ) -> pd.DataFrame:
        """Types that act on each other are forecast together, with a column `model`."""
        if not typed_parts(self._whole._analysis.spec):
            options: Any = {"runs": runs, "seed": seed, "max_events": max_events}
            return super().forecast(until, periods=periods, region=region, **options)
        posterior = self._whole._posterior
        return types.forecast_types(
            posterior, until, periods, region, runs, repeatable(seed), max_events
        )
