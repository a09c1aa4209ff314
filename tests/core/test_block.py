"""The contract of a likelihood."""

import numpy as np
import pytest
from contracts import central_difference, instances_of
from extensions import Normal, PoissonCount
from hypothesis import given
from hypothesis import strategies as st

from lgcp_spde.core.block import Likelihood, Shifted
from lgcp_spde.history.free.integral import FreeCompensator
from lgcp_spde.likelihoods.poisson import Compensator, LogIntensity
from lgcp_spde.likelihoods.superposition import Superposition
from lgcp_spde.observations.measured.response import FAMILIES

DATA = np.array([0.5, 2.0, 7.0])
VALUES = {"noise.sd": 0.7}
VALUES |= {"response.sd": 0.6, "response.size": 3.0, "response.shape": 2.0}
VALUES |= {"response.phi": 1.5, "response.power": 1.4}
MAKERS = [lambda data: LogIntensity(), Compensator, Superposition, Normal, PoissonCount]
MAKERS += [lambda data: Shifted(Compensator(data), lambda values: -values["noise.sd"], VALUES)]
MAKERS += [
    lambda data, family=family, known=known: family(np.ceil(data), data, np.full(3, known))
    for name, links in FAMILIES.items()
    for known in [9.0 if name == "binomial" else 0.4]
    for family in links.values()
]
predictors = st.lists(st.floats(-4, 4), min_size=3, max_size=3).map(np.array)


def test_every_kind_is_tested():
    """That of a free kernel is a `Compensator`, whose gradient test_effect.py checks."""
    assert {type(make(DATA)) for make in MAKERS} | {FreeCompensator} == instances_of(Likelihood)


@pytest.mark.parametrize("make", MAKERS)
@given(eta=predictors)
def test_each_derivative_is_that_of_the_one_before(make, eta):
    likelihood = make(DATA)
    given = eta.copy()
    found = likelihood.derivatives(given, VALUES)
    changes = central_difference(lambda step: likelihood.derivatives(eta + step, VALUES))
    np.testing.assert_allclose(found[1:], changes[:-1], rtol=1e-6, atol=1e-8)
    np.testing.assert_array_equal(given, eta)
    assert (found.second <= 0).all() or not likelihood.concave
    assert likelihood.linear == (not found.second.any())


@pytest.mark.parametrize("make", [Compensator, Superposition])
@given(eta=predictors)
def test_the_derivatives_in_its_input_match_differences(make, eta):
    changes = central_difference(lambda step: make(DATA + step).derivatives(eta, VALUES))
    np.testing.assert_allclose(make(DATA).by_input(eta)[:3], changes[:3], rtol=1e-6, atol=1e-8)
