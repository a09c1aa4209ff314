"""Means that are steep, brief or empty in part, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.optimize import brentq
from scipy.special import i0, i1

import lgcp_spde as ls

SQUARE = ls.Window(shapely.box(0, 0, 10, 10))


def along_x(x):
    return pd.DataFrame({"x": x, "y": np.random.default_rng(1).uniform(0, 10, len(x))})


@pytest.mark.reference
@pytest.mark.parametrize(("method", "scale"), [("bayes", 0.1), ("ml", 0.02)])
def test_events_that_hug_an_edge_have_the_exponential_rate(method, scale):
    x = np.random.default_rng(0).exponential(scale, 2000)
    fit = ls.Model(SQUARE, "1 + x").fit(along_x(x), method)
    row = fit.summary().loc["x"]
    assert row["sd"] == pytest.approx(1 / x.mean() / 2000**0.5, rel=0.03)
    assert abs(row["mean"] + 1 / x.mean()) < 0.15 * row["sd"]
    assert fit.checks()["passed"].all()
    assert fit.expected_count()["mean"].item() == pytest.approx(2000, rel=0.005)


@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_a_point_source_has_the_normal_variance(method):
    places = np.random.default_rng(0).normal([3.3, 6.1], 0.05, (3000, 2))
    model = ls.Model(SQUARE, "1 + I((x - 3.3)**2 + (y - 6.1)**2)")
    row = model.fit(places, method).summary().iloc[1]
    right = -1 / ((places - [3.3, 6.1]) ** 2).sum(axis=1).mean()
    assert row["sd"] == pytest.approx(-right / 3000**0.5, rel=0.03)
    assert abs(row["mean"] - right) < 0.15 * row["sd"]


def test_the_prior_does_not_shrink_a_steep_trend_in_counts():
    counts = np.random.default_rng(0).poisson(3000 * np.exp(-2.5 * np.arange(100)))
    model = ls.Model(ls.Window(None, (0, 100)), "1 + t", counts=ls.Counts(time=1))
    row = model.fit(pd.DataFrame({"t": np.arange(100) + 0.5, "count": counts})).summary().loc["t"]
    mean = counts @ np.arange(100) / counts.sum()
    assert abs(row["mean"] - brentq(lambda b: 1 / np.expm1(-b) - mean, -9, -1)) < 0.1 * row["sd"]


@pytest.mark.parametrize("steps", [True, False])
def test_a_brief_burst_of_effort_is_in_the_fit_the_total_and_the_score(steps):
    times = [0, 300, 300.01, 300.02, 1300, 1300.01, 1300.02, 1500]
    effort = ls.TimeSeries(times, np.log([1, 1, 9000, 1, 1, 9000, 1, 1]), steps=steps)
    burst = 0.01 * 8999 if steps else 0.02 * (8999 / np.log(9000) - 1)
    t = np.random.default_rng(0).uniform(0, 1500, 1500)
    fit = ls.Model(ls.Window(None, (0, 1000)), offset=effort).fit(t[t < 1000], "ml")
    rate = (t < 1000).sum() / (1000 + burst)
    assert np.exp(fit.summary().at["Intercept", "mode"]) == pytest.approx(rate, rel=0.1 / 1000**0.5)
    total = fit.expected_count(time=(299, 301))["mean"].item()
    assert total == pytest.approx(rate * (2 + burst), rel=0.02)
    right = np.sum(np.log(rate) + effort(0 * t, 0 * t, t)[t > 1000]) - rate * (500 + burst)
    assert fit.score(t, time=(1000, 1500))["total"].item() == pytest.approx(right, abs=0.2)


@pytest.mark.parametrize(("method", "shore"), [("bayes", 0.1), ("bayes", 5.0), ("ml", 0.1)])
def test_empty_categories_are_named_and_add_nothing_to_the_total(method, shore):
    strips = shapely.box([0, shore, 9], 0, [shore, 9, 10], 10)
    habitat = ls.Regions(strips, ["lake", "wood", "rock"])
    model = ls.Model(SQUARE, "1 + habitat", covariates={"habitat": habitat})
    fit = model.fit(along_x(np.random.default_rng(0).uniform(shore, 9, 400)), method)
    totals = fit.expected_count({"all": SQUARE.outline, "lake": strips[0]})
    assert totals.at["all", "mean"] == pytest.approx(400, abs=3)
    assert totals.at["all", "sd"] == pytest.approx(20, rel=0.1)
    assert totals.at["lake", "q975"] < 3.7  # the upper limit of a Poisson mean, from no events
    finding = fit.checks().set_index("check").at["empty category", "finding"]
    assert "'lake'" in finding and "'rock'" in finding and "wood" not in finding


@pytest.mark.parametrize("days", [40, 700, 3000])
def test_a_fast_cycle_has_the_von_mises_concentration(days):
    rng = np.random.default_rng(0)
    t = rng.integers(days, size=6000) + rng.vonmises(0, 1.5, 6000) / (2 * np.pi) % 1
    cycle = {"cycle": lambda t: np.cos(2 * np.pi * t)}
    fit = ls.Model(ls.Window(None, (0, days)), "1 + cycle", covariates=cycle).fit(t, "ml")
    right = brentq(lambda k: i1(k) / i0(k) - np.cos(2 * np.pi * t).mean(), 0.1, 9)
    row = fit.summary().loc["cycle"]
    assert abs(row["mean"] - right) < 0.15 * row["sd"] and fit.checks()["passed"].all()
