"""The few anchors from which summaries are drawn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.posterior.design_points import pruned
from lgcp_spde.posterior.draws import draw
from lgcp_spde.predictive.totals import on_rule, totals


@given(st.integers(0, 10**6), st.integers(0, 3))
def test_pruning_keeps_the_moments_with_no_more_points_than_those(seed, fields):
    rng = np.random.default_rng(seed)
    points = rng.gamma(3, size=(80, 5)) * [0.05, 0.05, 0.05, 0.01, 1.0]
    weights = rng.dirichlet(np.ones(80))
    few = pruned(points, weights, np.arange(5) < fields)
    assert few.min() >= 0 and few.sum() == pytest.approx(1)
    assert np.count_nonzero(few) <= 3 + fields + fields * (fields + 1) // 2
    for kept in points[:, :fields], points[:, 4:]:
        np.testing.assert_allclose(few @ kept, weights @ kept, atol=1e-6)
        np.testing.assert_allclose(kept.T * few @ kept, kept.T * weights @ kept, atol=1e-5)


def test_totals_in_blocks_are_those_of_each_draw_alone(full_fit):
    posterior = full_fit._posterior
    draws = draw(posterior, 30, np.random.default_rng(0), few_points=True)
    integrand = posterior.integrand
    alone = {row: expected.sum() for row, expected in on_rule(draws, integrand)}
    found = totals(draws, integrand, full_fit.window)
    np.testing.assert_allclose(found, [alone[row] for row in range(30)], rtol=1e-5)


def test_the_total_from_few_anchors_is_the_count_with_its_poisson_error(full_fit):
    """Under a flat prior on the intercept, the total of a Cox process is Gamma(count, 1)."""
    total = full_fit.expected_count().iloc[0]
    assert len(full_fit._draws.groups) < len(full_fit._posterior.whole.best.posterior.points) / 2
    assert abs(total["mean"] - total["observed"]) < 0.2 * total["sd"]
    assert total["sd"] == pytest.approx(total["observed"] ** 0.5, rel=0.1)


@pytest.mark.reference
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("mean", ["1", "1 + x"])
def test_a_total_leaves_out_where_the_exposure_is_zero(square, coarse, full_events, mean):
    def after_five(x, y, t):
        return np.where(t > 5, 0, -np.inf)

    events = full_events[full_events["t"] > 5]
    model = ls.Model(square, mean, offset=after_five, field=ls.Matern(coarse, 3))
    total = model.fit(events).expected_count().iloc[0]
    assert abs(total["mean"] - len(events)) < 0.2 * total["sd"]
    assert total["sd"] == pytest.approx(len(events) ** 0.5, rel=0.1)
