import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy.stats import poisson

import lgcp_spde as ls

BINS = ls.Counts(pixel=0.5, time=2.5)
TRUTH = {"Intercept": 1.0, "x": 0.2, "t": -0.1}


@pytest.fixture(scope="module")
def table(square):
    return ls.Model(square, "1 + x + t", counts=BINS).simulate(TRUTH, 0)


def test_counts_match_a_poisson_glm(square, table):
    api = pytest.importorskip("statsmodels.formula.api")
    model = ls.Model(square, "1 + x + t", offset=lambda x, y, t: y / 9, counts=BINS)
    fit = model.fit(table.assign(t=table["t"] - 1.25).sample(frac=1, random_state=0), "ml")
    glm = api.poisson("count ~ x + t", table, offset=table["y"] / 9 + np.log(0.625)).fit(disp=0)
    np.testing.assert_allclose(fit.summary()["mean"], glm.params, atol=1e-4)
    np.testing.assert_allclose(fit.summary()["sd"], glm.bse, rtol=2e-3)
    assert fit.log_marginal_likelihood == pytest.approx(glm.llf)


def test_bins_are_cut_to_the_window_and_its_gaps():
    window = ls.Window(shapely.Point(0, 0).buffer(2), (0, 10), gaps=[(1, 2), (5, 7.5)])
    model = ls.Model(window, counts=ls.Counts(pixel=(0.7, 0.9), time=[-1, 5, 7.5, 12]))
    table = model.simulate({"Intercept": 2.0}, 0)
    fit = model.fit(table, "ml")
    rate = np.exp(fit.summary().loc["Intercept", "mean"])
    assert rate == pytest.approx(table["count"].sum() / window.volume, rel=1e-4)
    assert (
        sorted(set(table["t"])) == [2.5, 8.75] and fit.test_residuals()["p_value"].iloc[0] > 0.001
    )


def test_a_missing_row_means_what_the_user_says(square, table):
    some = table.query("count > 0")
    with pytest.raises(ls.InputError, match="missing='zero'"):
        ls.Model(square, counts=BINS).fit(some)
    for missing, rows in ("zero", len(table)), ("unobserved", len(some)):
        model = ls.Model(square, counts=ls.Counts(pixel=0.5, time=2.5, missing=missing))
        rate = np.exp(model.fit(some, "ml").summary().loc["Intercept", "mean"])
        assert rate == pytest.approx(some["count"].sum() / (0.625 * rows), rel=1e-4)


def test_a_field_is_recovered_from_counts_as_from_the_events(tmp_path):
    window = ls.Window(shapely.box(0, 0, 8, 8), (0, 20))
    terms = {"mean": "1 + x", "field": ls.Matern(ls.build_mesh(window, 1.2), 3)}
    truth = twins.FIELD | {"Intercept": 0.0, "x": 0.1, "field.range": 4.0, "field.theta": 0.03}
    exact, binned = (
        ls.Model(window, **terms),
        ls.Model(window, **terms, counts=ls.Counts(pixel=0.25, time=1)),
    )
    fit, other = (model.fit(model.simulate(truth, 0), "eb") for model in (binned, exact))
    twins.assert_recovered(fit, truth, [1.4, 0.3, 0.4, 5, 0.25])
    assert ((fit.summary() - other.summary())["mean"].abs() < 0.3 * other.summary()["sd"]).all()
    assert twins.check(fit, "bins against intensity")["passed"]
    half = twins.assert_reloads(fit, tmp_path).expected_count(shapely.box(0, 0, 4, 8)).iloc[0]
    assert abs(half["mean"] - half["observed"]) < half["sd"]


def test_bins_too_wide_for_a_covariate_are_flagged(square):
    model = ls.Model(square, "1 + x", counts=ls.Counts(pixel=2.0))
    fit = model.fit(model.simulate({"Intercept": 0, "x": 1.0}, 0))
    assert not twins.check(fit, "bins against intensity")["passed"]


def test_weekly_counts_by_date_are_scored_as_poisson():
    weeks = pd.date_range("2024-01-01", periods=30, freq="7D", tz="UTC")
    table = pd.DataFrame({"t": weeks, "count": np.random.default_rng(0).poisson(9, 30)})
    fit = ls.Model(ls.Window(None, (weeks[0], weeks[20])), counts=ls.Counts(time="7D")).fit(
        table, "ml", outside="drop"
    )
    expected = poisson.logpmf(table["count"][20:], table["count"][:20].mean()).sum()
    assert fit.score(table)["total"].iloc[0] == pytest.approx(expected, abs=1e-3)


def test_bad_counts_are_refused(square, table):
    model = ls.Model(square, counts=BINS)
    for attempt, message in (
        (lambda: model.fit(table.assign(count=table["count"] / 2)), "not whole"),
        (lambda: model.fit(pd.concat([table, table[:1]])), "earlier row"),
        (lambda: model.fit(table.assign(x=table["x"] * 1.1)), "whole number of pixels"),
        (lambda: model.fit(table.assign(t=table["t"] + 1.25)), "not its end"),
        (lambda: ls.Model(square, counts=ls.Counts(time=1)), "pixel"),
        (lambda: ls.Model(square, counts=BINS, history=ls.Hawkes(recovery=0.0)), "t_low"),
    ):
        with pytest.raises(ls.InputError, match=message):
            attempt()


def test_a_score_cannot_end_within_a_bin():
    table = pd.DataFrame({"t": np.arange(0, 140, 7), "count": 9})
    fit = ls.Model(ls.Window(None, (0, 70)), counts=ls.Counts(time=7)).fit(table[:10])
    with pytest.raises(ls.InputError, match="edge of a bin"):
        fit.score(table, time=(70, 100))


def test_a_bin_that_is_observed_in_part_is_checked_on_that_part():
    window = ls.Window(None, (0, 20), gaps=[(0, 8), (12, 20)])
    model = ls.Model(window, offset=lambda t: -0.1 * t, counts=ls.Counts(time=10))
    fit = model.fit(pd.DataFrame({"t": [9, 11], "count": 500}))
    gaps = np.exp([-0.4, 0.4]) * np.sinh(0.1) / 0.1 - 1
    found = twins.check(fit, "bins against intensity")["value"]
    assert found == pytest.approx(np.sqrt(np.mean(gaps**2)), rel=1e-3)
