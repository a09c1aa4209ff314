"""The hazard is the intensity at an instant, whatever else is asked for."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy.special import i0

import lgcp_spde as ls

SEASON = {"c": lambda x, y, t: np.cos(2 * np.pi * t)}


def test_a_season_is_resolved_past_the_windows_end():
    model = ls.Model(ls.Window(None, (0, 20)), "1 + c", covariates=SEASON)
    fit = model.fit(model.simulate({"Intercept": 4.0, "c": 1.5}, 0), "ml")
    level, swing = fit.summary()["mean"]
    for end in 30, 35:
        found = fit.hazard(end)["cumulative_hazard"].iloc[0]
        assert found == pytest.approx((end - 20) * np.exp(level) * i0(swing), rel=0.005)


def test_new_sequences_keep_their_categories_and_their_own_jumps():
    table = pd.DataFrame({"stage": pd.Categorical([1, 2, 3] * 200)})
    onsets = {k: -1.0 if k % 2 else 50.0 for k in range(600)} | {"new": 13.0}
    covariates = {"z": lambda sequence, t: 1.0 * (t > pd.Series(sequence).map(onsets).to_numpy())}
    window = ls.Window(None, (0, 20), sequences=table)
    model = ls.Model(window, "1 + stage + z", covariates=covariates)
    truth = dict(zip(model._part.mean.names, [-2, 0.7, 1.4, 2], strict=True))
    fit = model.fit(model.simulate(truth, 0), "ml")
    level, _, third, jump = fit.summary()["mean"]
    found = fit.hazard(20, after=0, sequences={"sequence": ["new"], "stage": [3]})
    expected = np.exp(level + third) * (13 + 7 * np.exp(jump))
    assert found["cumulative_hazard"].iloc[0] == pytest.approx(expected, rel=0.005)


@pytest.mark.reference
def test_a_scattered_history_does_not_blur_the_mean():
    history = ls.Hawkes(saturation=2.0, beta=2.0, sigma=0.2, eta=0.0, recovery=0.0)
    window = ls.Window(shapely.box(0, 0, 5, 5), (0, 20))
    model = ls.Model(window, "1 + c", covariates=SEASON, history=history)
    fit = model.fit(model.simulate({"Intercept": -1, "c": 1.5, "history.alpha": 0.1}, 0), "ml")
    times, draws = np.array([5, 15.5, 20]), fit.draws(5000)
    rates = 25 * np.exp(draws[["Intercept", "c"]] @ np.array([[1, 1, 1], [1, -1, 1]]))
    np.testing.assert_allclose(fit.hazard(times, after=0)["hazard"], rates.mean(), rtol=0.01)


def test_the_instant_survives_large_times():
    start = 1.7e9
    fit = ls.Model(ls.Window(None, (start, start + 60))).fit(start + np.arange(0.1, 60, 0.2), "ml")
    for lag in -60, -7, 0, 0.05, 3:
        assert fit.hazard(start + 60 + lag)["hazard"].iloc[0] == pytest.approx(5, rel=0.005)


@pytest.mark.parametrize("method", ["ml", "bayes"])
def test_an_additive_hazards_spread_is_that_of_the_draws(method):
    model = ls.Model(ls.Window(None, (0, 600)), history=ls.Hawkes(link="additive", recovery=0.0))
    times = model.simulate({"Intercept": -1.0} | twins.named(alpha=1.2, beta=2.0), 0)["t"]
    fit, lags = model.fit(times.to_numpy(), method), np.array([0.01, 0.5, 1, 2])
    after = times[times.diff(4).idxmin()]
    level, alpha, beta = fit.draws(5000).to_numpy().T[:3, :, None]
    ages = after + lags[:, None] - times[times <= after].to_numpy()[-30:]
    rates = np.exp(level) + alpha * np.exp(-beta[..., None] * ages).sum(axis=-1)
    table = fit.hazard([*after + lags, 5000], after=after)[:-1]
    np.testing.assert_allclose(table["hazard"], rates.mean(axis=0), rtol=0.02)
    np.testing.assert_allclose(table["hazard_sd"], rates.std(axis=0), rtol=0.1)
