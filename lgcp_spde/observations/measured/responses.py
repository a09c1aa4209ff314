"""The observation of a `Response`: one measurement at each of some sites."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import listing
from lgcp_spde.core.block import Block
from lgcp_spde.core.draws import Draws, Fitted, Rescaled, Scorer
from lgcp_spde.core.effect import Effect
from lgcp_spde.core.fields.field import FieldPrecision
from lgcp_spde.core.grid_design import GridDesign
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.marks import Marks
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.cells import PointCells
from lgcp_spde.geometry.columns import as_table, column
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.likelihoods.derivative_check import check_derivatives
from lgcp_spde.likelihoods.family import Family, is_count
from lgcp_spde.observations.measured import rows
from lgcp_spde.observations.measured.drawn import TableDraws
from lgcp_spde.observations.measured.response import Response
from lgcp_spde.observations.measured.rows import WHAT, refuse_rows
from lgcp_spde.parameters.hyperparameters import Parameterisation
from lgcp_spde.predictive.fields import moved_to
from lgcp_spde.predictive.ranks import ROWS_CAPTION, RankedRows, refuse_tiles
from lgcp_spde.predictive.terms import point_table

WIDTH_PER_SD = np.sqrt(8 * np.log(2))  # the full width at half maximum of a normal
_FEWEST_SITES = 30  # for a map, in which the spacing means something
_SAVED = "column", "link", "trials", "error", "weights", "beam"
#: The places, the times, and any weights of the points over which the rows are sums.
Support = tuple[Floats, Floats, Floats | None]


def _beam() -> tuple[Floats, Floats]:
    """Points on a hexagonal lattice, in sds, and weights that have a standard normal's variance."""
    across, up = np.indices((7, 7)).reshape(2, -1) - 3
    points = np.column_stack([across + up / 2, up * np.sqrt(0.75)])
    points = points[np.hypot(*points.T) < 2.7]
    squares = (points**2).sum(axis=1)
    weights = np.exp(-squares / 2)
    return points * np.sqrt(2 * weights.sum() / (weights @ squares)), weights


