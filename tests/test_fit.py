import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from twins import check

import lgcp_spde as ls
from lgcp_spde.inference.accuracy import resolution
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood

TRUTH = twins.FIELD | twins.HISTORY | {"Intercept": 2.0, "history.alpha": -0.5}


def full_model(window, edge=1.2, **history):
    field = ls.Matern(ls.build_mesh(window, edge), 3)
    return ls.Model(window, field=field, history=ls.Hawkes(**{"recovery": 0.0} | history))


@pytest.fixture(scope="module")
def events(full_events):
    return full_events


@pytest.fixture(scope="module")
def fit(full_fit):
    return full_fit


def test_tables_have_the_documented_shape(fit, coarse):
    summary, derived, field = fit.summary(), fit.derived(), fit.field()
    assert list(summary.index) == ["Intercept", *twins.FIELD, *list(twins.HISTORY)[:4]]
    for table in (summary, derived):
        assert list(table.columns) == ["mean", "sd", "q025", "q500", "q975", "mode"]
        assert (table["q025"] < table["q500"]).all() and (table["q500"] < table["q975"]).all()
    assert list(field.columns) == ["node", "x", "y", "t", "mean", "sd"]
    np.testing.assert_array_equal(field.query("t == 5")[["x", "y"]], coarse.nodes)
    assert fit.converged is True
    assert list(fit.checks().columns) == ["check", "passed", "value", "finding", "remedy"]


def test_derived_quantities_follow_from_the_parameters(fit):
    mode, derived = fit.summary()["mode"], fit.derived()["mode"]
    at_source = twins.spatial_kernel(mode, np.zeros((1, 2)))[0]
    jump = mode["history.alpha"] * np.exp(-mode["history.beta"] * 0.5) * at_source
    expected = [
        mode["field.range"] / 8**0.5,
        1 / mode["field.theta"],
        np.log(2) / mode["history.beta"],
        jump,
        np.exp(jump),
    ]
    np.testing.assert_allclose(derived, expected)


@pytest.mark.parametrize("time", [None, 4.0])
def test_maps_show_the_fitted_rate(fit, events, time):
    figure = fit.plot(time=time)
    rates = figure.axes[1].images[0].get_array()
    # The map shows the intensity at the estimates, and over time it leaves out the history.
    times = (np.arange(16) + 0.5) / 1.6 if time is None else time
    terms = fit.predict(grid=20, time=times)
    exact = np.exp(terms["mean_term"] + terms["field_term"]).to_numpy()
    if time is not None:
        mode = dict(fit.summary()["mode"]) | {"history.recovery": 0.5}
        exact = exact * np.exp(twins.history(mode, events, terms))
    np.testing.assert_allclose(rates[6::13, 6::13], exact.reshape(-1, 20, 20).mean(axis=0), 1e-3)
    plt.close(figure)


def test_ml_reports_the_likelihood_at_its_estimates(square, events):
    model = full_model(square, recovery=0.5, eta=0.4)
    fit = model.fit(events, "ml")
    assert "history.eta" not in fit.summary().index
    assert model.log_likelihood(events, fit.summary()["mode"]) == pytest.approx(
        fit.log_marginal_likelihood, abs=0.05
    )
    assert model.log_likelihood(events, TRUTH) < fit.log_marginal_likelihood


@pytest.mark.reference
def test_units_origin_and_row_order_do_not_matter(events, fit):
    year = 3.156e7
    window = ls.Window(shapely.box(5e6, 5e6, 5e6 + 4000, 5e6 + 4000), (1e9, 1e9 + 10 * year))
    moved = (events * [1000, 1000, year] + [5e6, 5e6, 1e9]).sample(frac=1, random_state=0)
    other = full_model(window, 1200, recovery=0.5 * year).fit(moved).summary()
    other = other.mul([1, 1, 1e-3, year, 1e-6, year, 1e-3, 1], axis=0)
    other.loc["Intercept", other.columns != "sd"] += np.log(1e6 * year)
    assert (other - fit.summary()).abs().div(other["sd"], axis=0).max(axis=None) < 0.05


def test_priors_and_fixed_values_are_obeyed(square, events):
    history = ls.Hawkes(
        alpha=ls.Normal(-0.2, 0.001), beta=ls.LogNormal(3, 0.01), sigma=0.3, eta=0, recovery=0.0
    )
    summary = ls.Model(square, history=history).fit(events).summary()
    assert list(summary.index) == ["Intercept", "history.alpha", "history.beta"]
    np.testing.assert_allclose(summary.iloc[1:, :2], [[-0.2, 0.001], [3, 0.03]], rtol=0.03)


