"""The fit of events whose marks have a model of their own.

The marks share no parameter with the intensity, so the posterior is the product of two fits.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.validation import Seed
from lgcp_spde.assembly.marks import as_responses, shown_name
from lgcp_spde.data.marks import Marks
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.estimation.result import Result
from lgcp_spde.fit import Fit, repeatable
from lgcp_spde.geometry.columns import as_table, coordinates
from lgcp_spde.posterior import export
from lgcp_spde.posterior.prediction import ENDINGS


class MarkedFit(Fit):
    """`marks` is the fit of the marks alone, as that of a response at the events' places."""

    def __init__(self, solution: Result, of_marks: Result, term: Marks) -> None:
        super().__init__(solution)
        self.marks = Fit(of_marks)
        self._term = term

    @property
    def _of_marks(self) -> tuple[Analysis, Marks]:
        return self.marks._analysis, self._term

    def _shown(self, name: str) -> str:
        return shown_name(self._term, self.marks._analysis.spec, name)

    def _heading(self) -> str:
        own = [
            ", ".join(k.name for k in fit._analysis.spec.field.hidden) for fit in (self, self.marks)
        ]
        fields = f"Fields of the intensity: {own[0] or 'none'}. Fields of the marks: "
        return f"{super()._heading()}\n{fields}{self._shown(own[1]) if own[1] else 'none'}."

    @property
    def converged(self) -> bool:
        return super().converged and self.marks.converged

    @property
    def log_marginal_likelihood(self) -> float:
        return super().log_marginal_likelihood + self.marks.log_marginal_likelihood

    def summary(self) -> pd.DataFrame:
        return pd.concat([super().summary(), self.marks.summary().rename(index=self._shown)])

    def derived(self) -> pd.DataFrame:
        return pd.concat([super().derived(), self.marks.derived().rename(index=self._shown)])

    def checks(self) -> pd.DataFrame:
        own = self.marks.checks()
        return pd.concat(
            [super().checks(), own.assign(check=own["check"] + ", marks")], ignore_index=True
        )

    def field(self) -> pd.DataFrame:
        """The intensity's, or if it has none, the marks' own."""
        return super().field() if self._analysis.spec.field.hidden else self.marks.field()

    def draws(self, count: int = 1000, *, field: bool = False, seed: Seed = None) -> pd.DataFrame:
        rng = repeatable(seed)
        own = self.marks.draws(count, seed=rng).rename(columns=self._shown)
        return super().draws(count, field=field, seed=rng).join(own)

    def to_xarray(self) -> Any:
        own = self.marks.to_xarray().drop_vars(["summary", "parameter", "statistic"])
        return export.beside(super().to_xarray(), own, self._shown)

    def _draws_as_dataset(self, count: int, seed: Seed) -> Any:
        rng = repeatable(seed)
        own = self.marks._draws_as_dataset(count, rng)
        return export.beside(super()._draws_as_dataset(count, rng), own, self._shown)

    def density(self, name: str) -> pd.DataFrame:
        rows = *self.marks.summary().index, *self.marks.derived().index
        own = {self._shown(row): row for row in rows}
        return self.marks.density(own[name]) if name in own else super().density(name)

    def predict(self, points: Any = None, *, grid: int = 100, time: Any = None) -> pd.DataFrame:
        """With the marks' mean as `mark`, and their predictor as `mark_term`, if the points have
        the columns that those need."""
        table = super().predict(points, grid=grid, time=time)
        given: Any = getattr(points, "keys", tuple)()
        spec = self.marks._analysis.spec
        if all(name in given for name in spec.observation.columns_used(spec)):
            own = self.marks.predict(points, grid=grid, time=time)
            for shown, name in ("mark", "response"), ("mark_term", "predictor"):
                table[[shown + k for k in ENDINGS]] = own[[name + k for k in ENDINGS]].to_numpy()
        return table

    def score(self, events: Any, *, time: Any = None, outside: str = "error") -> pd.DataFrame:
        table = super().score(events, time=time, outside=outside)
        given = as_table(events, ["x", "y", "t"], "events", self.window)
        times = coordinates(given, True)[1]
        later = given[(times > table["start"].item()) & (times <= table["end"].item())]
        total = self.marks.score(as_responses(self._term, later), outside="drop")["total"].item()
        table["total"] += total
        return table.assign(
            score=table["total"] / table["events"], mark_score=total / table["events"]
        )

    def forecast_events(
        self, until: Any, *, runs: int = 200, seed: Seed = None, max_events: int | None = None
    ) -> pd.DataFrame:
        message = "These events have no marks. For their expected marks, use marks.predict()."
        warnings.warn(message, DataWarning, stacklevel=2)
        return super().forecast_events(until, runs=runs, seed=seed, max_events=max_events)

    def return_levels(self, periods: Sequence[float], *, time: Any = None) -> pd.DataFrame:
        raise InputError("Return levels need marks with no field, smooth or column of their own.")

    gev = return_levels  # type: ignore[assignment]
