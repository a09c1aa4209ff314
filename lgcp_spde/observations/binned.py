"""The observation of `Counts`: the number of events in each pixel and bin of time."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp, xlogy

from lgcp_spde._util.arrays import Booleans, Floats, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.draws import Fitted, RegionTotal, Rescaled, Scorer
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.core.findings import Check, Estimates
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import PointCells
from lgcp_spde.geometry.columns import as_table, column
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.mean.exposure import raster_of
from lgcp_spde.observations.bin_error import bin_error
from lgcp_spde.observations.binning import aggregate, read_bins
from lgcp_spde.observations.counts import Counts
from lgcp_spde.observations.events import PointProcess
from lgcp_spde.observations.later import NEEDS_TIMES, LaterCounts
from lgcp_spde.observations.regional import totals_of_bins
from lgcp_spde.parameters.priors import Setting
from lgcp_spde.predictive.ranks import refuse_tiles
from lgcp_spde.predictive.rescaling import RescaledBins
from lgcp_spde.predictive.terms import intensities
from lgcp_spde.simulation.embedding import simulate

BIN_ERROR = "bin_error"


class BinnedCounts(PointProcess):
    """A count n is Poisson with the mean V exp(η), for its bin's volume V and η at its middle:

    ℓ = n η - V exp(η) + n log V - log n!
    """

    fixed_rule = True

    def __init__(self, bins: Counts, window: Window) -> None:
        self.bins = bins
        self.window = window
        bins.edges(window)  # for its errors

    def read(
        self, process: Process, table: Any, outside: str, rng: np.random.Generator
    ) -> Catalogue:
        raster = raster_of(process.mean.given_offset)
        places, times, counts, volumes = read_bins(
            self.bins, process.window, table, outside, raster
        )
        return Catalogue(places, times, pd.RangeIndex(len(times)), counts=counts, volumes=volumes)

    def window_for(self, window: Window, table: Any) -> Window:
        rows = as_table(table, ["x", "y", "t"], "counts", window) if window.dated else ()
        if "t" not in rows or not len(rows):
            return window
        return self.bins.completed(window, column(rows, "t", "counts").max())

    def rule(self, process: Process, catalogue: Catalogue, at_nodes: bool) -> Quadrature:
        """One point for each bin. Those that were not observed have no weight."""
        steps = self.bins.steps(process.window)
        middles, pixel = np.unique(catalogue.places, axis=0, return_inverse=True)
        volumes = np.zeros((len(middles), len(steps) - 1))
        volumes[pixel.ravel(), np.searchsorted(steps[1:-1], catalogue.times)] = catalogue.volumes
        return Quadrature(PointCells.at(middles), steps, process.window.time is None, volumes)

    def points(self, process: Process, catalogue: Catalogue, integrand: Integrand) -> Total:
        """The constant terms of ℓ go into the offset."""
        assert catalogue.counts is not None and catalogue.volumes is not None
        some = catalogue.counts > 0
        counts = catalogue.counts[some]
        sites = Sites.at(process, catalogue.places[some], catalogue.times[some])
        if (unseen := np.isinf(sites.offset)).any():
            self._refuse_unseen(f"{unseen.sum()} bin(s) with events")
        total = sites.total(process.field, counts)
        constant = counts @ np.log(catalogue.volumes[some]) - gammaln(counts + 1).sum()
        return replace(total, offset=total.offset + constant)

    def simulate(
        self,
        process: Process,
        values: Values,
        budget: int,
        rng: np.random.Generator,
        field: Floats | None = None,
    ) -> pd.DataFrame:
        return aggregate(self.bins, process.window, simulate(process, values, budget, rng, field))

    def during(self, window: Window) -> "BinnedCounts":
        """Bins of one length go on from the fitted window's start."""
        bins = self.bins
        if bins.length(self.window):
            longer = altered(window, time=(self.window.period[0], window.period[1]))
            bins = replace(bins, time=bins.edges(longer))
        other = copy(self)
        other.bins = bins
        other.window = window
        return other

    def measure(
        self, process: Process, catalogue: Catalogue, rule: Quadrature, fitted: LogBackground
    ) -> dict[str, float]:
        raster = raster_of(process.mean.given_offset)

        def unaveraged(places: Floats, times: Floats) -> Floats:
            """A raster is summed over each bin, and so adds no error."""
            with np.errstate(invalid="ignore"):
                return fitted(places, times) - (
                    raster(places[:, 0], places[:, 1], times) if raster else 0
                )

        return {BIN_ERROR: bin_error(self.bins, process.window, catalogue, rule, unaveraged)}

    def checks(self, estimates: Estimates) -> Iterator[Check]:
        error = estimates.measures[BIN_ERROR]
        yield Check(
            "bins against intensity",
            error <= 0.05,
            error,
            f"The intensity at a bin's middle differs from its average by about {error:.1%}.",
            "The intensity is read at the middles, which weakens the effects that vary within a "
            "bin. Use smaller bins, give covariates as averages over the bins, or coarsen the "
            "field.",
        )

    def region_totals(self, fitted: Fitted, regions: Iterable[Window]) -> Iterator[RegionTotal]:
        return totals_of_bins(fitted, regions)

    def score(self, scorer: Scorer, given: Any, time: Any, outside: str) -> pd.DataFrame:
        if self.bins.time is None:
            raise InputError(NEEDS_TIMES)
        return LaterCounts(scorer).score(given, time, outside)

    def dots(self, catalogue: Catalogue) -> Booleans:
        return np.zeros(len(catalogue.times), bool)

    def rescaled(self, fitted: Fitted, tiles: int | None) -> Rescaled:
        refuse_tiles(tiles, "the tiles are the bins")
        return RescaledBins(fitted, self.bins.pixel)

    def without(
        self, part: Any, catalogue: Catalogue, out: Booleans, kept: Window
    ) -> tuple[Any, Catalogue]:
        return part, catalogue.without(out)

    def held_out_score(
        self, fitted: Fitted, catalogue: Catalogue, out: Booleans, left: Window, mode: Values
    ) -> float:
        """Σ log E Poisson(n | V λ)."""
        assert catalogue.counts is not None and catalogue.volumes is not None
        rates = intensities(fitted.part, fitted.draws, catalogue.places[out], catalogue.times[out])
        means = rates * catalogue.volumes[out, None]
        counts = catalogue.counts[out, None]
        logs = xlogy(counts, means) - means - gammaln(counts + 1)
        return float((logsumexp(logs, axis=1) - np.log(len(fitted.draws))).sum())

    def describe(self) -> str:
        return "Poisson counts in bins"

    def saved(self) -> Tree:
        bins = self.bins
        time: Any = None
        if bins.time is not None:
            time = bins.length(self.window) or bins.edges(self.window)
        return {"pixel": bins.pixel, "time": time, "column": bins.column, "missing": bins.missing}

    @classmethod
    def restored(
        cls, saved: Tree, window: Window, settings: Mapping[str, Setting]
    ) -> "BinnedCounts":
        options = {name: saved[name] for name in ("pixel", "time", "column", "missing")}
        return cls(Counts(**options), window)