class Responses(Observation):
    """The rows are those of the model's mean. `spread` is the sd of the responses, which scales
    the default priors. `threshold` is where an exponential response begins. If the responses are
    `marks`, that term may move it once they are known."""

    fixed_rule = True
    covers_window = False
    quantity = "response"
    terms = ("mean_term", "field_term", "predictor")
    outlasts_window = True
    counted = "rows"
    residuals_caption = ROWS_CAPTION

    def __init__(
        self,
        response: Response,
        spread: float = 1.0,
        threshold: float = 0.0,
        marks: Marks | None = None,
    ) -> None:
        self._marks = marks
        self.response = response
        self.spread = spread
        self.threshold = threshold
        self.kind = response.likelihood
        self.summed = response.beam is not None
        self._kept_settings: Values = {}  # those of a saved fit, which `response` lacks
        self.link = self.kind.link
        self.usual_names = not response.own_family
        self.unit = spread if self.link == "identity" else 1.0
        usual = [] if response.has_only_known_errors else self.kind.parameters(spread)
        settings = chain([response.dispersion, response.power], repeat(None))
        self.parameters = tuple(k.given(own) for k, own in zip(usual, settings, strict=False))

    @property
    def at_sites(self) -> bool:  # type: ignore[override]
        return not self.summed

    @property
    def columns(self) -> list[str]:
        """Those that it reads, other than the response itself."""
        return self.response.columns

    def parameterisation(
        self, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> Parameterisation:
        return self.kind.parameterisation(self.parameters, start, self.spread)

    def placed(self, window: Window, given: Any, outside: str) -> pd.DataFrame:
        """The user's rows, each with its x, y and t."""
        return rows.within(window, rows.placed(window, given), outside)

    def rows_of(
        self, window: Window, table: pd.DataFrame, names: Iterable[str]
    ) -> tuple[Window, Rows]:
        """The window that a `placed` table needs, and the rows with those columns and its own. If
        the response is among them, rows that lack it are left out."""
        names = list(names)
        if (response := self.response.column) in names:
            table = rows.with_response(table, response)
            if response in table and table[response].dtype.kind == "O":
                table = table.assign(**{response: self._responses(table)})
        own = [name for name in self.columns if name not in names]
        return window, rows.as_rows(table, [*names, *own])

    def for_table(self, table: pd.DataFrame, resolution: int) -> "Responses":
        """With the priors that suit those responses, and the `resolution` of any sums."""
        responses = self._responses(table)
        if len(responses) > 1 and not np.ptp(responses):
            raise InputError(
                f"Every {self.response.column!r} is {responses[0]:g}, so there is nothing to "
                "explain. Check the column."
            )
        threshold = self.threshold
        if self._marks:
            threshold = self._marks.with_threshold_for(table)[0].threshold
        other = Responses(self.response, float(responses.std()) or 1.0, threshold)
        return other._with_settings(self._kept_settings)

    def _with_settings(self, settings: Values) -> "Responses":
        """In place. They are by the parameters' short names."""
        self._kept_settings = settings
        self.parameters = tuple(k.given(settings.get(k.short_name)) for k in self.parameters)
        return self

    def _responses(self, table: pd.DataFrame) -> Floats:
        return rows.response_column(table, self.response.column)

    def family_of(self, table: pd.DataFrame, responses: Floats) -> Family:
        response = self.response
        weights: Floats = np.ones(len(table))
        known: Floats = np.full(
            len(table), 1.0 if response.family == "binomial" else self.threshold
        )
        if response.weights:
            weights = column(table, response.weights, WHAT)
            refuse_rows(table, weights < 0, "The weight is negative", "Correct them.")
        if response.trials:
            known = column(table, response.trials, WHAT)
            refuse_rows(table, ~is_count(known), "The trials are not a count", "Correct them.")
        if response.error:
            known = column(table, response.error, WHAT)
            bad = known <= 0 if response.has_only_known_errors else known < 0
            refuse_rows(table, bad, "The standard error is not above 0", "Correct them.")
        return self.kind(responses, weights, known)

    def family(self, catalogue: Catalogue) -> Family:
        assert not (
            catalogue.responses is None or catalogue.weights is None or catalogue.known is None
        )
        return self.kind(catalogue.responses, catalogue.weights, catalogue.known)

    def read(
        self, process: Process, table: Any, outside: str, rng: np.random.Generator
    ) -> Catalogue:
        """`table` is that of the model's rows."""
        family = self.family_of(table, self._responses(table))
        name = self.response.family_name
        remedy = f"For the family {name!r} it must be {family.support}."
        if name in ("gamma", "lognormal"):
            remedy += " 'tweedie' allows zeros."
        refuse_rows(table, ~family.possible, f"{self.response.column!r} is out of range", remedy)
        if len(table) and not family.weights.any():
            raise InputError("Every weight is 0, so there is nothing to fit.")
        if len(table) and self.response.own_family:
            check_derivatives(family, {k.name: k.centre for k in self.parameters}, self.unit)
        places = table[["x", "y"]].to_numpy()
        measured: Any = {"responses": family.y, "weights": family.weights, "known": family.known}
        return Catalogue(places, table["t"].to_numpy(), table.index, **measured)

    def support(self, process: Process) -> Support:
        """A beam is cut off at the window's outline."""
        window = process.window
        places, times = process.mean.probes
        if self.response.beam is None:
            return places, times, None
        steps, shares = _beam()
        owners = np.repeat(np.arange(len(times)), len(steps))
        points = places[owners]
        points[:, :2] += np.tile(steps * self.response.beam / WIDTH_PER_SD, (len(times), 1))
        inside = window.contains(*points[:, :2].T)
        owners = owners[inside]
        weights = np.tile(shares, len(times))[inside]
        return points[inside], times[owners], weights / np.bincount(owners, weights)[owners]

    def point_count(self, process: Process) -> float | None:
        count = len(process.mean.rows.times) if process.mean.rows else 1
        return count * (len(_beam()[1]) if self.summed else 1)

    def rule(self, process: Process, catalogue: Catalogue, at_nodes: bool) -> Quadrature:
        """Nothing is integrated over the window, so one point stands in."""
        cells = PointCells.at(catalogue.places[:1])
        return Quadrature(cells, np.array(process.window.period), True, np.ones((1, 1)))

    def integrand(
        self, process: Process, rule: Quadrature, at_nodes: bool, table: Any = None
    ) -> Integrand:
        table = GridDesign.of(np.zeros((1, 1, len(process.mean.names)))), np.zeros((1, 1))
        return Integrand(process, rule, table=table)

    def sites(self, process: Process) -> Sites:
        places, times, weights = self.support(process)
        mean = process.mean
        offsets = mean.offset(places, times)
        table = rows.of_model(process).table
        unseen = np.bincount(places[:, 2].astype(int), np.isfinite(offsets), len(table)) == 0
        refuse_rows(table, unseen, "The offset is -inf", "Remove them, or correct the offset.")
        return Sites(places, times, mean.design(places, times), offsets, weights)

    def points(self, process: Process, catalogue: Catalogue, integrand: Integrand) -> Sites:
        return self.sites(process)

    def spread_over(self, points: Sites | Total, integrand: Integrand) -> tuple[Floats, Floats]:
        assert isinstance(points, Sites)
        weights = np.ones(len(points.times)) if points.weights is None else points.weights
        return points.design, weights * np.isfinite(points.offset)

    def blocks(
        self, catalogue: Catalogue, points: Sites | Total, integrand: Integrand
    ) -> list[Block]:
        assert isinstance(points, Sites)
        averaged = self.link == "identity"
        return [Block(points, self.family(catalogue), rows.sums(points), averaged)]

    def level(self, catalogue: Catalogue, points: Sites | Total, integrand: Integrand) -> float:
        assert isinstance(points, Sites)
        return self.family(catalogue).level(rows.of_rows(points, points.offset, self.link))

    def expected(self, eta: Floats) -> Floats:
        return self.threshold + self.kind.mean(eta)

    def simulate(
        self,
        process: Process,
        values: Values,
        budget: int,
        rng: np.random.Generator,
        field: Floats | None = None,
    ) -> pd.DataFrame:
        """The model's rows, with a new response."""
        table = rows.of_model(process).table
        field = FieldPrecision(process.field).draw(values, rng) if field is None else field
        coefficients = np.array([values[name] for name in process.mean.names])
        sites = self.sites(process)
        eta = process.log_background(coefficients, field, sites.places, sites.times)
        family = self.family_of(table, np.zeros(len(table)))
        distribution = family.distribution(rows.of_rows(sites, eta, self.link), values)
        try:
            return table.assign(**{self.response.column: distribution.rvs(random_state=rng)})
        except ValueError:
            raise InputError("Those parameters give responses too large to draw.") from None

    def columns_used(self, process: Process) -> list[str]:
        if not process.mean.rows:
            return []
        means = process.mean, *process.field.variables
        names = process.mean.rows.table.columns.drop(["x", "y", "t"])
        return [
            k for k in names if any(k in each.sample and k not in each.covariates for each in means)
        ]

    def _with_columns(
        self, process: Process, table: pd.DataFrame
    ) -> tuple[pd.DataFrame, list[str]]:
        """The table, and the names of all that the predictor reads. An absent offset is 0."""
        names = self.columns_used(process)
        if lacking := [name for name in names if name not in table]:
            raise InputError(
                f"The model uses the column(s) {listing(lacking)}. Give points that have them."
            )
        if isinstance(offset := process.mean.given_offset, str) and offset not in names:
            return table if offset in table else table.assign(**{offset: 0.0}), [*names, offset]
        return table, names

    def for_points(
        self, part: Any, draws: Draws, given: Any, places: Floats, times: Floats
    ) -> tuple[Any, Draws, Floats]:
        if not len(times):
            return part, draws, places
        table = pd.DataFrame(index=range(len(times)))
        if hasattr(given, "keys"):
            given = as_table(given, ["x", "y"], "points")
            table = given.iloc[np.resize(np.arange(len(given)), len(times))]
        table = table.assign(x=places[:, 0], y=places[:, 1], t=times)
        new = rows.as_rows(*self._with_columns(part, table))
        window = part.window
        if window.time and times.max() > window.time[1]:
            window = altered(window, time=(window.time[0], float(times.max())))
            part.mean.warn_if_extrapolated()
        return *moved_to(part, draws, window, new), new.places

    def at_table(self, fitted: Fitted, given: Any, outside: str, *further: str) -> TableDraws:
        """For a table like the one that was fitted, of which the `further` columns are kept too.
        Its times may go on past the window's end."""
        part = fitted.part
        window = part.window
        if window.time:
            columns = [name for name in ("t", "t_high") if name in getattr(given, "keys", tuple)()]
            ends = [pd.Series(in_unit(given[name], window.time_unit, name)) for name in columns]
            latest = [pd.to_numeric(each, errors="coerce").max() for each in ends]
            window = altered(
                window, time=(window.time[0], float(np.nanmax([window.time[1], *latest])))
            )
        table, names = self._with_columns(part, self.placed(window, given, outside))
        if table.empty:
            raise InputError("The table has no rows in the window.")
        moved, draws = moved_to(
            part, fitted.draws, *self.rows_of(window, table, [*names, *further])
        )
        if window.period[1] > part.window.period[1]:
            part.mean.warn_if_extrapolated()
        return TableDraws(moved, self.sites(moved), draws)

    def score(self, scorer: Scorer, given: Any, time: Any, outside: str) -> pd.DataFrame:
        """Each row is predicted from the fitted data alone."""
        if time is not None:
            raise InputError("Every row of the table is scored, so leave out time.")
        new = self.at_table(scorer.fitted(), given, outside, self.response.column)
        family = self.family(self.read(new.part, new.table, outside, np.random.default_rng(0)))
        total = float(family.weights @ new.log_predictive(family))
        row = {"rows": len(new.table), "score": total / family.weights.sum(), "total": total}
        return pd.DataFrame([row])

    @staticmethod
    def _at_data(fitted: Fitted) -> TableDraws:
        assert isinstance(fitted.points, Sites)
        return TableDraws(fitted.part, fitted.points, fitted.draws)

    def rescaled(self, fitted: Fitted, tiles: int | None) -> Rescaled:
        refuse_tiles(tiles)
        data = fitted.catalogue
        table = point_table(fitted.part.window, data.places, data.times, data.rows)
        predictors = list(self._at_data(fitted).predictors())
        return RankedRows(table, self.family(data), fitted.draws, predictors.__getitem__)

    def without(
        self, part: Any, catalogue: Catalogue, out: Booleans, kept: Window
    ) -> tuple[Any, Catalogue]:
        """The rows stay, with no weight."""
        return part, replace(catalogue, weights=self.family(catalogue).weights * ~out)

    def held_out_score(
        self, fitted: Fitted, catalogue: Catalogue, out: Booleans, left: Window, mode: Values
    ) -> float:
        family = self.family(catalogue)
        return float(family.weights[out] @ self._at_data(fitted).log_predictive(family)[out])

    def resolution(self, process: Process, catalogue: Catalogue) -> float | None:
        """The beam, or the spacing of the sites if that is more."""
        if not process.field.mesh or len(catalogue.spacings) < _FEWEST_SITES:
            return None
        return max(self.response.beam or 0, float(np.median(catalogue.spacings)))

    def describe(self) -> str:
        return f"measurements of {self.response.column}, in the {self._family_in_words} family"

    @property
    def _family_in_words(self) -> str:
        return self.response.family_name.replace("_", " ")

    def equations(self, predictor: str, at: str, effect: Effect) -> list[str]:
        link = "" if self.link == "identity" else f"{self.link} "
        return [f"{link}E[{self.response.column}] = {predictor}"]

    def legend(self, window: Window, effect: Effect) -> list[str]:
        return []

    def process_name(self, effect: Effect, has_field: bool) -> str:
        return f"a latent Gaussian model with the {self.link} link"

    def saved(self) -> Tree:
        response = self.response
        family = {"family": response.family_name, "own_family": bool(response.own_family)}
        scales = {"spread": self.spread, "threshold": self.threshold}
        return {name: getattr(response, name) for name in _SAVED} | family | scales

    @classmethod
    def restored(cls, saved: Tree, window: Window, settings: Values) -> "Responses":
        """`settings` has its parameters' own, by their short names. For a family that the user
        wrote, the entry `family` must hold its class."""
        options = {name: saved[name] for name in _SAVED}
        if saved["error"] and not settings:
            options["dispersion"] = 0.0
        observation = cls(
            Response(family=saved["family"], **options), saved["spread"], saved["threshold"]
        )
        return observation._with_settings(settings)
