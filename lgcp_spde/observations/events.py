"""Single events, each with its place and time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.core.block import Block
from lgcp_spde.core.draws import Fitted, RegionTotal, Rescaled, Scorer
from lgcp_spde.core.fields.component import FieldGuess
from lgcp_spde.core.findings import Check
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.ties import MANY_REPEATS, rounding_of_places
from lgcp_spde.geometry.cells import Cells, PointCells
from lgcp_spde.geometry.columns import as_table
from lgcp_spde.geometry.fem import time_projector
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.rules.refinement import refine_for_crowding
from lgcp_spde.geometry.window import Window
from lgcp_spde.likelihoods.poisson import Compensator, LogIntensity
from lgcp_spde.mean.rule import refine_for_mean
from lgcp_spde.observations.initial_glm import refine_for_regression, widened_prior
from lgcp_spde.observations.later import LaterEvents
from lgcp_spde.observations.misreadings import misreadings
from lgcp_spde.observations.moments import field_moments
from lgcp_spde.observations.reading import read_catalogue
from lgcp_spde.observations.regional import totals_on_rule
from lgcp_spde.parameters.priors import Setting
from lgcp_spde.predictive.ranks import refuse_tiles
from lgcp_spde.predictive.rescaling import RescaledEvents
from lgcp_spde.predictive.terms import intensities
from lgcp_spde.predictive.totals import totals
from lgcp_spde.simulation.embedding import as_events, simulate


class PointProcess(Observation):
    """The predictor is a log-intensity, and the log likelihood is Σ η(event) - Σ w exp(η).

    Only such fits have expected counts, forecasts, scores and residuals.
    """

    def blocks(
        self, catalogue: Catalogue, points: Sites | Total, integrand: Integrand
    ) -> list[Block]:
        integrand.refuse_too_large()
        compensator = Compensator(lambda: integrand.weights)
        return [Block(integrand, compensator), Block(points, LogIntensity())]

    def coefficient_prior(
        self,
        catalogue: Catalogue,
        points: Sites | Total,
        integrand: Integrand,
        default: tuple[Floats, Floats],
    ) -> tuple[Floats, Floats]:
        total = points.design if isinstance(points, Total) else points.design.sum(axis=0)
        return widened_prior(integrand, total, len(catalogue), *default)

    def field_guess(self, process: Process, catalogue: Catalogue) -> FieldGuess:
        if process.field.mesh:
            return field_moments(process, catalogue)
        return super().field_guess(process, catalogue)

    def require_whole_process(self) -> None:
        if not self.covers_window:
            raise InputError(
                "A survey of a part of the window cannot be simulated from its fit. For totals, "
                "use expected_count()."
            )

    def region_totals(self, fitted: Fitted, regions: Iterable[Window]) -> Iterator[RegionTotal]:
        return totals_on_rule(fitted, regions)

    def cells_for_totals(self, process: Process, fitted: Quadrature) -> Cells:
        return process.cells if self.fixed_rule else fitted.cells

    def score(self, scorer: Scorer, given: Any, time: Any, outside: str) -> pd.DataFrame:
        return LaterEvents(scorer).score(given, time, outside)

    @staticmethod
    def _refuse_unseen(where: str) -> None:
        raise InputError(
            f"The offset is -inf, so no event can occur, at {where}. Correct the offset or remove "
            "them."
        )


class Events(PointProcess):
    single_events = True

    def read(
        self, process: Process, table: Any, outside: str, rng: np.random.Generator
    ) -> Catalogue:
        return read_catalogue(process, table, outside, rng)

    def doubts(self, process: Process, table: Any, catalogue: Catalogue) -> Iterable[str]:
        return misreadings(process, as_table(table, [], "events"), catalogue)

    def rule(self, process: Process, catalogue: Catalogue, at_nodes: bool) -> Quadrature:
        """Cells and steps are split where events crowd, and where the mean is rough or steep."""
        rule = process.plain_rule
        events = catalogue.places, catalogue.times
        if process.window.first_event and isinstance(rule.cells, PointCells):
            rule = Quadrature(rule.cells.until_first(*catalogue.past), rule.steps)
        if process.field.hidden and not at_nodes:
            rule = refine_for_crowding(rule, *events, not process.effect.takes_bursts)
        rule = process.rule_for_components(rule, events)
        if not process.mean.constant and not (at_nodes and len(process.knots) > 1):
            rule = refine_for_mean(rule, process.mean, process.mean.probes, events)
        if not (process.mean.sample.empty or at_nodes):
            rule = refine_for_regression(rule, process, catalogue)
        return rule

    def points(self, process: Process, catalogue: Catalogue, integrand: Integrand) -> Sites | Total:
        sites = Sites.at(process, catalogue.places, catalogue.times)
        if (unseen := np.isinf(sites.offset)).any():
            self._refuse_unseen(f"the event(s) in row(s) {listing(catalogue.rows[unseen])}")
        if process.effect.pointwise or self.pointwise:
            return sites
        total = sites.total(process.field)
        if integrand.at_nodes and len(sites.times):
            return Total(total.projector, _design_from_nodes(sites, integrand), total.offset)
        return total

    def simulate(
        self,
        process: Process,
        values: Values,
        budget: int,
        rng: np.random.Generator,
        field: Floats | None = None,
    ) -> pd.DataFrame:
        process = self.as_seen(process, values)
        return as_events(process, simulate(process, values, budget, rng, field))

    def rescaled(self, fitted: Fitted, tiles: int | None) -> Rescaled:
        if fitted.part.window.sequences is not None:
            refuse_tiles(tiles, "the tiles are the sequences")
        return RescaledEvents(fitted, tiles)

    def without(
        self, part: Any, catalogue: Catalogue, out: Booleans, kept: Window
    ) -> tuple[Any, Catalogue]:
        """Events that are left out still act on later ones."""
        if part.window.first_event:
            return super().without(part, catalogue, out, kept)
        columns = catalogue.places, catalogue.times, catalogue.sizes
        rows = np.column_stack([each for each in columns if each is not None])
        others = np.vstack([catalogue.others, rows[out]])
        return part.over(kept), replace(catalogue.without(out), others=others)

    def held_out_score(
        self, fitted: Fitted, catalogue: Catalogue, out: Booleans, left: Window, mode: Values
    ) -> float:
        """Σ log E λ(event) - E ∫ λ, over what was left out."""
        spec = self.as_seen(fitted.part.over(left), mode)
        there = Catalogue(catalogue.places[out], catalogue.times[out], catalogue.rows[out])
        integrand = self.integrand(spec, self.rule(spec, there, False), False)
        at_events = intensities(spec, fitted.draws, there.places, there.times).mean(axis=1)
        return float(np.log(at_events).sum() - totals(fitted.draws, integrand, left).mean())

    def checks_of_field(self, process: Process, catalogue: Catalogue) -> Iterator[Check]:
        """A field takes the heap at each site for real. A history has a stricter check."""
        if process.effect or not process.field.mesh:
            return
        rounding = rounding_of_places(catalogue, process.window)
        if rounding.share > MANY_REPEATS:
            yield Check(
                "repeated places",
                False,
                rounding.share,
                str(rounding),
                f"The places seem to be rounded to sites about {rounding.spacing:.2g} apart. Keep "
                "the mesh's edges above that, whatever other checks advise, and do not report a "
                "range or a covariate that is finer. Better, keep only the events whose places are "
                "exact, or fit Counts in pixels or polygons.",
            )

    def saved(self) -> Tree:
        return {}

    @classmethod
    def restored(cls, saved: Tree, window: Window, settings: Mapping[str, Setting]) -> "Events":
        return cls()


def _design_from_nodes(sites: Sites, integrand: Integrand) -> Floats:
    """The design, interpolated from the nodes and summed over the sites.

    Terms that are integrated at the nodes must be read off the nodes at the events too, or their
    coefficients grow on the difference.
    """
    factors = integrand.factors[0]
    assert factors and integrand.field.mesh
    in_space = integrand.field.mesh.projector(sites.places)
    at_nodes = (in_space.T @ time_projector(integrand.times, sites.times)).toarray()
    return integrand.design.transpose(factors[0] @ at_nodes)