@pytest.mark.reference
@pytest.mark.parametrize("method", ["bayes", "eb", "ml"])
def test_poisson_data_leave_the_shapes_uninformed(square, method):
    fit = full_model(square).fit(twins.uniform_events(500, 1), method)
    summary = fit.summary()
    assert fit.converged and np.isfinite(summary).all(axis=None)
    assert summary.loc["field.sigma", "q025"] < 0.25 and fit.field()["mean"].std() < 0.1
    assert "field.range" in check(fit, "informed by data")["finding"]
    low, high = summary.loc["history.alpha", ["q025", "q975"]]
    assert -0.1 < low < 0 < high < 0.4


def test_a_pickled_model_keeps_its_priors(square, events):
    model = ls.Model(square, history=ls.Hawkes(recovery=0.5))
    before = model.fit(events, "eb").summary()
    assert pickle.loads(pickle.dumps(model)).fit(events, "eb").summary().equals(before)


def test_a_prior_on_alpha_leaves_beta_to_its_prior_without_a_signal(square):
    history = ls.Hawkes(alpha=ls.Normal(0, 0.01), sigma=0.3, eta=0, recovery=2)
    fit = ls.Model(square, history=history).fit(twins.uniform_events(200, 0))
    assert fit.converged
    assert fit.summary().loc["history.beta", "q500"] == pytest.approx(1.0, rel=0.2)


def test_a_recovery_time_without_effect_keeps_its_prior(square, coarse):
    history = ls.Hawkes(alpha=0, beta=1, sigma=0.3, eta=0, recovery=[0, 1, 2])
    model = ls.Model(square, field=ls.Matern(coarse), history=history)
    fit = model.fit(twins.uniform_events(400, 0) * [1, 0.5, 1])
    np.testing.assert_allclose(
        fit.profile("history.recovery")["probability"], [0.25, 0.5, 0.25], atol=0.01
    )
    assert "history.recovery" in check(fit, "informed by data")["finding"]


@pytest.mark.reference
def test_one_event_gives_a_prior_led_fit(square):
    fit = full_model(square).fit(twins.uniform_events(1, 0))
    assert fit.converged and np.isfinite(fit.summary()).all(axis=None)
    assert not check(fit, "informed by data")["passed"]


@pytest.mark.filterwarnings("ignore::lgcp_spde.FitWarning")
def test_one_tight_cluster_stays_finite_and_is_flagged(square):
    fit = full_model(square).fit(
        twins.uniform_events(200, 0) * [0.005, 0.005, 0.01] + [1, 2, 3], "eb"
    )
    assert np.isfinite(fit.summary()).all(axis=None)
    assert not fit.checks()["passed"].all()


@pytest.mark.filterwarnings("ignore::lgcp_spde.FitWarning")
def test_tied_times_that_are_taken_as_exact_are_flagged(square, events):
    model = ls.Model(square, history=ls.Hawkes(), recording=ls.Recording(time_step=0))
    fit = model.fit(events.assign(t=events["t"].round()), "eb")
    assert not check(fit, "tied times")["passed"]


@pytest.mark.filterwarnings("ignore::lgcp_spde.FitWarning")
@pytest.mark.reference
def test_repeated_places_that_are_taken_as_exact_are_flagged(square):
    events = twins.uniform_events(300, 0)
    events.loc[:29, ["x", "y"]] = events.loc[30:59, ["x", "y"]].to_numpy()
    model = ls.Model(square, history=ls.Hawkes(recovery=0.0), recording=ls.Recording(cell=0))
    assert not check(model.fit(events, "eb"), "repeated places")["passed"]


def test_coarse_mesh_and_knots_are_flagged_and_their_alpha_distrusted():
    window = ls.Window(shapely.box(0, 0, 10, 10), (0, 10))
    fine = ls.Model(window, field=ls.Matern(ls.build_mesh(window, 0.2), 21))
    events = fine.simulate(
        {"Intercept": 0, "field.sigma": 1, "field.range": 2, "field.theta": 0.3}, 0
    )
    fit = full_model(window, 1.5, eta=0).fit(events, "eb")
    assert fit.summary().loc["history.alpha", "q025"] > 0
    assert not check(fit, "alpha against mesh")["passed"]
    assert not check(fit, "knots against correlation time")["passed"]
    spatial = ls.Model(window, field=ls.Matern(ls.build_mesh(window, 1.5), range=2)).fit(events)
    assert "max_edge=0.4 " in check(spatial, "mesh against range")["remedy"]


