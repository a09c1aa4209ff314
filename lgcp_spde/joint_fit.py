"""What `Joint.fit` returns."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, choice
from lgcp_spde.estimation.result import Result
from lgcp_spde.fit import Fit, repeatable
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.observations.together import typed_parts
from lgcp_spde.plotting import maps, plots
from lgcp_spde.posterior import effects, types
from lgcp_spde.posterior.views import shown_names


def _of_one_model(method: Callable[..., Any]) -> Any:
    """`Fit`'s method, for the one model that can be meant."""

    @wraps(method)
    def answer(self: "JointFit", *arguments: Any, **options: Any) -> Any:
        return method(self._only(self._subjects, method.__name__), *arguments, **options)

    return answer


def _of_the_history(method: Callable[..., Any]) -> Any:
    """`Fit`'s method, for the one model with a history, if there is any."""

    @wraps(method)
    def answer(self: "JointFit", *arguments: Any, **options: Any) -> Any:
        names = [name for name, fit in self._fits.items() if fit._analysis.spec.effect]
        return method(self._only(names or self._subjects, method.__name__), *arguments, **options)

    return answer


def _of_each_model(method: Callable[..., pd.DataFrame]) -> Any:
    """`Fit`'s method, for every model that can be meant."""

    @wraps(method)
    def answer(self: "JointFit", *arguments: Any, **options: Any) -> pd.DataFrame:
        return self._stacked(self._subjects, lambda fit: method(fit, *arguments, **options))

    return answer


class JointFit(Fit):
    """Its tables have every model's rows, and `fit[name]` is the fit of one model.

    If one model is of events and the others are measurements, a method that concerns one model is
    that of the events. Otherwise residuals, effects, cross-validation and pictures are given for
    each model, and a method such as `predict` must be asked of `fit[name]`. So must `index`.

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
        of_events = [
            part.name for part in whole.spec.parts if part.spec.observation.quantity == "intensity"
        ]
        #: The models that a question to the whole fit can be about.
        self._subjects = of_events if of_events == names[:1] else names

    predict = _of_one_model(Fit.predict)
    exceedance = _of_one_model(Fit.exceedance)
    expected_count = _of_one_model(Fit.expected_count)
    forecast_events = _of_one_model(Fit.forecast_events)
    hazard = _of_one_model(Fit.hazard)
    score = _of_one_model(Fit.score)
    pair_statistic = _of_one_model(Fit.pair_statistic)
    test_history = _of_the_history(Fit.test_history)
    rival = _of_the_history(Fit.rival)
    residuals = _of_each_model(Fit.residuals)
    rescaled_gaps = _of_each_model(Fit.rescaled_gaps)
    test_residuals = _of_each_model(Fit.test_residuals)
    cross_validate = _of_each_model(Fit.cross_validate)

    def _only(self, names: list[str], method: str) -> Fit:
        if len(names) > 1:
            calls = " or ".join(f"fit[{name!r}].{method}(...)" for name in names)
            raise InputError(f"{method} is for one model, and this fit has several. Use {calls}.")
        return self._fits[names[0]]

    def _stacked(self, names: list[str], table_of: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        """The models' tables, with a column `model` unless it is that of the only subject."""
        if len(names) == 1 and names == self._subjects:
            return table_of(self._fits[names[0]])
        tables = {}
        for name in names:
            try:
                tables[name] = table_of(self._fits[name])
            except InputError as error:
                raise InputError(f"In {name!r}: {error}") from None
        return pd.concat(tables, names=["model"]).reset_index("model")

    def __getitem__(self, name: str) -> Fit:
        choice("The model's name", name, tuple(self._fits))
        return self._fits[name]

    def _heading(self) -> str:
        sizes = ", ".join(f"{name} ({fit._size()})" for name, fit in self._fits.items())
        lines = [f"Joint fit of {sizes} by method {self.method!r}"]
        for name, fit in self._fits.items():
            fields = [each.name for each in fit._analysis.spec.field.hidden]
            lines.append(f"Fields of {name}: {', '.join(fields) or 'none'}")
        if len(self._subjects) == 1:
            lines.append(
                f"Predictions, residuals and pictures are of {self._subjects[0]}. For another "
                "model's, use fit[name]."
            )
        return "\n".join(lines)

    def _hidden(self, name: str) -> str:
        return {shown: own for own, shown in self._shown.items()}.get(name, name)

    @property
    def meshes(self) -> dict[str, Any]:
        return self._whole.meshes

    @property
    def mesh(self) -> Mesh | None:
        return self._whole.mesh

    @property
    def knots(self) -> Floats | None:
        """Those of the first model that has any."""
        return next((fit.knots for fit in self._fits.values() if fit.knots is not None), None)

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

    def index(
        self, points: Any, by: Any = None, *, area: float | str = 1.0, time: Any = None
    ) -> pd.DataFrame:
        """A joint fit has none: each model has its own, in its own units."""
        return self._only(list(self._fits), "index").index(points, by, area=area, time=time)

    def effect(self, term: str, at: Any = None) -> pd.DataFrame:
        """In each model that has the term, with a column `model`."""
        names = [k for k, fit in self._fits.items() if effects.has_effect(fit._analysis.spec, term)]
        if len(self._subjects) == 1 and self._subjects[0] in names:
            names = self._subjects
        return self._stacked(names or self._subjects, lambda fit: fit.effect(term, at))

    def triggering(self) -> pd.DataFrame:
        """In each model with an additive history, with a column `model`."""
        names = [name for name, fit in self._fits.items() if fit._analysis.spec.effect.additive]
        return self._stacked(names or self._subjects, Fit.triggering)

    @tidy_pools()
    def plot(
        self, kind: str = "maps", *, time: Any = None, name: Any = None, ax: Any = None
    ) -> Any:
        if len(self._subjects) == 1:
            return super().plot(kind, time=time, name=name, ax=ax)
        analyses = {model: fit._analysis for model, fit in self._fits.items()}
        return plots.plot_models(analyses, kind, time, name, ax)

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
            fit = self._only(self._subjects, "forecast")
            return fit.forecast(until, periods=periods, region=region, **options)
        posterior = self._whole._posterior
        return types.forecast_types(
            posterior, until, periods, region, runs, repeatable(seed), max_events
        )
