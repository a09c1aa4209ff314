"""The residuals' spread, and the steadiness, level and power of their test."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import lgcp_spde as ls
from lgcp_spde.core.draws import Draws
from lgcp_spde.diagnostics.residuals import _distance
from lgcp_spde.posterior.draws import draw_at_maximum
from lgcp_spde.predictive.ranks import count_residuals
from lgcp_spde.predictive.rescaling import RescaledEvents

PLANE = ls.Window(shapely.box(0, 0, 6, 6))
MESH = ls.build_mesh(PLANE, 0.8)
FIELD = {"field.sigma": 1.0, "field.range": 2.5}


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_measurements_have_unit_sd_even_if_the_noise_is_barely_known(family):
    sites = pd.DataFrame(np.random.default_rng(0).random((90, 2)) * 6, columns=["x", "y"])
    model = ls.Model(PLANE, field=ls.Matern(MESH), response=ls.Response("v", family))
    fit = model.fit(model.simulate(FIELD | {"Intercept": 1.0, "response.sd": 0.03}, 0, sites=sites))
    for seed in range(3):
        assert fit.residuals(seed=seed)["residual"].std() == pytest.approx(1, abs=3 / 180**0.5)


def test_tiles_have_unit_sd_even_if_they_expect_few_events():
    model = ls.Model(PLANE, "1 + x")
    fit = model.fit(model.simulate({"Intercept": 4.0, "x": -1.5}, 0))
    assert fit.residuals(tiles=120)["residual"].std() == pytest.approx(1, abs=3 / 240**0.5)


@pytest.mark.parametrize("mean", [0.01, 1.0, 3000.0])
def test_count_residuals_are_standard_normal(mean):
    rng = np.random.default_rng(0)
    residuals = count_residuals(rng.poisson(mean, 5000), np.full(5000, mean), rng)
    assert stats.kstest(residuals, "norm").pvalue > 0.001


def test_a_count_far_in_either_tail_keeps_its_size():
    counts = np.array([8000.0, 12_000.0])
    residuals = count_residuals(counts, np.full(2, 1e4), np.random.default_rng(0))
    deviances = 2 * (counts * np.log(counts / 1e4) - counts + 1e4)
    np.testing.assert_allclose(residuals, [-1, 1] * np.sqrt(deviances), rtol=0.002)


def test_the_p_value_is_steady_and_tells_a_right_model_from_a_wrong_one():
    model = ls.Model(PLANE, field=ls.Matern(MESH))
    events = model.simulate(FIELD | {"Intercept": 3.0}, 0)
    right, wrong = (
        [fit.test_residuals(seed=seed)["p_value"].item() for seed in range(4)]
        for fit in (model.fit(events, "eb"), ls.Model(PLANE).fit(events))
    )
    assert np.ptp(right) < 0.15 < min(right)  # those of single draws would spread from 0 to 1
    assert max(wrong) < 0.01


def test_the_distance_is_kolmogorovs_but_for_the_mixing_that_is_allowed():
    rng = np.random.default_rng(0)
    # An event falls where the rate is high, so the gamma's shape is 1 more than 1 / variance.
    gaps = rng.exponential(size=50_000) / rng.gamma(1 + 1 / 0.2, 0.2, 50_000)
    assert _distance(gaps, 0.0) == pytest.approx(stats.kstest(gaps, "expon").statistic)
    assert _distance(gaps, 0.2) < 1.63 / 50_000**0.5 < _distance(gaps, 0.1)


@pytest.mark.parametrize("outline", [PLANE.outline, None])
@pytest.mark.parametrize("link", ["log", "additive"])
def test_a_later_draw_has_the_gaps_that_it_would_have_as_the_first(outline, link):
    window = ls.Window(outline, (0, 40))
    shape = {"sigma": 0.3, "eta": 0.0} if outline else {}
    history = ls.Hawkes(
        alpha=-0.2 if link == "log" else 0.2, beta=1.0, link=link, recovery=0.0, **shape
    )
    field = ls.AR1(12, sigma=0.5, theta=0.2)
    model = ls.Model(window, field=field, history=history)
    posterior = model.fit(model.simulate({"Intercept": -2.5 if outline else 0}, 0), "eb")._posterior
    rng = np.random.default_rng(0)
    draws = draw_at_maximum(posterior, 2, rng)
    swapped = draws.coefficients[::-1], draws.field[:, ::-1], draws.groups
    direct = RescaledEvents(posterior.with_draws(Draws(draws.values, draws.matched, *swapped)), 2)
    by_ratio = RescaledEvents(posterior.with_draws(draws), 2)
    errors = np.abs(np.log(by_ratio.gaps(1, rng) / direct.gaps(0, rng)))
    between_draws = np.abs(np.log(by_ratio.gaps(0, rng) / direct.gaps(0, rng)))
    assert errors.mean() < 0.3 * between_draws.mean()
