"""The short cuts that are taken for an effect with a hundred coefficients."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.inference.laplace.information import _taken_up


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6))
def test_only_the_directions_that_a_field_can_mimic_are_solved_for(seed):
    rng = np.random.default_rng(seed)
    inverse = rng.uniform(0.5, 2, 200)  # of a diagonal H
    rough = inverse * rng.uniform(0.7, 1.3, 200)
    solved = []

    def solve(right, *_):
        solved.append(len(right))
        return right * inverse

    factor = SimpleNamespace(precondition=lambda right: right * rough, solve=solve)
    changes = rng.normal(size=(43, 2)) @ rng.normal(size=(2, 200)) + rng.normal(0, 0.01, (43, 200))
    many = np.arange(43) >= 3
    exact = changes * inverse @ changes.T
    left = 10 * np.eye(40)
    fixed = exact[3:, 3:] + left
    moves, taken = _taken_up(factor, changes, many, fixed)
    assert solved == [5]
    np.testing.assert_allclose(fixed - taken[3:, 3:], left, atol=0.01)
    np.testing.assert_allclose(taken[:3], exact[:3], atol=1e-8)
    np.testing.assert_allclose(moves, changes * inverse, atol=0.03)


def test_the_priors_curvature_is_that_of_a_step_in_each_entry():
    times = np.random.default_rng(0).uniform(0, 100, 200)
    model = ls.Model(ls.Window(None, (0, 100)), history=ls.Hawkes(shape="free"))
    coordinates = model.fit(pd.DataFrame({"t": times}), "eb")._result.best.coordinates
    z = np.random.default_rng(1).normal(0, 0.2, len(coordinates.names))
    slope = coordinates.prior_gradient
    dense = np.array([slope(z - step) - slope(z + step) for step in 1e-5 * np.eye(len(z))]) / 2e-5
    assert np.abs(dense[0, 1:]).max() > 0.1
    np.testing.assert_allclose(coordinates.prior_information(z), dense, atol=1e-3, rtol=1e-3)
