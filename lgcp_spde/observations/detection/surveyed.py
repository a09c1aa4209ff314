"""Events that were detected from transects or in plots: distance sampling.

The intensity is taken as constant across a strip or a circle. With w(d) = 2 along a line and
2π d about a point, events at the distance d have the intensity λ(s) w(d) g(d), so

    ℓ = Σ [η(sᵢ) + log w(dᵢ) g(dᵢ)] - ∫ λ ds × ∫ w g dd

Where strips overlap, an event's place does not say from which it was seen. Unless its distance is
stated, its g is then the sum over all that pass it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats, Integers, Numbers, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.block import Block
from lgcp_spde.core.draws import Fitted, RegionTotal, Rescaled
from lgcp_spde.core.effect import Effect
from lgcp_spde.core.fields.component import FieldGuess
from lgcp_spde.core.fields.field import FieldPrecision
from lgcp_spde.core.findings import Check, Curve, Estimates
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.rounded_values import rounding_step
from lgcp_spde.geometry.cells import PointCells
from lgcp_spde.geometry.columns import as_table
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.likelihoods.discrete import Poisson
from lgcp_spde.observations.detection.detection import Detection
from lgcp_spde.observations.detection.distances import (
    refuse_other_unit,
    refuse_too_far,
    stated_distances,
)
from lgcp_spde.observations.detection.effort import Effort
from lgcp_spde.observations.detection.fading import DETECTION, detection_curve
from lgcp_spde.observations.events import PointProcess
from lgcp_spde.observations.measured.rows import refuse_rows
from lgcp_spde.observations.reading import read_catalogue
from lgcp_spde.observations.regional import totals_beyond_data
from lgcp_spde.parameters.priors import Setting
from lgcp_spde.predictive.ranks import ROWS_CAPTION, RankedRows, refuse_tiles
from lgcp_spde.predictive.terms import point_table
from lgcp_spde.simulation.background import over_budget
from lgcp_spde.simulation.embedding import as_events, simulate

_PANELS = 100
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_LEVEL = 0.01
_ON_EFFORT = 1e-6  # of the width: rounding in a place that was moved there


class SurveyedEvents(PointProcess):
    fixed_rule = True
    covers_window = False
    pointwise = True
    residuals_caption = ROWS_CAPTION

    def __init__(self, detection: Detection, effort: Effort) -> None:
        self.detection = detection
        self.effort = effort
        if effort.dimension == 2 and (detection.function != "certain" or detection.width):
            raise InputError(
                "Plots are searched throughout: use Detection('certain', effort=plots)."
            )
        if effort.dimension < 2 and detection.width is None:
            raise InputError(
                "Give width: the distance out to which each line or point was searched."
            )
        self.width = detection.width or 1.0
        self.parameters = detection.parameters(self.width)
        self.pictures = (DETECTION,) if self.parameters else ()
        # Panels shrink towards 0, where a small scale puts all the detections.
        self._edges = self.width * np.linspace(0, 1, _PANELS + 1) ** 2

    @property
    def _covered(self) -> float:
        """∫ w dd: the area searched for each unit of the rule's weight."""
        return (np.pi * self.width**2, 2 * self.width, 1.0)[self.effort.dimension]

    def _log_spread(self, distances: Floats) -> Floats:
        """log w."""
        if self.effort.dimension == 0:
            return np.log(2 * np.pi * np.maximum(distances, 1e-6 * self.width))
        return np.full(distances.shape, np.log(2.0) if self.effort.dimension == 1 else 0.0)

    def _masses(self, values: Values) -> Numbers:
        """∫ w g over each panel, with the panels on the last axis."""
        half = np.diff(self._edges)[:, None] / 2
        distances = (self._edges[:-1, None] + half * (1 + _NODES)).ravel()
        own = {each.name: np.asarray(values[each.name])[..., None] for each in self.parameters}
        heights = np.exp(self._log_spread(distances) + self.detection.log_chance(distances, own))
        return (heights.reshape(*heights.shape[:-1], _PANELS, -1) * half * _WEIGHTS).sum(axis=-1)

    def share(self, values: Values) -> Numbers:
        """The share of the events within `width` that is detected."""
        return self._masses(values).sum(axis=-1) / self._covered

    def _ranks(self, values: Values) -> Floats:
        """The distribution function of the distances, at the panels' edges."""
        cumulative = np.append(0, np.cumsum(self._masses(values)))
        return cumulative / cumulative[-1]

    def derived(self, values: Values) -> dict[str, Numbers]:
        return {"detection.share": self.share(values)} if self.parameters else {}

    def read(
        self, process: Process, table: Any, outside: str, rng: np.random.Generator
    ) -> Catalogue:
        """Each event is moved to the nearest place on the effort. Without the column of
        distances, that move is its distance, and one that was passed more than once stays put."""
        window = process.window
        events = as_table(table, ["x", "y"], "events", window)
        catalogue = read_catalogue(process, events.reset_index(drop=True), outside, rng)
        events = events.iloc[catalogue.rows]
        _, places, distances = self.effort.nearest(catalogue.places)
        reach = self.width * (self.effort.dimension < 2)
        far = distances > 1.01 * reach + 1e-6 * window.size
        if self.parameters:
            stated = stated_distances(self.detection, self.width, events, distances)
            if stated is None:
                passed = self.effort.passes(catalogue.places, self.width)[0]
                again = np.bincount(passed, minlength=len(places)) > 1
                places[again] = catalogue.places[again]
            else:
                refuse_other_unit(stated, distances, self.width, self.effort, window)
                distances = stated
                far |= distances > self.width
        elif distances.max(initial=0) < reach / 2:  # no place shows that the width is right
            refuse_too_far(reach, self.effort, window)
        remedy = "Check the effort and its width, or set outside='drop' to leave them out."
        refuse_rows(events, far & (outside == "error"), "The event is beyond the effort", remedy)
        return Catalogue(
            places[~far], catalogue.times[~far], events.index[~far], responses=distances[~far]
        )

    def _passes(self, catalogue: Catalogue) -> tuple[Integers, Floats]:
        """The events' numbers, and all the distances from which each may have been seen."""
        assert catalogue.responses is not None
        numbers = np.arange(len(catalogue.responses))
        if not self.parameters:
            return numbers, catalogue.responses
        unmoved = numbers[self.effort.nearest(catalogue.places)[2] > _ON_EFFORT * self.width]
        passed, distances = self.effort.passes(catalogue.places[unmoved], self.width)
        once = np.setdiff1d(numbers, unmoved[passed])
        return np.append(once, unmoved[passed]), np.append(catalogue.responses[once], distances)

    def rule(self, process: Process, catalogue: Catalogue, at_nodes: bool) -> Quadrature:
        places, weights, owners = self.effort.points(process.cells, process.window)
        cells = PointCells(places[:, None], owners)
        return Quadrature(cells, np.array([0.0, 1.0]), True, self._covered * weights[:, None])

    def points(self, process: Process, catalogue: Catalogue, integrand: Integrand) -> Sites:
        sites = Sites.at(process, catalogue.places, catalogue.times)
        if np.isinf(sites.offset).any():
            self._refuse_unseen("some of the events")
        return sites

    def blocks(
        self, catalogue: Catalogue, points: Sites | Total, integrand: Integrand
    ) -> list[Block]:
        distances = catalogue.responses
        assert distances is not None
        grid, events = super().blocks(catalogue, points, integrand)
        passed, at_passes = self._passes(catalogue)

        def at_events(values: Values) -> Numbers:
            nearest = self.detection.log_chance(distances, values)
            ratios = np.exp(self.detection.log_chance(at_passes, values) - nearest[passed])
            sums = np.zeros_like(nearest)
            np.add.at(sums, passed, ratios)
            return self._log_spread(distances) + nearest + np.log(sums)

        return [
            grid._replace(shift=lambda values: np.log(self.share(values))),
            events._replace(shift=at_events),
        ]

    def field_guess(self, process: Process, catalogue: Catalogue) -> FieldGuess:
        return Observation.field_guess(self, process, catalogue)

    def simulate(
        self,
        process: Process,
        values: Values,
        budget: int,
        rng: np.random.Generator,
        field: Floats | None = None,
    ) -> pd.DataFrame:
        """Along lines, events fall on the rule's points, which are far closer than the mesh's."""
        field = FieldPrecision(process.field).draw(values, rng) if field is None else field
        if self.effort.dimension == 2:
            plots = [
                replace(process, window=altered(process.window, outline=k))
                for k in self.effort.units
            ]
            rows = [simulate(each, values, budget, rng, field) for each in plots]
            return as_events(process, np.vstack(rows))
        places, weights, _ = self.effort.points(process.cells, process.window)
        coefficients = np.array([values[name] for name in process.mean.names])
        eta = process.log_background(coefficients, field, places, np.full(len(places), 0.5))
        means = self._covered * self.share(values) * weights * np.exp(eta)
        if not means.sum() < budget:
            raise over_budget(f"The survey expects {means.sum():.3g} events", budget)
        table = pd.DataFrame(places.repeat(rng.poisson(means), axis=0), columns=["x", "y"])
        distances = np.interp(rng.random(len(table)), self._ranks(values), self._edges)
        return table.assign(t=0.5, **{self.detection.distance: distances})

    def rescaled(self, fitted: Fitted, tiles: int | None) -> Rescaled:
        """The count in each unit of the effort is Poisson. Units that lie on each other are one."""
        refuse_tiles(tiles)
        draws = fitted.draws
        integrand = fitted.integrand
        weights = integrand.weights * self.share(draws.one(0)[0])
        nearest = self.effort.nearest(integrand.places)[0]
        units, firsts, owners = np.unique(nearest, return_index=True, return_inverse=True)
        seen = self.effort.nearest(fitted.catalogue.places)[0]
        counts = np.bincount(np.searchsorted(units, seen).clip(0, len(units) - 1), None, len(units))
        labels = pd.Index(units, name="unit")
        table = point_table(fitted.part.window, integrand.places[firsts], firsts * 0.0, labels)

        def log_expected(number: int) -> Floats:
            log_rate = integrand.log_rate(draws.coefficients[number], draws.field[:, number])
            return np.log(np.bincount(owners, (weights * np.exp(log_rate)).ravel()) + 1e-300)

        ones = np.ones(len(units))
        return RankedRows(table, Poisson(counts + 0.0, ones, ones), draws, log_expected)

    def region_totals(self, fitted: Fitted, regions: Iterable[Window]) -> Iterator[RegionTotal]:
        return totals_beyond_data(fitted, regions)

    def checks(self, estimates: Estimates) -> Iterator[Check]:
        from scipy.stats import kstest

        if not self.parameters:
            return
        rng = np.random.default_rng(0)
        passed, distances = self._passes(estimates.catalogue)
        # Each event is given to one of its passes, in proportion to g, by Gumbel's maxima.
        chances = self.detection.log_chance(distances, estimates.mode)
        order = np.argsort(-chances - rng.gumbel(size=len(passed)))
        distances = distances[order[np.unique(passed[order], return_index=True)[1]]]
        # A rounded distance has a random rank among those that it may stand for.
        ends = distances + rounding_step(distances) * np.array([[-0.5], [0.5]])
        ranks = rng.uniform(*np.interp(ends, self._edges, self._ranks(estimates.mode)))
        p_value = float(kstest(ranks, "uniform").pvalue)
        verb = "follow" if p_value >= _LEVEL else "do not follow"
        yield Check(
            "detection function",
            p_value >= _LEVEL,
            p_value,
            f"The distances {verb} the fitted function (p = {p_value:.2g}).",
            "Totals are in proportion to the share detected, so do not trust them. Try the other "
            "function, or a smaller width.",
        )

    def curves(self, draws: Values) -> list[Curve]:
        return [detection_curve(self.detection, self.width, draws)] * bool(self.parameters)

    def legend(self, window: Window, effect: Effect) -> list[str]:
        return [*super().legend(window, effect), self.detection._in_words]

    def saved(self) -> Tree:
        """The units are held as their corners."""
        _, corners, offsets = shapely.to_ragged_array(self.effort.units)
        own = {name: getattr(self.detection, name) for name in ("function", "distance", "width")}
        return own | {
            "dimension": self.effort.dimension,
            "corners": corners,
            "offsets": list(offsets),
        }

    @classmethod
    def restored(
        cls, saved: Tree, window: Window, settings: Mapping[str, Setting]
    ) -> "SurveyedEvents":
        kinds = shapely.GeometryType
        kind = (kinds.POINT, kinds.LINESTRING, kinds.POLYGON)[saved["dimension"]]
        limit = len(saved["corners"])
        for offsets in saved["offsets"]:  # compiled code reads these without checking them
            if offsets[0] or (np.diff(offsets) < 0).any() or offsets[-1] != limit:
                raise ValueError("the effort's shapes do not match their corners")
            limit = len(offsets) - 1
        units = shapely.from_ragged_array(kind, saved["corners"], tuple(saved["offsets"]) or None)
        options: Any = {"effort": units, "width": saved["width"], **settings}
        detection = Detection(saved["function"], saved["distance"], **options)
        return cls(detection, Effort(units, saved["dimension"]))
