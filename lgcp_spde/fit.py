"""What `Model.fit` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import whole as whole_file
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, generator, number, whole
from lgcp_spde.data.marks import Marks
from lgcp_spde.diagnostics import pairs
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.diagnostics.residuals import Residuals, rescale, uniformity
from lgcp_spde.diagnostics.rival import contest
from lgcp_spde.diagnostics.validation import cross_validate
from lgcp_spde.estimation.fitting import Options
from lgcp_spde.estimation.result import Result
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.plotting import plots, report
from lgcp_spde.posterior import (
    effects,
    export,
    extremes,
    forecast,
    hazards,
    marginals,
    measured,
    prediction,
    scoring,
)
from lgcp_spde.posterior.draws import Draws, draw
from lgcp_spde.posterior.index import index
from lgcp_spde.storage import fits


def repeatable(seed: Seed) -> np.random.Generator:
    return generator(0 if seed is None else seed)


class Fit:
    """A fitted model. Read `checks()` before you report anything from it.

    Without a `seed`, every method gives the same result each time.
    """

    def __init__(self, solution: Result) -> None:
        self._result = solution
        self._analysis = Analysis(solution)
        self._posterior = self._analysis.posterior

    @staticmethod
    def _of(analysis: Analysis) -> "Fit":
        """That of one model of a joint fit, or of the whole."""
        fit = object.__new__(Fit)
        fit._result = analysis.posterior.result
        fit._analysis = analysis
        fit._posterior = analysis.posterior
        return fit

    @property
    def _of_marks(self) -> tuple[Analysis, Marks] | None:
        """The fit of any marks that have a model of their own."""
        return None

    def _size(self) -> str:
        catalogue = self._analysis.catalogue
        return f"{len(catalogue):,} {'rows' if self._analysis.spec.window.rows else 'events'}"

    def _heading(self) -> str:
        return f"Fit of {self._size()} by method {self.method!r}"

    def __repr__(self) -> str:
        checks = self.checks()
        failed = checks.query("~passed")
        lines = [self._heading()]
        lines.append(self.summary().to_string(float_format="{:.4g}".format))
        for row in failed.itertuples():
            lines.append(f"Failed check, {row.check}: {row.finding} {row.remedy}")
        if failed.empty:
            lines.append(f"All {len(checks)} checks passed.")
        return "\n".join(lines + self._analysis.remarks)

    @property
    def window(self) -> Window:
        window = self._analysis.spec.window
        return altered(window, rows=None) if window.rows else window

    @property
    def mesh(self) -> Mesh | None:
        """The field's mesh, whether it was given or chosen. Of several, it is the finest."""
        return self._analysis.spec.field.mesh

    @property
    def meshes(self) -> dict[str, Mesh]:
        """Each field's mesh, by its name."""
        return {each.name: each.mesh for each in self._analysis.spec.field.hidden if each.mesh}

    @property
    def knots(self) -> Floats | None:
        """The field's knots, or None if it is constant in time."""
        knots = self._analysis.spec.knots
        return knots.copy() if len(knots) > 1 else None

    @property
    def method(self) -> str:
        return self._result.method

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum, at every recovery time."""
        return self._analysis.converged

    @property
    def log_marginal_likelihood(self) -> float:
        """The log evidence; under "ml", the maximum of the Laplace log-likelihood."""
        return self._result.log_evidence

    def summary(self) -> pd.DataFrame:
        """One row for each estimated parameter, on its natural scale."""
        return self._posterior.summary.copy()

    def derived(self) -> pd.DataFrame:
        """The decay length and time of the field, and the half-life and strength of the history."""
        return self._posterior.derived.copy()

    def field(self) -> pd.DataFrame:
        """The latent field at every node, knot by knot. `t` is NaN where it is constant in time,
        and `x` and `y` where it is in time alone. A sum of fields has a column `part`."""
        return export.field_table(self._posterior).reset_index(drop=True)

    def effect(self, term: str, at: Any = None) -> pd.DataFrame:
        """What one term of the formula adds to the log-intensity, with a 95% interval.

        `at` is values of its variable, or levels, or for an interaction a table. By default they
        span the window's. A curve is about its average, and a category against its baseline.
        For a field's name, `at` is a table of points. One with `by` gives the whole slope.
        """
        return effects.effect(self._posterior, lambda: self._draws, term, at)

    def refinement(self) -> pd.DataFrame:
        """One row for each mesh and knots that were tried, with the estimates on them."""
        if self._result.refinement is None:
            raise InputError(
                "Nothing was refined, since this model left no mesh or knots to the data. "
                "Use Matern() or Matern(knots='auto')."
            )
        return self._result.refinement.table()

    def checks(self) -> pd.DataFrame:
        """One row for each check: `check`, `passed`, `value`, `finding` and `remedy`."""
        return self._analysis.checks.copy()

    def draws(self, count: int = 1000, *, field: bool = False, seed: Seed = None) -> pd.DataFrame:
        """Joint draws, one to a row. With `field`, column `field[k]` is row k of `field()`."""
        rows = export.field_table(self._posterior).index if field else []
        draws = self._draw(count, seed)
        table = pd.DataFrame({name: draws.values[name] for name in self._posterior.summary.index})
        if field:
            labels = [f"field[{k}]" for k in range(len(rows))]
            values = pd.DataFrame(draws.field[rows].T, columns=labels, dtype=float)
            table = pd.concat([table, values], axis=1)
        return table.rename_axis("draw")

    @tidy_pools()
    def _draw(self, count: int, seed: Seed) -> Draws:
        return draw(self._posterior, whole("count", count, 1), repeatable(seed), joint=True)

    @property
    def _draws(self) -> Draws:
        return self._analysis.draws

    def density(self, name: str) -> pd.DataFrame:
        """The marginal `density` and `prior` at each `value` of a parameter or derived quantity."""
        return marginals.density(self._posterior, name)

    @tidy_pools()
    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """The log marginal likelihood with a field or history parameter held at each value."""
        return marginals.profile(self._posterior, name, values)

    def predict(self, points: Any = None, *, grid: int = 100, time: Any = None) -> pd.DataFrame:
        """The intensity, and the three terms of its log, each with an sd and a 95% interval.

        `points` is a table of x, y and t. Without it, the window is covered `grid` pixels across.
        `time` is one time or several, for a grid or for points without t.
        """
        return prediction.predict(self._posterior, self._draws, points, grid, time)

    def exceedance(
        self,
        threshold: float,
        points: Any = None,
        *,
        of: str = "intensity",
        grid: int = 100,
        time: Any = None,
    ) -> pd.DataFrame:
        """The probability that the intensity, or one term of `predict`, is above `threshold`."""
        return prediction.exceedance(
            self._posterior, self._draws, threshold, of, points, grid, time
        )

    def expected_count(self, region: Any = None, *, time: Any = None) -> pd.DataFrame:
        """The integral of the intensity over an outline, or a dict of them, and a period."""
        return prediction.expected_count(self._posterior, self._draws, region, time)

    def index(
        self, points: Any, by: Any = None, *, area: float | str = 1.0, time: Any = None
    ) -> pd.DataFrame:
        """The sum over a table of points of the expected response, or the intensity, times `area`.

        `by` names the columns whose values each get a sum, and is by default t. `area` is a number
        or a column. `time` is one time or several, for points without t.
        """
        return index(self._posterior, self._draws, points, by, area, time)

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
        """The number of events in each of equal `periods`, from the window's end to `until`."""
        options = runs, repeatable(seed), max_events
        return forecast.forecast(self._posterior, until, periods, region, *options)

    def forecast_events(
        self, until: Any, *, runs: int = 200, seed: Seed = None, max_events: int | None = None
    ) -> pd.DataFrame:
        """The events behind `forecast`, by `run`. One that ran away is a row marked `runaway`."""
        options = runs, repeatable(seed), max_events
        results = forecast.futures(self._posterior, until, *options)
        return forecast.as_table(self._analysis.spec, results)

    def triggering(self) -> pd.DataFrame:
        """Each event's `probability` of having been triggered, under the additive link."""
        return prediction.triggering(self._posterior, self._draws)

    @tidy_pools()
    def hazard(
        self, times: Any, *, after: Any = None, region: Any = None, sequences: Any = None
    ) -> pd.DataFrame:
        """The hazard, cumulative hazard, survival and density of the first event past `after`.

        Events up to `after` act as history. It is the window's start, or its end if no time is
        before that. `region` is an outline. `sequences` is some labels, or a table of new ones.
        """
        options = after, region, sequences, generator(0)
        return hazards.hazard(self._posterior, self._draws, times, *options)

    def return_levels(self, periods: Any, *, time: Any = None) -> pd.DataFrame:
        """The mark that is exceeded once in each period on average, in the whole window.

        Conditions are those at `time`, or else averaged over the window's period.
        """
        return extremes.return_levels(self._posterior, self._draws, periods, time)

    def gev(self, block: Any, *, time: Any = None) -> pd.DataFrame:
        """The location, scale and shape of the GEV law of the largest mark in a `block` of time."""
        return extremes.gev(self._posterior, self._draws, block, time)

    @tidy_pools()
    def score(self, events: Any, *, time: Any = None, outside: str = "error") -> pd.DataFrame:
        """The log score per event over the period `time`, each given only earlier events.

        By default the period runs from the window's end to the last event. Measurements are scored
        row by row, each from the fitted data alone.
        """
        if self._analysis.spec.window.rows:
            return measured.score(self._posterior, self._draws, events, time, outside)
        return scoring.score(self._posterior, events, time, outside)

    @tidy_pools()
    def cross_validate(
        self,
        by: str = "space",
        folds: int = 5,
        *,
        size: Any = None,
        executor: Any = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Refit without each of some `folds` of blocks, and give the log score of what it left out.

        `by` is "space", for squares, or "time". `size` is a block's side, or its length in time.
        `executor` shares out the folds.
        """
        return cross_validate(self._posterior, by, folds, size, executor, repeatable(seed))

    def test_history(self) -> pd.DataFrame:
        """Whether there is triggering or inhibition beyond what the mean and field explain."""
        return self._analysis.history_test.copy()

    @tidy_pools()
    def rival(
        self,
        *,
        held_out: float = 0.25,
        budget: int | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> "Rivalry":
        """Fit a second, finer field in the history's place, and score both on held-out events.

        Both are fitted again without the last `held_out` share of the events. `budget` is the most
        unknowns for the finer field.
        """
        share = number("held_out", held_out, 0, 0.8)
        found = contest(self._analysis, share, budget, Options(seed=seed, progress=progress))
        fits = {name: Fit(result) for name, result in found.results.items()}
        return Rivalry(found.finding, found.scores, fits)

    def residuals(self, *, tiles: int | None = None, seed: Seed = None) -> pd.DataFrame:
        """The observed and expected events in each tile of the window, and their gap in sds."""
        return self._rescale(tiles, seed).tiles.copy()

    def rescaled_gaps(self, *, tiles: int | None = None, seed: Seed = None) -> pd.DataFrame:
        """The events expected since the last in the tile: unit exponential under the model."""
        return self._rescale(tiles, seed).events.copy()

    def test_residuals(self, *, tiles: int | None = None, seed: Seed = None) -> pd.DataFrame:
        """The Kolmogorov-Smirnov test of `rescaled_gaps`."""
        return uniformity(self._rescale(tiles, seed))

    def _rescale(self, tiles: int | None, seed: Seed) -> Residuals:
        if tiles is None and seed is None:
            return self._analysis.residuals
        return rescale(self._posterior, tiles, repeatable(seed))

    def pair_statistic(
        self, *, distances: Any = None, lags: Any = None, runs: int = 39, seed: Seed = None
    ) -> pd.DataFrame:
        """Pairs of events in bins of distance and lag, with an envelope from simulations."""
        return pairs.pair_statistic(self._posterior, distances, lags, runs, repeatable(seed))

    def to_xarray(self) -> Any:
        """The summary, and the field's mean and sd, as an xarray Dataset."""
        return export.to_xarray(self._posterior)

    def to_arviz(self, count: int = 1000, *, seed: Seed = None) -> Any:
        """Joint draws of the parameters and field, as ArviZ's posterior group."""
        return export.to_arviz(self._posterior, self._draw(count, seed))

    def plot(
        self, kind: str = "maps", *, time: Any = None, name: Any = None, ax: Any = None
    ) -> Any:
        """Draw a picture and return its figure.

        kind: "maps", "field" or "intensity", at a `time` or several; "posterior", "profile" or
            "effect", of a `name` or several; "mesh", "kernel", "detection", "rescaled",
            "residuals" or "pairs". "field" and "mesh" take the `name` of one field of a sum.
        ax: matplotlib axes, or a list of them, which take the panels in order.
        """
        return plots.plot(self._analysis, kind, time, name, ax)

    def report(
        self, path: str | PathLike[str], *, title: str = "Fit report", notes: Sequence[str] = ()
    ) -> None:
        """Write one self-contained HTML page: the finding, failed checks, tables and pictures."""
        notes = [notes] if isinstance(notes, str) else [str(note) for note in notes]
        marks = self._of_marks[0] if self._of_marks else None
        page = report.page(self._analysis.whole, str(title), notes, marks)
        with whole_file(path) as file:
            file.write(page.encode("utf-8", errors="replace"))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file that `load` reads. An older one is replaced only once this is whole."""
        marks = (self._of_marks[0].saved(), self._of_marks[1]) if self._of_marks else None
        fits.save(path, self._analysis.saved(), self.summary(), marks)


@dataclass(frozen=True, repr=False)
class Rivalry:
    """What `Fit.rival` found. `fits` and the rows of `scores` are "history" and "rival"."""

    finding: str
    scores: pd.DataFrame
    fits: dict[str, Fit]

    def __repr__(self) -> str:
        tables = self.scores.loc[:, :"standard_error"], self.fits["rival"].summary()
        scores, summary = (each.to_string(float_format="{:.4g}".format) for each in tables)
        return f"{self.finding}\n{scores}\nThe rival, fitted to the earlier events:\n{summary}"
