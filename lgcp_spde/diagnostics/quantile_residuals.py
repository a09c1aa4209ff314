"""Residuals for data that are one number in each row, under one draw from the posterior.

A value's rank in its own distribution is uniform if the model is right, once ties are broken at
random (Dunn and Smyth, 1996). Its normal score is the residual, whatever the family.
"""

import zlib

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.points import Sites
from lgcp_spde.likelihoods.discrete import Poisson
from lgcp_spde.likelihoods.family import Family
from lgcp_spde.observations.detection.surveyed import SurveyedEvents
from lgcp_spde.posterior import measured
from lgcp_spde.posterior.draws import Draws
from lgcp_spde.posterior.prediction import point_table
from lgcp_spde.posterior.summary import Posterior

_TINY = 1e-12


def quantile_residuals(
    posterior: Posterior, draws: Draws, rng: np.random.Generator
) -> pd.DataFrame:
    """A row for each measurement, or for each unit of a survey. `gap` is the rank on the scale of
    a unit exponential."""
    problem = posterior.problem
    spec = problem.spec
    values = draws.one(0)[0]
    if observation := measured.measured_by(spec):
        assert isinstance(problem.points, Sites)
        catalogue = problem.catalogue
        family = observation.family(catalogue)
        eta = next(measured.predictors(spec, problem.points, draws, 1))
        table = point_table(spec.window, catalogue.places, catalogue.times, catalogue.rows)
    else:
        table, family, eta = _of_survey(posterior, draws, values)
    low, high = family.ranks(eta, values)
    # Ties are most of the test for presences and sparse counts. Were they broken alike for all
    # data, the default seed's own luck would pass or fail them all.
    own = np.random.default_rng([int(rng.integers(2**32)), zlib.crc32(family.y.tobytes())])
    ranks = (low + (high - low) * own.random(len(eta))).clip(_TINY, 1 - _TINY)
    table = table.assign(observed=family.y, expected=family.expected(eta), residual=ndtri(ranks))
    return table.assign(gap=-np.log1p(-ranks))[family.weights > 0]


def _of_survey(
    posterior: Posterior, draws: Draws, values: Values
) -> tuple[pd.DataFrame, Family, Floats]:
    """The count of each unit is Poisson. Units that lie on each other are taken together."""
    spec = posterior.problem.spec
    observation = spec.observation
    assert isinstance(observation, SurveyedEvents)
    integrand = posterior.best.integrand
    rates = np.exp(integrand.log_rate(draws.coefficients[0], draws.field[:, 0]))
    masses = (integrand.weights * rates).ravel() * observation.share(values)
    owners = observation.effort.nearest(integrand.places)[0]
    units, firsts, owners = np.unique(owners, return_index=True, return_inverse=True)
    seen = observation.effort.nearest(posterior.problem.catalogue.places)[0]
    counts = np.bincount(np.searchsorted(units, seen).clip(0, len(units) - 1), None, len(units))
    table = point_table(
        spec.window, integrand.places[firsts], firsts * 0.0, pd.Index(units, name="unit")
    )
    ones = np.ones(len(units))
    return table, Poisson(counts + 0.0, ones, ones), np.log(np.bincount(owners, masses) + 1e-300)
