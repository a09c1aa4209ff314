"""The contract of an observation."""

import numpy as np
import pytest
import twins
from contracts import instances_of, through_a_file
from extensions import Measurements, PlotEffects, RegionCounts, squares
from kinds import MESH, WINDOW
from surveys import SURVEYS

import lgcp_spde as ls
from lgcp_spde.core.observation import Observation
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.observations.binned import BinnedCounts
from lgcp_spde.observations.events import Events

OBSERVATIONS = {
    "events": Events(),
    "bins": BinnedCounts(ls.Counts(pixel=0.25, time=10), WINDOW),
    "measurements": Measurements(200),
    "regions": RegionCounts(squares(2.0, 2)),
}
FIELDS = {"none": None, "one": ls.Matern(MESH, 3), "sum": [PlotEffects(2.0, 3), ls.AR1(4)]}
TRUTH = twins.FIELD | {"Intercept": -1.0, "x": 0.2, "noise.sd": 0.4, "plots.sigma": 0.5}
TRUTH |= {"temporal.sigma": 0.3, "temporal.theta": 0.1}


def observed(observation, field=None):
    model = ls.Model(WINDOW, "1 + x", field=field)._observed_as(observation)
    return model, {k: TRUTH[k] for k in ("Intercept", "x", *model._part.parameters)}


@pytest.fixture(params=OBSERVATIONS)
def observation(request):
    return OBSERVATIONS[request.param]


def test_every_kind_is_tested():
    """Those that need a table of sites, or a survey, have the contract in test_surveys.py."""
    surveys = {type(model._part.observation) for model, _, _ in SURVEYS.values()}
    assert set(map(type, OBSERVATIONS.values())) | surveys == instances_of(Observation)


@pytest.mark.reference
@pytest.mark.parametrize("bayesian", [True, False])
@pytest.mark.parametrize("field", FIELDS)
def test_the_objectives_gradient_matches_differences(observation, field, bayesian):
    model, truth = observed(observation, FIELDS[field])
    twins.assert_gradient(model, model.simulate(truth, 0), truth, bayesian)


@pytest.mark.reference
def test_its_simulations_follow_its_likelihood(observation):
    """At the truth, the score has a mean of 0, and a variance that is the information."""
    model, truth = observed(observation)
    scores = []
    informations = []
    for seed in range(100):
        problem = twins.problem(model._part, model.simulate(truth, seed))
        likelihood = MarginalLikelihood(problem, problem.integrands, False)
        inverse = np.linalg.inv(problem.transform)
        scores.append(likelihood(truth, inverse @ [-1.0, 0.2]).gradient[:2] @ inverse)
        informations.append(inverse.T @ likelihood.information(truth).matrix[:2, :2] @ inverse)
    white = scores @ np.linalg.cholesky(np.linalg.inv(np.mean(informations, axis=0)))
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=3.5 / 10)
    np.testing.assert_allclose(white.std(axis=0), 1, atol=3.5 / 200**0.5)


def test_it_is_saved_and_restored(observation, tmp_path):
    saved = through_a_file(observation.saved(), tmp_path)
    model, truth = observed(observation)
    other = observed(type(observation).restored(saved, WINDOW, {}))[0]
    table = model.simulate(truth, 0)
    assert other.simulate(truth, 0).equals(table)
    assert other.log_likelihood(table, truth) == model.log_likelihood(table, truth)
