import numpy as np
import pandas as pd
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import lgcp_spde as ls

LINE = ls.Window(None, (0, 100))
PARETO = ls.Marks("y_", "pareto", threshold=3.0)
TRUTH = {"Intercept": 2.0, "marks.Intercept": 0.3, "marks.shape": 0.15}


@pytest.fixture(scope="module")
def peaks():
    return ls.Model(LINE, marks=PARETO).simulate(TRUTH, 0)


@given(st.floats(-0.3, 1.5), st.floats(-1, 2))
def test_the_pareto_density_is_scipys(shape, log_scale):
    events = pd.DataFrame({"t": [1, 2, 3], "y_": [3, 3.4, 5.0]})
    values = {"Intercept": 0, "marks.Intercept": log_scale, "marks.shape": shape}
    expected = stats.genpareto.logpdf(events["y_"], shape, 3, np.exp(log_scale)).sum() - 100
    assert ls.Model(LINE, marks=PARETO).log_likelihood(events, values) == pytest.approx(expected)


def test_the_pareto_fit_is_scipys(peaks):
    fit = ls.Model(LINE, marks=PARETO).fit(peaks, "ml")
    shape, _, scale = stats.genpareto.fit(peaks["y_"], floc=3)
    table = fit.summary()
    assert table["mean"].iloc[1:].tolist() == pytest.approx([np.log(scale), shape], abs=2e-4)
    assert table.loc["marks.shape", "sd"] == pytest.approx((1 + shape) / len(peaks) ** 0.5, rel=0.1)
    alone = ls.Model(LINE).fit(peaks, "ml").log_marginal_likelihood
    added = stats.genpareto.logpdf(peaks["y_"], shape, 3, scale).sum()
    assert fit.log_marginal_likelihood == pytest.approx(alone + added, abs=1e-4)


def test_the_posterior_and_evidence_of_few_peaks_match_a_grid(peaks):
    few = peaks[:25]
    fit, centre = ls.Model(LINE, marks=PARETO).fit(few), np.log(few["y_"].mean() - 3)
    logs, shapes = np.meshgrid(np.linspace(-3, 3, 301), np.linspace(-0.99, 3, 400))
    density = stats.genpareto.logpdf(few[["y_"]].to_numpy()[..., None], shapes, 3, np.exp(logs))
    density = (
        density.sum(0) + stats.norm.logpdf(logs, centre, 10) + stats.norm.logpdf(shapes, 0, 0.5)
    )
    weights, row = np.exp(density - logsumexp(density)), fit.summary().loc["marks.shape"]
    mean = (weights * shapes).sum()
    assert row["mean"] == pytest.approx(mean, abs=0.01)
    assert row["sd"] == pytest.approx(np.sqrt((weights * (shapes - mean) ** 2).sum()), rel=0.03)
    added = fit.log_marginal_likelihood - ls.Model(LINE).fit(few).log_marginal_likelihood
    assert added == pytest.approx(logsumexp(density) + np.log(0.02 * 0.01), abs=0.03)


def test_return_levels_and_the_gev_agree_with_closed_forms(peaks):
    fit = ls.Model(LINE, marks=PARETO).fit(peaks, "ml")
    log_rate, log_scale, shape = fit.summary()["mean"]
    level = stats.genpareto.isf(1 / (np.exp(log_rate) * 50), shape, 3, np.exp(log_scale))
    row = fit.return_levels([50]).loc[50]
    assert abs(row["q500"] - level) < 0.12 * row["sd"]
    location, scale, xi = fit.gev(2)["q500"]
    for z in (7.0, 10.0):  # no mark in the block is above z
        none = np.exp(-2 * np.exp(log_rate) * stats.genpareto.sf(z, shape, 3, np.exp(log_scale)))
        assert stats.genextreme.cdf(z, -xi, location, scale) == pytest.approx(none, abs=0.01)
    with pytest.raises(ls.InputError, match="below the threshold"):
        fit.return_levels(0.01)


def test_a_scale_that_varies_in_time_is_recovered_and_sets_the_levels(tmp_path):
    model = ls.Model(LINE, marks=ls.Marks("y_", "pareto", "1 + t", threshold=3.0))
    truth = TRUTH | {"marks.t": 0.01, "marks.shape": -0.1}
    fit = twins.assert_reloads(model.fit(events := model.simulate(truth, 0)), tmp_path)
    twins.assert_recovered(fit, truth, [0.2, 0.4, 0.007, 0.18])
    log_rate, intercept, slope, shape = fit.summary()["mean"]
    for time, times in (90, 90), (None, events["t"]):
        level = fit.return_levels(10, time=time)["q500"].iloc[0]
        chance = stats.genpareto.sf(level, shape, 3, np.exp(intercept + slope * times)).mean()
        assert 10 * np.exp(log_rate) * chance == pytest.approx(1, rel=0.07)
    with pytest.raises(ls.InputError, match="Give a time"):
        fit.gev(1)


