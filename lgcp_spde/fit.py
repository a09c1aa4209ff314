"""What `Model.fit` returns."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError, NoSuchTerm
from lgcp_spde._util.files import prepare_folder, written_whole
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, choice, generator, number, whole_number
from lgcp_spde.core.draws import Draws
from lgcp_spde.diagnostics import pairs
from lgcp_spde.diagnostics.analysis import Analysis, PartAnalysis
from lgcp_spde.diagnostics.parts import Parts, Submodel
from lgcp_spde.diagnostics.residuals import Residuals, rescale, uniformity
from lgcp_spde.diagnostics.rival import contest
from lgcp_spde.diagnostics.sensitivity import sensitivity_of
from lgcp_spde.diagnostics.validation import cross_validate
from lgcp_spde.estimation.fitting import Options
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.observations.together import typed_parts
from lgcp_spde.plotting import plots
from lgcp_spde.posterior import effects, export, extremes, marginals, marks, prediction
from lgcp_spde.posterior.draws import draw
from lgcp_spde.posterior.exceedance import exceedance
from lgcp_spde.posterior.forecasting import forecast, hazards
from lgcp_spde.posterior.index import index
from lgcp_spde.posterior.kernel import kernel_table
from lgcp_spde.posterior.types import forecast_types
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.reporting import display, report
from lgcp_spde.reporting.figures import as_pdf
from lgcp_spde.storage import fits
from lgcp_spde.triggering.history_test import NO_VERDICT


def repeatable(seed: Seed) -> np.random.Generator:
    return generator(0 if seed is None else seed)


def _residuals(analysis: PartAnalysis, tiles: int | None, seed: Seed) -> Residuals:
    if tiles is None and seed is None:
        return analysis.residuals
    return rescale(analysis.posterior, tiles, repeatable(seed))


class Fit:
    """A fitted model, from `Model.fit` or `load`. Read `checks()` before you report anything from
    it.

    Without a `seed`, every method gives the same result each time.

    Examples:
        >>> fit.method, fit.converged
        ('bayes', True)
    """

    def __init__(self, parts: Parts, rebuild: Callable[[Parts], Any]) -> None:
        self._parts = parts
        self._rebuild = rebuild
        self._analysis = parts.leader
        self._posterior = parts.leader.posterior
        self._result = self._posterior.result

    def __getitem__(self, name: str) -> "Fit":
        """The fit of the model of that name in a `Joint`, or of "marks" that have their own."""
        if not (parts := self._parts.selectable()):
            raise InputError("This is the fit of one model, and only that of a Joint has parts.")
        choice("The model's name", name, tuple(parts))
        return Fit(parts[name](), self._rebuild)

    def __repr__(self) -> str:
        checks = self.checks()
        failed = checks.query("~passed")
        lines = [display.heading(self._parts)]
        lines.append(self.summary().to_string(float_format="{:.4g}".format))
        for row in failed.itertuples():
            lines.append(f"Failed check, {row.check}: {row.finding} {row.remedy}")
        if failed.empty:
            lines.append(f"All {len(checks)} checks passed.")
        return "\n".join(lines + self._parts.whole.remarks)

    def _repr_html_(self) -> str:
        return display.of_fit(self._parts)

    @property
    def marks(self) -> "Fit | None":
        """If the marks have a model of their own, its fit, as a response at the events' places."""
        return self["marks"] if self._parts.marks else None

    @property
    def model(self) -> Any:
        """The `Model` or `Joint` that was chosen, with nothing left to choose. It can be fitted
        again."""
        return self._rebuild(self._parts)

    @property
    def window(self) -> Window:
        return self._analysis.part.window

    @property
    def mesh(self) -> Mesh | None:
        """The field's mesh, whether it was given or chosen. Of several, it is the finest."""
        return self._parts.posterior.latent.mesh

    @property
    def meshes(self) -> dict[str, Mesh]:
        """Each field's mesh, by its name."""
        return {each.name: each.mesh for each in self._parts.posterior.latent.hidden if each.mesh}

    @property
    def knots(self) -> Floats | None:
        """The field's knots, or None if it is constant in time. In a joint fit, the first such."""
        every = (model.part.knots for model in self._parts.models.values())
        return next((knots.copy() for knots in every if len(knots) > 1), None)

    @property
    def recording(self) -> str:
        """What the fit took the events' times, places and repeated rows to be."""
        if len(self._parts.models) == 1:
            return self._analysis.catalogue.reading.words
        return "\n".join(self._parts.whole.readings)

    @property
    def method(self) -> str:
        return self._result.method

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum, at every recovery time."""
        return all(each.analysis.converged for each in self._parts.submodels)

    @property
    def log_marginal_likelihood(self) -> float:
        """The log evidence; under "ml", the maximum of the Laplace log-likelihood."""
        return self._parts.log_evidence

    def summary(self) -> pd.DataFrame:
        """The estimates, each on its natural scale.

        Returns:
            A row for each estimated parameter, with its posterior `mean` and `sd`, its median
            `q500`, the ends `q025` and `q975` of its 95% interval, and its `mode`.

        Examples:
            >>> list(fit.summary().loc["field.range"].index)
            ['mean', 'sd', 'q025', 'q500', 'q975', 'mode']
        """
        return self._parts.summary

    def derived(self) -> pd.DataFrame:
        """Quantities that are easier to read than the parameters, such as the history's half-life.

        Returns:
            A table with the columns of `summary`.

        Examples:
            >>> bool(fit.derived().loc["history.peak_multiplier", "q975"] < 1)  # inhibition
            True
        """
        return self._parts.derived

    def field(self) -> pd.DataFrame:
        """The latent field at every node, knot by knot.

        Returns:
            Its `mean` and `sd`, by `node`, `x`, `y` and `t`. `t` is NaN where it is constant in
            time, and `x` and `y` where it is in time alone. A sum of fields has a column `part`.
            A shared field is given before any loading multiplies it. If only the marks have a
            field, it is theirs.

        Examples:
            >>> len(fit.field()) == len(fit.mesh.nodes) * len(fit.knots)
            True
        """
        holders = [k.posterior for k in self._parts.submodels if k.posterior.latent.hidden]
        return export.field_table([*holders, self._parts.posterior][0]).reset_index(drop=True)

    def effect(self, term: str, at: Any = None) -> pd.DataFrame:
        """What one term of the formula adds to the log-intensity.

        A curve is about its average, and a category against its baseline. A field with `by` gives
        the whole slope at a table of points.

        Args:
            term: As it is written in the formula, or a field's name, or the covariate in its `by`.
            at: Values of its variable, or levels, or for an interaction or a field a table. By
                default they span the window's.

        Returns:
            Those values, with `mean`, `sd`, `q025`, `q500` and `q975`.

        Examples:
            >>> fit.effect("x", at=[1, 3]).shape
            (2, 6)
        """
        parts = self._parts
        names = parts.where(lambda own: effects.has_effect(own.part, term))
        if len(parts.subjects) == 1 and parts.subjects[0] in names:
            names = parts.subjects
        return parts.stacked(
            lambda own: effects.effect(own.posterior, lambda: own.draws, term, at), names
        )

    def kernel(self, distance: Any = None, lag: Any = None) -> pd.DataFrame:
        """What one event adds to the log-intensity, or under the additive link to the intensity.

        Args:
            distance: From the event. By default the values span its effect.
            lag: The time since the event, likewise.

        Returns:
            A row for each `distance` and `lag`, with `mean`, `sd`, `q025`, `q500` and `q975`. The
            band from `band_low` to `band_high` holds the kernel in all the rows at once, with
            probability 95%. Between types, there is a column `source`.

        Examples:
            >>> bool(fit.kernel(distance=[0.0], lag=[0.5])["mean"].item() < 0)
            True
        """
        names = self._parts.where(lambda own: own.part.effect)
        return self._parts.stacked(lambda own: kernel_table(own.posterior, distance, lag), names)

    def choices(self) -> pd.DataFrame:
        """What the fit chose from the data.

        Returns:
            A row for each `choice`, with the options that were `tried`, the one that was `chosen`,
            and its `gain` in log evidence: over the best other option, or for a mesh or knots, over
            the coarsest. A `note` says why any could not be tried. A model that was given in full
            has no rows.

        Examples:
            >>> chosen = ls.Model(window, field=ls.Matern()).fit(events, "eb").choices()
            >>> chosen.set_index("choice").loc["anisotropy", "chosen"]
            'no anisotropy'
        """
        return self._parts.choices

    def refinement(self) -> pd.DataFrame:
        """How the mesh and knots were chosen, if they were left to the data.

        Returns:
            A row for each resolution that was tried, with the estimates on it.

        Examples:
            >>> steps = ls.Model(window, field=ls.Matern()).fit(events, "eb").refinement()
            >>> int(steps["chosen"].sum())
            1
        """
        if self._result.refinement is None:
            raise NoSuchTerm(
                "Nothing was refined, since this model left no mesh or knots to the data. "
                "Use Matern() or Matern(knots='auto')."
            )
        return self._result.refinement.table()

    def checks(self) -> pd.DataFrame:
        """What the fit has tested of itself. The first call takes a few seconds.

        Returns:
            A row for each check: `check`, `passed`, `value`, `finding` and `remedy`.

        Examples:
            >>> failed = fit.checks().query("~passed")[["finding", "remedy"]]
        """
        return self._parts.checks

    def draws(self, count: int = 1000, *, field: bool = False, seed: Seed = None) -> pd.DataFrame:
        """Joint draws from the posterior.

        Args:
            count: How many.
            field: Whether to add the field. Column `field[k]` is then row k of `field()`.
            seed: For other draws.

        Returns:
            A row for each draw, and a column for each parameter.

        Examples:
            >>> fit.draws(50).shape == (50, len(fit.summary()))
            True
        """
        rows = export.field_table(self._parts.posterior).index if field else []
        drawn = self._drawn(count, seed)
        columns = {
            submodel.shown(name): draws.values[name]
            for submodel, draws in drawn
            for name in submodel.posterior.summary.index
        }
        table = pd.DataFrame(columns)
        if field:
            labels = [f"field[{k}]" for k in range(len(rows))]
            values = pd.DataFrame(drawn[0][1].field[rows].T, columns=labels, dtype=float)
            table = pd.concat([table, values], axis=1)
        return table.rename_axis("draw")

    @tidy_pools()
    def _drawn(self, count: int, seed: Seed) -> list[tuple[Submodel, Draws]]:
        count = whole_number("count", count, 1)
        rng = repeatable(seed)
        return [(k, draw(k.posterior, count, rng, joint=True)) for k in self._parts.submodels]

    @property
    def _draws(self) -> Draws:
        return self._analysis.draws

    def _only(self, method: str) -> tuple[PartPosterior, Draws]:
        own = self._parts.only(method)
        return own.posterior, own.draws

    def _with_history(self, method: str) -> PartAnalysis:
        return self._parts.only(method, self._parts.where(lambda own: own.part.effect))

    def density(self, name: str) -> pd.DataFrame:
        """One quantity's posterior density.

        Args:
            name: A row of `summary` or of `derived`.

        Returns:
            The `density` and the `prior` at each `value`. `prior` is NaN if it is stated on
            something else.

        Examples:
            >>> list(fit.density("field.sigma"))
            ['value', 'density', 'prior']
        """
        submodel, own = self._parts.holder_of(name)
        return marginals.density(submodel.posterior, own)

    @tidy_pools()
    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """The log marginal likelihood, with one parameter of the field or history held at each
        value.

        Args:
            name: The parameter.
            values: By default they span its interval. The delay uses the model's grid.

        Returns:
            A row for each value.

        Examples:
            >>> len(fit.profile("history.beta", [0.5, 1.0]))
            2
        """
        submodel, own = self._parts.holder_of(name)
        posterior = submodel.posterior
        table = marginals.profile(posterior, own, values)
        table = table.rename(columns={table.columns[0]: name})
        table["log_marginal_likelihood"] += self._parts.log_evidence - posterior.result.log_evidence
        return table

    @tidy_pools()
    def predict(self, points: Any = None, *, grid: int = 100, time: Any = None) -> pd.DataFrame:
        """The intensity within the window, and the three terms of its log.

        Args:
            points: A table of x, y and t. Without it, the window is covered with pixels.
            grid: The number of those pixels across the window.
            time: One time or several, for the pixels or for points without t. By default it is the
                middle of the period.

        Returns:
            For each point, the posterior means `intensity` (or `response`), `mean_term`,
            `field_term` and `history_term`, each with `_sd`, `_q025` and `_q975` beside it. Marks
            that have a model of their own add their mean as `mark`, and their `mark_term`.

        Examples:
            >>> rates = fit.predict(grid=10, time=[2, 8])[["x", "y", "t", "intensity"]]
            >>> len(rates)
            200
        """
        table = prediction.predict(*self._only("predict"), points, grid, time)
        if own := self._parts.marks:
            return marks.with_predictions(table, own.posterior, own.draws, points, grid, time)
        return table

    @tidy_pools()
    def exceedance(
        self,
        threshold: float,
        points: Any = None,
        *,
        of: str = "intensity",
        region: Any = None,
        grid: int = 100,
        time: Any = None,
    ) -> pd.DataFrame:
        """The probability that the intensity, or one term of `predict`, is above a level.

        For a polygon, it is that of the average over the polygon and the period.

        Args:
            threshold: That level.
            points: As for `predict`. Polygons are taken as `region`.
            of: "intensity", "mean_term", "field_term" or "history_term". For polygons it may be
                "count", the number of events expected.
            region: An outline, a dict of them, or a table with a `geometry` in each row.
            grid: As for `predict`.
            time: As for `predict`. For polygons it is one time, or (start, end), and by default
                the whole period.

        Returns:
            The points or the regions, each with its `probability`.

        Examples:
            >>> hot = fit.exceedance(0.0, of="field_term", grid=10).query("probability > 0.9")
            >>> fit.exceedance(1.0, region=window.outline, of="count")["probability"].item()
            1.0
        """
        return exceedance(*self._only("exceedance"), threshold, of, points, region, grid, time)

    @tidy_pools()
    def expected_count(self, region: Any = None, *, time: Any = None) -> pd.DataFrame:
        """The integral of the intensity over a region and a period.

        Args:
            region: An outline, or a dict of them. By default it is the window.
            time: (start, end), within the window's period.

        Returns:
            A row for each region, with the count `observed` too. The interval is for the
            expectation, and has no Poisson noise.

        Examples:
            >>> total = fit.expected_count().iloc[0]
            >>> bool(total["q025"] < total["observed"] < total["q975"])
            True
        """
        return prediction.expected_count(*self._only("expected_count"), region, time)

    @tidy_pools()
    def index(
        self, points: Any, by: Any = None, *, area: float | str = 1.0, time: Any = None
    ) -> pd.DataFrame:
        """The expected response, or the intensity, summed over a table of points.

        Args:
            points: With x, y, and any columns that the formula uses.
            by: The columns whose values each get a sum. By default it is t.
            area: What each point stands for: a number, or a column.
            time: One time or several, for points without t.

        Returns:
            A row for each sum, with its `mean`, `sd` and quantiles.

        Examples:
            >>> len(fit.index({"x": [1, 3], "y": [2, 2]}, area=8.0, time=[2, 5, 8]))
            3
        """
        own = self._parts.only("index", list(self._parts.models))  # each has its own units
        return index(own.posterior, own.draws, points, by, area, time)

    @tidy_pools()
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
        """The number of events after the window's end, by simulation from the posterior.

        Args:
            until: The end of the forecast, as a number or a date.
            periods: How many equal periods to count in.
            region: An outline within the window.
            runs: How many futures to simulate.
            seed: For other futures.
            max_events: A run that passes it has run away. The default is 50 times what the
                observed rate would give, plus 2,000.

        Returns:
            For each period: `start`, `end`, the count's `mean`, `sd` and quantiles, and
            `runaway_share`. Types that act on each other are forecast together, with a
            column `model`.

        Examples:
            >>> fit.forecast(12, periods=2, runs=20)["end"].tolist()
            [11.0, 12.0]
        """
        options = runs, repeatable(seed), max_events
        if typed_parts(self._parts.whole.spec) and len(self._parts.models) > 1:
            return forecast_types(self._parts.whole.posterior, until, periods, region, *options)
        posterior = self._parts.only("forecast").posterior
        return forecast.forecast(posterior, until, periods, region, *options)

    @tidy_pools()
    def forecast_events(
        self, until: Any, *, runs: int = 200, seed: Seed = None, max_events: int | None = None
    ) -> pd.DataFrame:
        """The simulated events behind `forecast`.

        Args:
            until: As for `forecast`.
            runs: As for `forecast`.
            seed: As for `forecast`.
            max_events: As for `forecast`.

        Returns:
            Events, by their `run`. A run that ran away is one row, marked `runaway`.

        Examples:
            >>> len(fit.forecast_events(11, runs=5).groupby("run", observed=False).size())
            5
        """
        own = self._parts.only("forecast_events")
        if self._parts.marks:
            message = "These events have no marks. For their expected marks, use marks.predict()."
            warnings.warn(message, DataWarning, stacklevel=3)
        results = forecast.futures(own.posterior, until, runs, repeatable(seed), max_events)
        return forecast.as_table(own.part, results)

    @tidy_pools()
    def triggering(self) -> pd.DataFrame:
        """Which events were triggered, under the additive link.

        Returns:
            Each event's `probability` of that, under its own row label.

        Examples:
            >>> additive = ls.Model(window, history=ls.Hawkes(link="additive")).fit(events, "eb")
            >>> len(additive.triggering()) == len(events)
            True
        """
        names = self._parts.where(lambda own: own.part.effect.additive)
        return self._parts.stacked(
            lambda own: prediction.triggering(own.posterior, own.draws), names
        )

    @tidy_pools()
    def hazard(
        self, times: Any, *, after: Any = None, region: Any = None, sequences: Any = None
    ) -> pd.DataFrame:
        """The wait for the first event after some time.

        Args:
            times: At which to describe it.
            after: Events up to this time act as history. It is the window's start, or its end if
                no time is before that.
            region: An outline within the window.
            sequences: Some labels, or a table of new sequences with their covariates.

        Returns:
            At each time, the `hazard`, `cumulative_hazard`, `survival` and `density`, with
            intervals.

        Examples:
            >>> fit.hazard([10.01, 10.1])["survival"].is_monotonic_decreasing
            True
        """
        options = after, region, sequences, generator(0)
        return hazards.hazard(*self._only("hazard"), times, *options)

    def return_levels(self, periods: Any, *, time: Any = None) -> pd.DataFrame:
        """The mark that is exceeded once in each period on average, in the whole window.

        Args:
            periods: Numbers in the window's unit of time, or durations such as "100Y".
            time: Conditions are those at this time, or else averaged over the window's period.

        Returns:
            A row for each period, with the level's `mean`, `sd` and quantiles.

        Examples:
            >>> storms.return_levels([10, 100])["q500"].is_monotonic_increasing
            True
        """
        return extremes.return_levels(self._posterior, self._draws, periods, time)

    def gev(self, block: Any, *, time: Any = None) -> pd.DataFrame:
        """The generalised extreme value law of the largest mark in a block of time.

        Args:
            block: Its length.
            time: As for `return_levels`.

        Returns:
            The rows `location`, `scale` and `shape`.

        Examples:
            >>> list(storms.gev(1).index)
            ['location', 'scale', 'shape']
        """
        return extremes.gev(self._posterior, self._draws, block, time)

    @tidy_pools()
    def score(self, events: Any, *, time: Any = None, outside: str = "error") -> pd.DataFrame:
        """The log predictive density of data that the fit has not seen. Higher is better.

        Each event is predicted from earlier ones alone. Each measurement is predicted from the
        fitted data alone.

        Args:
            events: The later events, or new rows of measurements.
            time: The period to score. By default it runs from the window's end to the last event.
            outside: As for `Model.fit`.

        Returns:
            One row, with the `total` and the `score` for each event.

        Examples:
            >>> later = {"x": [1.0, 3.0], "y": [2.0, 2.0], "t": [10.01, 10.02]}
            >>> int(fit.score(later)["events"].item())
            2
        """
        own = self._parts.only("score")
        table = own.part.observation.score(own.scorer, events, time, outside)
        if (of_marks := self._parts.marks) and (term := self._parts.term):
            return marks.with_score(table, of_marks.posterior, of_marks.draws, term, events)
        return table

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
        """Refit without each of some folds of blocks, and score what was left out.

        Whatever the fit chose from the data, each refit chooses again from its own.

        Args:
            by: "space", for squares, or "time".
            folds: How many refits.
            size: A block's side, or its length in time. Make it larger than the field's range.
            executor: A concurrent.futures executor or a Dask client, to share out the folds.
            seed: For dealing the squares out.

        Returns:
            For each fold: the number `held_out`, their `score` each and in `total`, and
            `converged`.

        Examples:
            >>> len(ls.Model(window, "1 + x").fit(events).cross_validate("time", folds=3))
            3
        """
        return self._parts.stacked(
            lambda own: cross_validate(own.posterior, by, folds, size, executor, repeatable(seed))
        )

    def test_history(self) -> pd.DataFrame:
        """Whether events trigger or suppress each other, beyond what the mean and field explain.

        Returns:
            One row. Its `verdict` is "none", "ambiguous", "triggering", "inhibition" or "both",
            and `reason` gives the grounds. The share of the events that others triggered is from
            `share_low` to `share_high`. The other columns are in the guide to the verdict.

        Examples:
            >>> fit.test_history()["verdict"].item()
            'inhibition'
        """
        if self._analysis.part.effect.sources:
            raise NoSuchTerm(NO_VERDICT)
        return self._with_history("test_history").history_test.copy()

    def power(self) -> pd.DataFrame:
        """How strong an effect `test_history` would have shown, at each scale that it tried.

        Returns:
            A row for each kernel's `width`, `half_life` and `recovery`, with its `statistic`. Four
            times in five, the test would see a `detectable_share` of the events being triggered
            there, or a `detectable_deficit` of its pairs. A kernel is `distinct` if the field
            cannot mimic most of it.

        Examples:
            >>> bool(fit.power()["detectable_share"].min() < 0.2)
            True
        """
        return self._with_history("power").power.copy()

    @tidy_pools()
    def sensitivity(self) -> pd.DataFrame:
        """The verdict and the estimates, under other priors, other fields and parts of the data.

        It fits the model seven times more. Once it has been called, the report has its figure.

        Returns:
            A row for each `variant`, with its `events`, any `verdict`, `share_low` and
            `share_high`, and each estimate's median and 95% interval. `largest_shift` is the most
            sds by which one differs from the fit's, and `note` says why a variant is missing.

        Examples:
            >>> table = ls.Model(window, "1 + x").fit(events).sensitivity()
            >>> bool(table.loc["wider priors", "largest_shift"] < 0.1)
            True
        """
        return sensitivity_of(self._parts.whole).copy()

    @tidy_pools()
    def rival(
        self,
        *,
        held_out: float = 0.25,
        budget: int | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> "Rivalry":
        """Fit a second, finer field in the history's place, and see which predicts later events
        better.

        Args:
            held_out: The share of the events, at the end, that both fits leave out.
            budget: The most unknowns for the finer field.
            seed: As for `Model.fit`.
            progress: As for `Model.fit`.

        Returns:
            An object with the `finding` in words, and the `scores` and `fits` of "history" and
            "rival".

        Examples:
            >>> contagious = ls.Model(window, history=ls.Hawkes(link="additive", eta=0.0))
            >>> shape = {"history.alpha": 1.0, "history.beta": 2.0, "history.sigma": 0.3}
            >>> outbreak = contagious.fit(contagious.simulate(shape | {"Intercept": 0}, seed=0))
            >>> list(outbreak.rival(budget=1000).fits)
            ['history', 'rival']
        """
        share = number("held_out", held_out, 0, 0.8)
        found = contest(
            self._with_history("rival"), share, budget, Options(seed=seed, progress=progress)
        )
        fits = {
            name: Fit(Parts(Analysis(result)), self._rebuild)
            for name, result in found.results.items()
        }
        return Rivalry(found.finding, found.scores, fits)

    @tidy_pools()
    def residuals(self, *, tiles: int | None = None, seed: Seed = None) -> pd.DataFrame:
        """The observed and expected events in each tile of the window, or each measurement's
        quantile residual.

        Args:
            tiles: How many. By default each holds about 20 events.
            seed: For the draws of the field. The residuals are those of the median draw.

        Returns:
            A row for each tile, with `observed`, `expected`, and a `residual` that is standard
            normal if the model is right.

        Examples:
            >>> int(fit.residuals(tiles=4)["observed"].sum()) == len(events)
            True
        """
        return self._parts.stacked(lambda own: _residuals(own, tiles, seed).tiles.copy())

    @tidy_pools()
    def rescaled_gaps(self, *, tiles: int | None = None, seed: Seed = None) -> pd.DataFrame:
        """The events expected between each event and the last one in its tile.

        Args:
            tiles: As for `residuals`.
            seed: As for `residuals`.

        Returns:
            The events, each with its `tile` and `gap`. Under a right model the gaps are unit
            exponential.

        Examples:
            >>> print(round(fit.rescaled_gaps()["gap"].mean()))
            1
        """
        return self._parts.stacked(lambda own: _residuals(own, tiles, seed).events.copy())

    @tidy_pools()
    def test_residuals(self, *, tiles: int | None = None, seed: Seed = None) -> pd.DataFrame:
        """The Kolmogorov-Smirnov test of `rescaled_gaps`, which is the median over many draws.

        Args:
            tiles: As for `residuals`.
            seed: As for `residuals`. It moves the p-value very little.

        Returns:
            One row, with the `p_value`. A small one means that the model does not fit.

        Examples:
            >>> crowded = events.assign(t=events["t"] ** 2 / 10)
            >>> ls.Model(window).fit(crowded).test_residuals()["p_value"].item() < 0.001
            True
        """
        return self._parts.stacked(lambda own: uniformity(_residuals(own, tiles, seed)))

    @tidy_pools()
    def pair_statistic(
        self, *, distances: Any = None, lags: Any = None, runs: int = 39, seed: Seed = None
    ) -> pd.DataFrame:
        """Pairs of events in bins of distance and lag, with an envelope from simulations of the
        fit.

        Args:
            distances: The bins' edges in space.
            lags: The bins' edges in time.
            runs: How many simulations.
            seed: For other simulations.

        Returns:
            For each bin, the pairs `observed` relative to uniform events, and the `low` and `high`
            of 95% of the simulations.

        Examples:
            >>> len(fit.pair_statistic(distances=[0, 0.3, 1], lags=[0, 2]))
            2
        """
        posterior = self._parts.only("pair_statistic").posterior
        return pairs.pair_statistic(posterior, distances, lags, runs, repeatable(seed))

    def to_xarray(self) -> Any:
        """The fit as labelled arrays. It needs the `xarray` extra.

        Returns:
            A Dataset with the summary, the field's mean and sd by node and knot, and the mesh.

        Examples:
            >>> dataset = fit.to_xarray()
        """
        posteriors = [(each.posterior, each.shown) for each in self._parts.submodels]
        return export.to_xarray(posteriors, self.summary())

    def to_arviz(self, count: int = 1000, *, seed: Seed = None) -> Any:
        """Joint draws of the parameters and field, for ArviZ. It needs the `arviz` extra.

        Args:
            count: How many draws.
            seed: For other draws.

        Returns:
            An object whose posterior group has them as one chain.

        Examples:
            >>> "field.range" in fit.to_arviz(50).posterior
            True
        """
        drawn = [(k.posterior, k.shown, draws) for k, draws in self._drawn(count, seed)]
        return export.to_arviz(drawn)

    @tidy_pools()
    def plot(
        self, kind: str = "maps", *, time: Any = None, name: Any = None, ax: Any = None
    ) -> Any:
        """Draw a picture.

        Args:
            kind: A map: "maps", "field", "sd", "intensity", "mesh" or "residuals". Or a chart:
                "posterior", "profile", "effect", "kernel", "detection", "rescaled", "pairs" or
                "sensitivity".
            time: One or several, for the first four kinds.
            name: One or several parameters for "posterior" and "profile", terms for "effect", or
                fields of a sum for "field", "sd" and "mesh".
            ax: matplotlib axes, or a list of them, which take the panels in order.

        Returns:
            The figure.

        Examples:
            >>> fit.plot("field", time=[0, 10]).savefig("field.pdf")
        """
        if len(self._parts.subjects) > 1:
            return plots.plot_models(self._parts.models, kind, time, name, ax)
        return plots.plot(self._analysis, kind, time, name, ax)

    @tidy_pools()
    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str = "Fit report",
        notes: Sequence[str] = (),
        figures: str | PathLike[str] | None = None,
    ) -> None:
        """Write one self-contained HTML page: the finding, the model, the estimates, figures, the
        checks, and a paragraph of methods.

        Args:
            path: The page. An older one is replaced only once this is whole.
            title: Its heading.
            notes: Your own sentences about the data.
            figures: A folder, in which each panel of each figure is also saved as a PDF.

        Examples:
            >>> fit.report("report.html", title="A simulated survey", figures="figures")
        """
        notes = [notes] if isinstance(notes, str) else [str(note) for note in notes]
        term = self._parts.term
        if term and term.family == "categorical" and term.levels:
            first, second = term.levels
            notes.append(
                f"The marks' response is 1 if {term.column} is {second}, and 0 if {first}."
            )

        def keep(name: str, figure: Any) -> None:
            with written_whole(Path(figures or "", f"{name}.pdf")) as file:
                file.write(as_pdf(figure))

        if figures is not None:
            prepare_folder(Path(figures))
        keeper = None if figures is None else keep
        page = report.page(self._parts.entire, str(title), notes, keeper)
        with written_whole(path) as file:
            file.write(page.encode("utf-8", errors="replace"))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit to one file, which `load` reads in this and every later release.

        Args:
            path: The file. An older one is replaced only once this is whole.

        Examples:
            >>> fit.save("survey.lgcp")
        """
        parts = self._parts.entire
        of_marks = (parts.marks.whole.saved(), parts.term) if parts.marks and parts.term else None
        fits.save(path, parts.whole.saved(), parts.summary, of_marks)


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
