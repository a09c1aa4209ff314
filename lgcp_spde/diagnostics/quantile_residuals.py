"""Residuals for data that are one number in each row.

A value's rank in its own distribution is uniform if the model is right, once ties are broken at
random (Dunn and Smyth, 1996). Its normal score is the residual, whatever the family.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, pdtr, pdtrc

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.points import Sites
from lgcp_spde.likelihoods.discrete import Poisson
from lgcp_spde.likelihoods.family import Family
from lgcp_spde.observations.detection.surveyed import SurveyedEvents
from lgcp_spde.posterior import measured
from lgcp_spde.posterior.draws import Draws
from lgcp_spde.posterior.prediction import point_table
from lgcp_spde.posterior.summary import Posterior

_TINY = 1e-12  # a rank nearer to 1 than this is mostly rounding


class Tables(NamedTuple):
    """A row for each event or measurement, for each tile, and for each of a few periods."""

    events: pd.DataFrame
    tiles: pd.DataFrame
    periods: pd.DataFrame | None


def count_residuals(counts: Floats, expected: Floats, rng: np.random.Generator) -> Floats:
    """Of Poisson counts. Each is found from its nearer tail, so that large ones are not lost."""
    share = rng.random(len(counts))
    lesser = np.maximum(counts - 1, 0)
    below = share * pdtr(counts, expected) + (1 - share) * pdtr(lesser, expected) * (counts > 0)
    at_least = np.where(counts > 0, pdtrc(lesser, expected), 1)
    above = share * pdtrc(counts, expected) + (1 - share) * at_least
    return np.sign(above - below) * ndtri(np.minimum(below, above).clip(1e-300))


class RankedRows(ABC):
    """The rows of a `table`, whose values follow a `family`, under each of some `draws` that share
    their hyperparameters. Each row is its own tile."""

    cells = None
    owners = None

    def __init__(self, table: pd.DataFrame, family: Family, draws: Draws) -> None:
        self._table = table
        self._family = family
        self._values = draws.one(0)[0]

    @abstractmethod
    def _predictor(self, number: int) -> Floats: ...

    def _ranks(self, number: int, rng: np.random.Generator) -> Floats:
        low, high = self._family.ranks(self._predictor(number), self._values)
        return (low + (high - low) * rng.random(len(low))).clip(_TINY, 1 - _TINY)

    def gaps(self, number: int, rng: np.random.Generator) -> Floats:
        """The ranks, on the scale of a unit exponential."""
        return -np.log1p(-self._ranks(number, rng))[self._family.weights > 0]

    def tables(self, number: int, rng: np.random.Generator) -> Tables:
        family = self._family
        ranks = self._ranks(number, rng)
        expected = family.expected(self._predictor(number))
        table = self._table.assign(observed=family.y, expected=expected, residual=ndtri(ranks))
        table = table.assign(gap=-np.log1p(-ranks))[family.weights > 0]
        return Tables(table, table.drop(columns="gap"), None)


class RankedMeasurements(RankedRows):
    def __init__(self, posterior: Posterior, draws: Draws) -> None:
        problem = posterior.problem
        catalogue = problem.catalogue
        observation = measured.measured_by(problem.spec)
        assert observation and isinstance(problem.points, Sites)
        table = point_table(problem.spec.window, catalogue.places, catalogue.times, catalogue.rows)
        super().__init__(table, observation.family(catalogue), draws)
        self._etas = list(measured.predictors(problem.spec, problem.points, draws, len(draws)))

    def _predictor(self, number: int) -> Floats:
        return self._etas[number]


class RankedUnits(RankedRows):
    """The count in each unit of a survey is Poisson. Units that lie on each other are one."""

    def __init__(self, posterior: Posterior, draws: Draws) -> None:
        spec = posterior.problem.spec
        observation = spec.observation
        assert isinstance(observation, SurveyedEvents)
        self._draws = draws
        self._integrand = posterior.best.integrand
        self._weights = self._integrand.weights * observation.share(draws.one(0)[0])
        places = self._integrand.places
        nearest = observation.effort.nearest(places)[0]
        units, firsts, self._units = np.unique(nearest, return_index=True, return_inverse=True)
        seen = observation.effort.nearest(posterior.problem.catalogue.places)[0]
        counts = np.bincount(np.searchsorted(units, seen).clip(0, len(units) - 1), None, len(units))
        table = point_table(spec.window, places[firsts], firsts * 0.0, pd.Index(units, name="unit"))
        ones = np.ones(len(units))
        super().__init__(table, Poisson(counts + 0.0, ones, ones), draws)

    def _predictor(self, number: int) -> Floats:
        draw = self._draws.coefficients[number], self._draws.field[:, number]
        masses = (self._weights * np.exp(self._integrand.log_rate(*draw))).ravel()
        return np.log(np.bincount(self._units, masses) + 1e-300)