@pytest.mark.parametrize("family", ["normal", "exponential", "categorical"])
def test_each_family_is_recovered_and_matches_its_regression(square, family):
    api = pytest.importorskip("statsmodels.api")
    levels = ["u", "v", "w"] if family == "categorical" else None
    covariates = {"r": lambda x, y, t: np.hypot(x, y)}
    model = ls.Model(
        square, covariates=covariates, marks=ls.Marks("k", family, "1 + r", levels=levels)
    )
    names = model._part.marks.term.names(["Intercept", "r"])
    truth = {"Intercept": 1.5} | dict(zip(names, [-1, 0.3, 0.5, -0.2], strict=False))
    events = model.simulate(truth, 0)
    widest = {"normal": [0.3, 0.09, 0.07], "exponential": [0.55, 0.17]}.get(family, [1.6, 0.5] * 2)
    twins.assert_recovered(model.fit(events), truth, [0.2, *widest])
    design = api.add_constant(np.hypot(events["x"], events["y"]).to_numpy())
    if family == "categorical":
        other = api.MNLogit(events["k"].cat.codes.to_numpy(), design).fit(disp=0)
    else:
        kinds = api.families
        kind = kinds.Gaussian() if family == "normal" else kinds.Gamma(kinds.links.Log())
        other = api.GLM(events["k"].to_numpy(), design, kind).fit()
    table = model.fit(events, "ml").summary().iloc[1 : 1 + other.params.size]
    np.testing.assert_allclose(table["mean"], other.params.T.ravel(), atol=1e-4)
    np.testing.assert_allclose(table["sd"], other.bse.T.ravel(), rtol=0.08)


def test_a_score_adds_the_marks_density(peaks):
    window = ls.Window(None, (0, 80))
    plain, marked = (
        ls.Model(window, marks=m).fit(peaks, "ml", outside="drop") for m in (None, PARETO)
    )
    _, log_scale, shape = marked.summary()["mean"]
    added = stats.genpareto.logpdf(peaks.query("t > 80")["y_"], shape, 3, np.exp(log_scale)).sum()
    assert (marked.score(peaks) - plain.score(peaks))["total"].iloc[0] == pytest.approx(added)
    with pytest.raises(ls.InputError, match="only one models the marks"):
        ls.compare({"a": plain, "b": marked})


def test_bad_marks_are_refused_or_flagged(peaks):
    kinds = ls.Model(LINE, marks=ls.Marks("k", "categorical", "1 + t"))
    for attempt, message in (
        (lambda: ls.Model(LINE, marks=PARETO).fit(peaks.assign(y_=peaks["y_"] - 1)), "below 3"),
        (lambda: kinds.fit(peaks.assign(k="a")), "2 to 50"),
        (lambda: kinds.fit(peaks.assign(k=np.resize(["a", "b", None], len(peaks)))), "missing"),
        (lambda: kinds.simulate({"Intercept": 0}), "give levels="),
        (lambda: ls.Marks("k", "gamma"), "'pareto'"),
        (lambda: ls.Model(LINE).fit(peaks).return_levels(5), "Marks"),
    ):
        with pytest.raises(ls.InputError, match=message):
            attempt()
    with pytest.warns(ls.FitWarning):  # the levels are separated perfectly
        assert not kinds.fit(peaks.assign(k=peaks["t"] > 50), "ml").converged


def test_a_rare_zone_of_large_marks_sets_the_return_level():
    marks, covariates = ls.Marks("h", "exponential", "1 + z"), {"z": lambda t: 1.0 * (t < 0.1)}
    model = ls.Model(LINE, covariates=covariates, marks=marks)
    events = model.simulate({"Intercept": 6.0, "marks.Intercept": 0.0, "marks.z": 2.0}, 0)
    fit, rare = model.fit(events, "ml"), events.query("t < 0.1")["h"]
    expected = rare.mean() * np.log(len(rare))  # the others never come near
    assert fit.return_levels(100)["q500"].iloc[0] == pytest.approx(expected, rel=0.03)
    with pytest.raises(ls.InputError, match="scale varies"):
        fit.gev(1)


def test_levels_at_a_time_count_only_the_sequences_followed_then():
    gauges = pd.DataFrame({"start": np.arange(0, 90, 10), "end": np.arange(10, 100, 10)})
    model = ls.Model(
        ls.Window(None, (0, 100), sequences=gauges), marks=ls.Marks("h", "exponential")
    )
    events = model.simulate({"Intercept": 2.0, "marks.Intercept": 0.0}, 0)
    fit, expected = model.fit(events, "ml"), events["h"].mean() * np.log(len(events))
    assert fit.return_levels(90, time=50)["q500"].iloc[0] == pytest.approx(expected, rel=0.01)
    with pytest.raises(ls.InputError, match="nothing is followed"):
        fit.gev(1, time=95)


def test_uncertain_times_do_not_weaken_the_marks_terms():
    covariates = {"c": lambda t: np.cos(2 * np.pi * t)}
    model = ls.Model(LINE, covariates=covariates, marks=ls.Marks("h", "normal", "1 + c"))
    truth = {"Intercept": 2.5, "marks.Intercept": 0, "marks.c": 2.0, "marks.sd": 1.0}
    twins.assert_recovered(
        model.fit(twins.in_bins(model.simulate(truth, 0), 0.25), "eb"),
        truth,
        [0.16, 0.2, 0.3, 0.18],
    )


def test_periods_may_be_centuries_but_must_hold_an_event(peaks):
    fit = ls.Model(LINE, marks=PARETO).fit(peaks, "ml")
    assert fit.return_levels(["1000Y", "730500D"]).index.tolist() == [365_250, 730_500]
    with pytest.raises(ls.InputError, match="Under one event"):
        fit.gev("1h")


@pytest.mark.parametrize("count", [30, 100, 1000])
def test_the_interval_of_an_exponential_scale_is_that_of_its_gamma_posterior(count):
    rng = np.random.default_rng(count)
    events = {"x": rng.random(count), "y": rng.random(count), "m": rng.exponential(2, count)}
    marks = ls.Marks("m", "exponential", threshold=0)
    fit = ls.Model(ls.Window([(0, 0), (1, 0), (1, 1), (0, 1)]), marks=marks).fit(events)
    exact = np.log(events["m"].sum() / stats.gamma(count).ppf([0.975, 0.025]))
    found = fit.summary().loc["marks.Intercept", ["q025", "q975"]].to_numpy()
    np.testing.assert_allclose(found, exact, atol=0.04 / np.sqrt(count))
