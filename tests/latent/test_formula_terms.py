"""Smooths and random effects, and the effect of each term."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm, poisson

import lgcp_spde as ls
from lgcp_spde.latent.formula.splines import Splines
from lgcp_spde.latent.formula.syntax import split_formula

PLANE = ls.Window(shapely.box(0, 0, 10, 10))
LINE = ls.Window(None, (0, 100))
HALVES = ls.Regions([shapely.box(0, 0, 10, 5), shapely.box(0, 5, 10, 10)], ["south", "north"])
# mgcv 1.8-41, for the counts below: gam(count ~ s(x, k = 20) + s(t, bs = "cc", k = 21), poisson,
# method = "REML", knots = list(t = c(0, 12))). Each row is a term's fit, and then its sd.
MGCV = {
    "s(x)": [
        [-0.185, 0.339, 0.376, -0.324, -0.832, -0.63, -0.28, 0.319, 0.662, 0.454, 0.02],
        [0.11, 0.07, 0.069, 0.084, 0.097, 0.092, 0.083, 0.07, 0.063, 0.068, 0.101],
    ],
    "s(t)": [
        [0.585, 0.596, 0.227, -0.291, -0.605, -0.524, -0.334, -0.117, -0.089, 0.022, 0.164],
        [0.058, 0.058, 0.062, 0.073, 0.078, 0.078, 0.074, 0.069, 0.07, 0.066, 0.064],
    ],
}


def drawn(window, log_rate, seed=0):
    return ls.Model(window, offset=log_rate).simulate({"Intercept": 0}, seed)


def assert_follows(table, truth, widest):
    assert (np.abs(table["mean"] - truth) < 3.5 * table["sd"]).all()
    assert table["sd"].max() < widest


def test_smooths_agree_with_mgcv():
    x, t = (a.ravel() for a in np.meshgrid(np.arange(0.125, 10, 0.25), np.arange(0.25, 12, 0.5)))
    season = 0.5 * np.cos(np.pi * t / 6) + 0.25 * np.sin(np.pi * t / 3)
    uniforms = np.random.RandomState(0).random_sample(len(x))  # this stream never changes
    counts = poisson.ppf(uniforms, np.exp(0.6 * np.sin(x) + 0.05 * x + season))
    window = ls.Window(shapely.box(0, 0, 10, 1), (0, 12))
    bins = ls.Counts(pixel=(0.25, 1), time=0.5)
    model = ls.Model(window, "1 + s(x) + s(t, period=12)", counts=bins)
    fit = model.fit(pd.DataFrame({"x": x, "y": 0.5, "t": t, "count": counts}))
    for term, at in ("s(x)", np.linspace(0.25, 9.75, 11)), ("s(t)", np.arange(11) + 0.5):
        curve, sd = np.array(MGCV[term])
        table = fit.effect(term, at)
        assert np.abs((table["mean"] - curve) / sd).max() < 0.5
        np.testing.assert_allclose(table["sd"], sd, rtol=0.15)


@given(st.integers(5, 30), st.booleans(), st.integers(0, 100))
def test_the_penalty_is_the_integral_of_the_squared_second_derivative(count, cyclic, seed):
    rng = np.random.default_rng(seed)
    splines = Splines.over(np.linspace(0, 1, 50) ** 2, count, 1.0 if cyclic else None)
    weights, grid = rng.normal(size=count), np.linspace(0, 1, 20_001)
    second = np.diff(splines(grid) @ weights, 2) * 20_000**2
    assert weights @ splines.penalty() @ weights == pytest.approx(np.mean(second**2), rel=0.03)
    beyond = splines(np.array([1, 1 + 1e-7, 2, 3.0, 1 - 1e-7])) @ weights
    slope = 0 if cyclic else (beyond[0] - beyond[4]) / 1e-7
    np.testing.assert_allclose(np.diff(beyond[[0, 2, 3]]), slope, rtol=1e-3, atol=1e-6)


def test_a_smooth_has_sigma_for_its_sd_and_no_level_or_slope():
    (smooth,) = ls.Model(PLANE, "s(x**2)")._part.field.components
    x = np.linspace(0.005, 9.995, 1000)
    basis = smooth.projector(np.column_stack([x, x]), 0 * x).toarray()
    covariance = basis @ np.linalg.inv(smooth.structure().toarray()) @ basis.T
    line = np.column_stack([np.ones(1000), (x**2 - np.mean(x**2)) / np.std(x**2)]) / 1000
    assert np.diag(covariance).mean() == pytest.approx(1, abs=0.01)
    assert np.abs(line.T @ covariance @ line).max() < 1e-4


@pytest.mark.reference
def test_a_curve_for_each_level_is_recovered_and_saved(tmp_path):
    def truth(x, y):
        return np.where(y < 5, np.sin(x), 0.5 - 0.04 * (x - 5) ** 2)

    covariates = {"half": HALVES, "height": lambda x, y: 1000 + 50 * x}
    model = ls.Model(PLANE, "1 + s(height, by=half)", covariates=covariates)
    fit = model.fit(drawn(PLANE, lambda x, y: 3.5 + truth(x, y)))
    table = fit.effect("s(height,by=half)")
    curves = truth((table["height"] - 1000) / 50, np.where(table["half"] == "south", 0, 9))
    assert_follows(table, curves - curves.mean(), np.ptp(curves) / 10)
    assert fit.checks()["passed"].all()
    predicted = fit.predict({"x": [2.0], "y": [1.0]}).iloc[0]
    assert abs(predicted["mean_term"] - 3.5 - np.sin(2)) < 3.5 * predicted["mean_term_sd"] < 0.2
    assert predicted["field_term"] == 0
    twins.assert_reloads(fit, tmp_path, covariates=covariates)
    bare = ls.load(tmp_path / "fit.lgcp")
    pd.testing.assert_frame_equal(bare.effect("s(height)"), table, rtol=1e-4)
    pd.testing.assert_frame_equal(bare.expected_count(), fit.expected_count(), rtol=1e-4)
    with pytest.raises(ls.InputError, match="see effect"):
        fit.field()


def test_a_season_is_recovered_and_goes_on_into_the_future():
    def season(t):
        return 0.8 * np.cos(2 * np.pi * t / 6.25) + 0.3 * np.sin(4 * np.pi * t / 6.25)

    events = drawn(ls.Window(None, (0, 125)), lambda t: 3 + season(t))
    model = ls.Model(LINE, "1 + s(t, period=6.25)")
    fit = model.fit(events.query("t < 100"))
    table = fit.effect("s(t)")
    assert_follows(table, season(table["t"]), 0.1)
    future = fit.forecast(106.25, periods=4, runs=100)
    expected = [
        quad(lambda t: np.exp(3 + season(t)), *each)[0] for each in future.iloc[:, :2].values
    ]
    np.testing.assert_allclose(future["mean"], expected, rtol=0.2)
    later = events.query("t > 100")
    flat = ls.Model(LINE).fit(events.query("t < 100"))
    assert fit.score(later)["score"].item() > flat.score(later)["score"].item() + 0.08


def test_a_stiff_smooth_and_an_extrapolation_are_said():
    events = drawn(LINE, lambda t: 3 + np.sin(t / 2.5))
    stiff, free = (ls.Model(LINE, f"s(t, k={k})").fit(events, "eb") for k in (16, 60))
    assert not twins.check(stiff, "room to bend, s(t)")["passed"]
    assert twins.check(free, "room to bend, s(t)")["passed"]
    for call in (lambda: free.effect("s(t)", [110]), lambda: free.forecast(104, runs=2)):
        with pytest.warns(ls.DataWarning, match="straight line"):
            call()


def test_random_intercepts_match_quadrature_of_each_levels_likelihood():
    counts = np.random.default_rng(0).poisson(np.exp(4 + 0.5 * norm.ppf(np.arange(0.05, 1, 0.1))))
    events = {"t": np.concatenate([10 * k + np.linspace(1, 9, n) for k, n in enumerate(counts)])}
    found = ls.Model(LINE, "iid(t // 10)").log_likelihood(
        events, {"Intercept": 1.7, "iid(t // 10).sigma": 0.5}
    )
    u = np.linspace(-3, 3, 6001)[:, None]
    logs = counts * (1.7 + u) - 10 * np.exp(1.7 + u) + norm.logpdf(u, 0, 0.5)
    assert found == pytest.approx(np.log(np.exp(logs).sum(axis=0) * 0.001).sum(), abs=0.02)


def test_a_level_not_yet_seen_is_drawn_from_the_prior():
    model = ls.Model(LINE, "1 + iid(t // 2)")
    truth = {"Intercept": 3.0, "iid(t // 2).sigma": 0.6}
    fit = model.fit(model.simulate(truth, 0))
    twins.assert_recovered(fit, truth, [0.45, 0.35])
    sigma = fit.summary().loc["iid(t // 2).sigma", "mean"]
    table = fit.effect("iid(t // 2)", [3, 70])
    assert table["seen"].tolist() == [True, False] and table["sd"][0] < 0.35
    assert table["sd"][1] == pytest.approx(sigma, rel=0.06)
    future = fit.forecast(104, periods=2, runs=400)
    assert np.log(future["q975"] / future["q025"]).mean() == pytest.approx(3.92 * sigma, rel=0.25)


def test_sequences_have_random_intercepts_and_slopes(tmp_path):
    people = pd.DataFrame({"ward": np.arange(120) % 30, "dose": np.cos(np.arange(120.0))})
    window = ls.Window(None, (0, 10), sequences=people)
    model = ls.Model(window, "1 + dose + iid(sequence) + iid(ward, by=dose)")
    truth = {"Intercept": 1, "dose": 0.3, "iid(sequence).sigma": 0.4}
    truth["iid(ward, by=dose).sigma"] = 0.5
    fit = model.fit(model.simulate(truth, 0), "eb")
    twins.assert_recovered(fit, truth, [0.25, 0.55, 0.17, 0.5])
    loaded = twins.assert_reloads(fit, tmp_path)
    newcomer = pd.DataFrame({"ward": [99], "dose": [1.0]}, ["new"])
    wait = loaded.hazard([5.0], sequences=newcomer).iloc[0]
    spread = np.hypot(*fit.summary()["mode"].iloc[2:])
    assert np.log(wait["hazard_q975"] / wait["hazard_q025"]) / 3.92 == pytest.approx(
        spread, rel=0.15
    )


def test_a_new_place_may_have_a_new_level():
    model = ls.Model(PLANE, "iid(strip, sigma=0.5)", covariates={"strip": lambda x, y: x // 2})
    fit = model.fit(model.simulate({"Intercept": 3.0}, 0))
    table = fit.predict({"x": [1, 1.5, 13], "y": [5, 5, 5]})
    assert table["mean_term"][0] == table["mean_term"][1] and table["mean_term_sd"][0] < 0.1
    assert table["mean_term_sd"][2] == pytest.approx(0.5 * 1.2**0.5, rel=0.1)


@pytest.mark.parametrize("link", ["log", "additive"])
def test_they_go_with_a_field_and_a_history(square, coarse, link, tmp_path):
    covariates = {"rain": lambda x, y, t: np.sin(t + x), "strip": lambda x, y: x // 1}
    mean = "1 + s(rain, k=6) + iid(strip)"
    options = {"field": ls.Matern(coarse), "history": ls.Hawkes(link=link, recovery=0.0)}
    model = ls.Model(square, mean, covariates=covariates, **options)
    sigmas = {"s(rain).sigma": 0.3, "iid(strip).sigma": 0.3}
    values = twins.FIELD | twins.HISTORY | sigmas
    twins.assert_gradient(model, twins.uniform_events(60, 0), values, True)


def test_the_effect_of_a_fixed_term_is_its_coefficient():
    model = ls.Model(PLANE, "1 + x + half + y:half + bs(x, df=3):y", covariates={"half": HALVES})
    fit = model.fit(drawn(PLANE, lambda x, y: 1 + x / 10), "ml")
    summary = fit.summary()
    line = fit.effect("x", [5, 7])
    np.testing.assert_allclose(
        line[["mean", "sd"]], np.outer([0, 2], summary.loc["x"][:2]), 0, 0.01
    )
    levels = fit.effect("half").set_index("half")
    assert levels.loc["north", "sd"] == 0
    assert levels.loc["south", "mean"] == pytest.approx(summary.loc["half[T.south]", "mean"])
    assert list(fit.effect("half:y").columns[:2]) == ["y", "half"]
    assert len(fit.plot("effect").axes) == 4
    for term, at, words in (
        ("z", None, "no term 'z'"),
        ("half", ["east"], "no level 'east'"),
        ("y:half", [1], "a table of"),
        ("x", ["a"], "Each value"),
    ):
        with pytest.raises(ls.InputError, match=words):
            fit.effect(term, at)


@pytest.mark.parametrize(
    ("formula", "fixed"),
    [
        ("1 + abs(x) + `s(y)` + bs(x, df=4)", "1 + abs(x) + `s(y)` + bs(x, df=4)"),
        ("iid(g)", "1"),
        ("x + s(x) - 1", "x - 1"),
        ("g + s(x - 1e-3, by=g)", "g + g:I(x - 0.001)"),
        ("s(t, period=365.25 * 2, sigma=ls.PCSigma(1, 0.1)) + I(x > -1)", "I(x > -1)"),
    ],
)
def test_the_fixed_terms_are_kept_as_written(formula, fixed):
    assert split_formula(formula)[0] == fixed


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("s(x, y)", "one variable"),
        ("s(x):half", "terms of their own"),
        ("1 - s(x)", "terms of their own"),
        ("s(x", "Cannot read"),
        ("s(x, df=4)", "option df"),
        ("s(x, k=2)", "k in s"),
        ("s(x, period=-1)", "period"),
        ("s(x, sigma=print(1))", "must be a number"),
        ("s(x) + s(x, k=6)", "twice"),
        ("s(half)", "use iid"),
        ("s(x // 5)", "too few"),
        ("s(x, by=y)", "must be a category"),
        ("s(depth)", "not among"),
        ("iid(x)", "no category"),
        ("iid(x // 20)", "one level"),
        ("iid(half, by=half)", "a number is needed"),
    ],
)
def test_bad_terms_are_refused(formula, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Model(PLANE, formula, covariates={"half": HALVES})