def test_a_recovery_grid_that_stops_short_is_flagged(square, events):
    fit = ls.Model(square, history=ls.Hawkes(recovery=[0.1, 0.3], eta=0.4)).fit(events)
    assert fit.profile("history.recovery")["probability"].sum() == pytest.approx(1)
    assert fit.summary().loc["history.recovery", "mode"] == 0.3
    assert not check(fit, "recovery grid")["passed"]


def test_events_on_every_boundary_are_inside(square, coarse):
    nodes = coarse.nodes[square.contains(*coarse.nodes.T)]
    places = np.vstack([nodes, [(0, 0), (4, 4), (4, 1)]])
    events = pd.DataFrame(
        {"x": places[:, 0], "y": places[:, 1], "t": np.linspace(0, 10, len(places))}
    )
    assert ls.Model(square, field=ls.Matern(coarse, 3)).fit(events, "eb").converged


def test_outside_events_can_be_dropped_or_kept_as_history(events):
    model = ls.Model(ls.Window(shapely.box(0, 0, 4, 4), (5, 10)), history=ls.Hawkes(recovery=0.0))
    parameters = twins.HISTORY | {"Intercept": 2.0, "history.alpha": -0.5}
    inside = model.log_likelihood(events[events["t"] >= 5], parameters)
    assert model.log_likelihood(events, parameters, outside="drop") == inside
    whole, early = (
        ls.Model(
            ls.Window(shapely.box(0, 0, 4, 4), (0, end)), history=ls.Hawkes(recovery=0.0)
        ).log_likelihood(events, parameters, outside="drop")
        for end in (10, 5)
    )
    late = model.log_likelihood(events, parameters, outside="history")
    # Kernels are cut off where 1e-6 of their mass is left, at other places in each period.
    assert late == pytest.approx(whole - early, rel=1e-6)


def test_progress_is_shown_on_request_only(square, events, capsys):
    ls.Model(square).fit(events, progress=False)
    assert capsys.readouterr().err == ""
    ls.Model(square).fit(events, progress=True)
    assert "Fitting" in capsys.readouterr().err


GOOD = pd.DataFrame({"x": [3.0, 2.5, 3.5], "y": 0.5, "t": [1.0, 2, 3]}, index=list("abc"))


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (GOOD[:0], {}, "no events"),
        (GOOD[["x", "y"]], {}, "column named 't'"),
        (GOOD.assign(x=[1, np.nan, np.inf]), {}, r"'x'.* 2 row\(s\): b, c"),
        (GOOD.assign(y=["0.5", "?", "0.5"]), {}, "'y'.*: b"),
        (GOOD.assign(t=pd.Timestamp("2020-01-01")), {}, "plain numbers"),
        (GOOD.assign(t=[1, 2, 30]), {}, r"1 of 3 .* row\(s\) c.*'drop'"),
        (GOOD.rename(columns={"x": "y", "y": "x"}), {}, "swapped"),
        ("events.csv", {}, "read_events"),
        (GOOD, {"method": "mle"}, "'bayes', 'eb', 'ml'"),
        (GOOD, {"resolution": 3}, "1, 2, 4 or 8"),
    ],
)
def test_bad_events_are_explained(table, options, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Model(ls.Window(shapely.box(0, 0, 4, 1), (0, 10))).fit(table, **options)


@pytest.mark.parametrize("largest", [16_000_000, 0])
@pytest.mark.reference
def test_subtracting_the_integration_error_matches_refining(monkeypatch, largest):
    """As in a large survey. With `largest` at 0, space and time are doubled apart."""
    window = ls.Window(shapely.box(0, 0, 12, 12), (0, 60))
    model = ls.Model(window, field=ls.Matern(ls.build_mesh(window, 2.0), 5))
    truth = {"Intercept": 1.0, "field.sigma": 1.4, "field.range": 5.0, "field.theta": 0.05}
    events = model.simulate(truth, 0)
    exact = model.fit(events, "ml", resolution=4).summary()
    monkeypatch.setattr(MarginalLikelihood, "refinable", False)
    monkeypatch.setattr(resolution, "_CHEAP", 0)
    monkeypatch.setattr(resolution, "LARGEST_DOUBLED", largest)
    fit = model.fit(events, "ml")
    left = fit._result.integration_left
    assert "They include that move" in twins.check(fit, "integration error").finding
    assert ((fit.summary()["mean"] - exact["mean"]).abs() < left * exact["sd"]).all()
