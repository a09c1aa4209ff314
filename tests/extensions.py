"""Four kinds of term that the package lacks, written without any change to it.

They are the worked examples of docs/architecture.md. Each contract test runs over them as
well as over the package's own, and test_extensions.py fits them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.special import gammaln

import lgcp_spde as ls
from lgcp_spde.components import Component, Parameter, SparsePrecision
from lgcp_spde.core.block import Block, Derivatives, Likelihood
from lgcp_spde.core.fields.field import FieldPrecision
from lgcp_spde.core.observation import Observation
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.columns import coordinates
from lgcp_spde.history.shapes import Decay
from lgcp_spde.parameters.hyperparameters import log_limits
from lgcp_spde.simulation.embedding import simulate

# A component.


class PlotEffects(Component):
    """An independent normal effect for each square plot, in a grid of `across` by `across`."""

    name = "plots"

    def __init__(self, side, across):
        self.side = side
        self.across = across
        self.shape = across**2, 1
        sigma = Parameter("plots.sigma", ls.PCSigma(2, 0.05), limits=log_limits(1e-4, 100))
        self.parameters = (sigma,)

    def precision(self):
        def matrix(values):
            return sparse.identity(self.size) / values["plots.sigma"] ** 2

        return SparsePrecision(self.parameters, matrix)

    def projector(self, places, times):
        column, row = (places // self.side).clip(0, self.across - 1).astype(int).T
        return sparse.identity(self.size, format="csr")[column * self.across + row]

    def derived(self, values):
        return {"plots.variance": values["plots.sigma"] ** 2}

    def saved(self):
        return {"side": self.side, "across": self.across}

    @classmethod
    def restored(cls, saved, window, settings):
        return cls(saved["side"], saved["across"])


# A likelihood at points.


@dataclass
class Normal(Likelihood):
    measured: np.ndarray

    def derivatives(self, eta, values):
        sd = values["noise.sd"]
        residual = (self.measured - eta) / sd
        value = -(residual**2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
        return Derivatives(value, residual / sd, 0 * eta - sd**-2, 0 * eta)


class Measurements(Observation):
    """The column `v` is the predictor plus normal noise. A simulation has so many `sites`."""

    fixed_rule = True
    parameters = (Parameter("noise.sd", ls.LogNormal(1, 2), limits=log_limits(1e-4, 1e4)),)

    def __init__(self, sites):
        self.sites = sites

    def read(self, process, table, outside, rng):
        places, times, rows = coordinates(table, process.window.time is not None)
        return Catalogue(places, times, rows, responses=table["v"].to_numpy(float))

    def blocks(self, catalogue, points, integrand):
        return [Block(points, Normal(catalogue.responses))]

    def level(self, catalogue, points, integrand):
        return catalogue.responses.mean()

    def simulate(self, process, values, budget, rng):
        places = process.cells.place(rng.random((self.sites, 3)))
        times = rng.uniform(*process.window.period, self.sites)
        field = FieldPrecision(process.field).draw(values, rng)
        coefficients = [values[name] for name in process.mean.names]
        eta = process.log_background(coefficients, field, places, times)
        table = pd.DataFrame(places, columns=["x", "y"])
        return table.assign(t=times, v=rng.normal(eta, values["noise.sd"]))

    def saved(self):
        return {"sites": self.sites}

    @classmethod
    def restored(cls, saved, window, settings):
        return cls(saved["sites"])


# A likelihood of sums.


@dataclass
class PoissonCount(Likelihood):
    counts: np.ndarray

    def derivatives(self, eta, values):
        expected = np.exp(eta)
        value = self.counts * eta - expected - gammaln(self.counts + 1)
        return Derivatives(value, self.counts - expected, -expected, -expected)


class RegionCounts(Observation):
    """Row k of the table has the `count` of events in region k, over the whole period."""

    summed = True

    def __init__(self, regions):
        self.regions = np.array(regions)
        shapely.prepare(self.regions)

    def _holding(self, places):
        """(region, place): whether the one holds the other."""
        return shapely.contains_xy(self.regions[:, None], *places.T)

    def _middles(self):
        return shapely.get_coordinates(shapely.centroid(self.regions))

    def read(self, process, table, outside, rng):
        times = np.full(len(table), np.mean(process.window.period))
        return Catalogue(self._middles(), times, table.index, counts=table["count"].to_numpy(float))

    def blocks(self, catalogue, points, integrand):
        inside = sparse.csr_matrix(self._holding(integrand.places))
        at_all_times = sparse.kron(inside, np.ones((1, len(integrand.times))), format="csr")
        sums = at_all_times @ sparse.diags(integrand.weights.ravel())
        return [Block(integrand, PoissonCount(catalogue.counts), sums)]

    def simulate(self, process, values, budget, rng):
        events = simulate(process, values, budget, rng)
        table = pd.DataFrame(self._middles(), columns=["x", "y"])
        return table.assign(t=0.0, count=self._holding(events[:, :2]).sum(axis=1))

    def saved(self):
        return {"regions": shapely.to_wkt(self.regions, rounding_precision=-1).tolist()}

    @classmethod
    def restored(cls, saved, window, settings):
        return cls(shapely.from_wkt(saved["regions"]))


# A decay.


@dataclass(frozen=True)
class TwoScales(Decay):
    """(exp(-β lag) + slow exp(-β lag / 10)) / (1 + slow). After the recovery time it has the same
    form, with a larger `slow`."""

    name = "two scales"
    slow: float

    @classmethod
    def parameters(cls, duration, bursty):
        limits = log_limits(1e-2 / duration, 1e9 / duration)
        return [
            Parameter("history.beta", ls.LogNormal(100 / duration, 3), limits=limits),
            Parameter("history.slow", ls.LogNormal(0.1, 1.5), limits=log_limits(1e-4, 1e4)),
        ]

    @classmethod
    def at(cls, values):
        wait = values["history.beta"] * values["history.recovery"]
        return cls(values["history.beta"], values["history.slow"] * np.exp(0.9 * wait))

    @classmethod
    def log_fall(cls, values):
        at_first = cls(values["history.beta"], values["history.slow"])
        return -np.log(at_first.value(values["history.recovery"]))

    def value(self, age):
        clock = self.rate * age
        return (np.exp(-clock) + self.slow * np.exp(-clock / 10)) / (1 + self.slow)

    def integral(self, young, old):
        def beyond(age):
            return np.exp(-self.rate * age) + 10 * self.slow * np.exp(-self.rate * age / 10)

        return (beyond(young) - beyond(old)) / (self.rate * (1 + self.slow))


def squares(side, across):
    corners = side * np.indices((across, across)).reshape(2, -1)
    return shapely.box(*corners, *(corners + side))
