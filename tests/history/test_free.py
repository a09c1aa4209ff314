"""A kernel of free shape: its sums, its likelihood, its posterior and its simulation."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, qmc

import lgcp_spde as ls
from lgcp_spde.cli import main
from lgcp_spde.geometry.cells import plain_cells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.history.free.basis import OWN_SEQUENCE, Basis
from lgcp_spde.history.free.features import Features
from lgcp_spde.history.free.integral import _Positive
from lgcp_spde.history.free.layout import Layout
from lgcp_spde.history.free.prior import Modes, Quadratic, likeliest_modes
from lgcp_spde.history.free.response import ADDING, MULTIPLYING
from lgcp_spde.history.free.rim import rim_of
from lgcp_spde.history.free.thinning import thinned
from lgcp_spde.history.hawkes import FoundNodes
from lgcp_spde.triggering import verdict

WINDOW = ls.Window(shapely.box(0, 0, 5, 5), (0, 60))
FREE = ls.Model(WINDOW, history=ls.Hawkes(shape="free"))
EVEN = Basis(np.linspace(0, 0.8, 13), np.linspace(0, 12, 13))


def hat(distance, lag):
    hole = 3 * np.exp(-(distance**2) / 0.045)
    return (0.7 * np.exp(-((distance - 0.4) ** 2) / 0.0128) - hole) * np.exp(-lag / 1.5)


def as_table(kernel, reach=0.8, span=6.0):
    axes = np.linspace(0, reach, 33), np.linspace(0, span, 25)
    table = pd.MultiIndex.from_product(axes, names=["distance", "lag"]).to_frame(index=False)
    return table.assign(mean=kernel(table["distance"], table["lag"]))


TRUTH = {"Intercept": -0.3, "history.kernel": as_table(hat)}


def dense_terms(kernel, events, points):
    """D at rows of x, y and t, from every pair."""
    found = np.zeros(len(points))
    for event in events:
        moves = points - event
        distances = np.hypot(moves[:, 0], moves[:, 1])
        near = (moves[:, 2] > 0) & (distances < 1)
        found[near] += kernel(distances[near], moves[near, 2])
    return found


def box_points(power):
    return qmc.Sobol(3, seed=0).random_base2(power) * [5, 5, 60]


@pytest.fixture(scope="module")
def events():
    return FREE.simulate(TRUTH, seed=0)


@pytest.fixture(scope="module")
def fit(events):
    return FREE.fit(events)


@given(st.integers(0, 1000), st.floats(0.05, 3))
def test_the_sums_are_those_of_every_pair(seed, reach):
    rng = np.random.default_rng(seed)
    basis = Basis(*(np.append(0, np.sort(rng.uniform(0, k, 4))) for k in (reach / 3, 5)))
    past, points = (rng.uniform(-1, 2, (count, 3)) * [1, 1, 3] for count in (40, 30))
    heights = rng.standard_normal(basis.size)
    table = np.pad(heights.reshape(basis.shape), (0, 1))
    kernel = RegularGridInterpolator((basis.distances, basis.lags), table, "linear", False, 0.0)
    sums = basis.sums((past[:, :2], past[:, 2]), points[:, :2], points[:, 2])
    np.testing.assert_allclose(
        sums @ heights, dense_terms(lambda *at: kernel(at), past, points), atol=1e-12
    )


def test_an_event_acts_neither_on_itself_nor_on_another_sequence():
    places, times = np.array([[0.0, 0], [0, 0], [1, 0]]), np.array([1.0, 1.5, 1.7])
    sums = Basis(OWN_SEQUENCE, np.array([0.0, 1, 2])).sums((places, times), places, times)
    np.testing.assert_allclose(sums.toarray(), [[0, 0], [0.5, 0.5], [0, 0]])


def test_the_likelihood_is_that_of_a_dense_sum(events):
    rows = events[["x", "y", "t"]].to_numpy()[:300]
    end = rows[-1, 2] + 0.01
    points = box_points(17) * [1, 1, end / 60]
    expected = np.exp(dense_terms(hat, rows, points) - 0.3).mean() * 25 * end
    exact = (dense_terms(hat, rows, rows) - 0.3).sum() - expected
    model = ls.Model(ls.Window(WINDOW.outline, (0, end)), history=FREE.history)
    assert model.log_likelihood(events[:300], TRUTH) == pytest.approx(exact, abs=0.5)


def test_simulated_events_follow_their_own_intensity(events):
    """Σ f(event) - ∫ f λ has mean 0, for any f of the past. Here f marks the rim, and the hole."""
    rows, points = events[["x", "y", "t"]].to_numpy(), box_points(16)
    at_events, at_points = (dense_terms(hat, rows, each) for each in (rows, points))
    masses = np.exp(at_points - 0.3) * 25 * 60 / len(points)
    for low, high in (0.3, np.inf), (-np.inf, -0.5), (-0.5, 0.3):
        expected = masses[(at_points > low) & (at_points < high)].sum()
        seen = np.sum((at_events > low) & (at_events < high))
        assert expected > 30
        assert abs(seen - expected) < 3 * np.sqrt(expected)


@pytest.mark.parametrize("response", [ADDING, MULTIPLYING])
def test_a_response_has_its_own_derivatives_and_inverse(response):
    totals = np.linspace(-3, 4, 12)
    np.testing.assert_allclose(np.log1p(response.excess(totals)), response.log(totals))
    np.testing.assert_allclose(response.total_for(response.log(totals)), totals)
    for value, slope in (response.excess, response.slope), (response.log, response.log_slope):
        np.testing.assert_allclose(
            (value(totals + 1e-6) - value(totals)) / 1e-6, slope(totals), 1e-5
        )


def test_offspring_that_add_up_are_forecast_without_running_away():
    history = ls.Hawkes(link="additive", alpha=1.5, beta=1.0, sigma=0.08, eta=0.0, recovery=1.0)
    events = ls.Model(WINDOW, history=history).simulate({"Intercept": -1.2}, seed=0)
    fit = FREE.fit(events, "eb")
    assert fit.model.history.shape.adds
    assert fit.derived().loc["history.net_effect", "q500"] == pytest.approx(1.5 / np.e, abs=0.08)
    forecast = fit.forecast(75, runs=20).iloc[0]
    assert forecast["runaway_share"] == 0
    assert forecast["mean"] == pytest.approx(len(events) / 4, rel=0.25)


@pytest.mark.parametrize("response", [ADDING, MULTIPLYING])
def test_past_events_act_on_a_simulation(response):
    """One just before the period forbids all that follow nearby."""
    basis = Basis(np.array([0, 1.0, 2]), np.array([0, 100.0, 200]), response)
    background = SimpleNamespace(rng=np.random.default_rng(0), period=(0, 60))
    candidates = np.array([[0.5, 0, 1], [4, 4, 2]])
    kept = thinned(candidates, np.array([[0, 0, -1.0]]), basis, np.full(4, -30.0), background, 9)
    np.testing.assert_array_equal(kept, candidates[1:])


def test_excitation_that_runs_away_is_refused():
    strong = as_table(lambda distance, lag: 2 + 0 * lag)
    with pytest.raises(ls.ExplosionError):
        FREE.simulate(TRUTH | {"history.kernel": strong}, seed=0)


def test_lifted_weights_keep_their_sum_and_have_exact_derivatives():
    rule = Quadrature(plain_cells(WINDOW, 2), np.linspace(0, 60, 17))
    rng = np.random.default_rng(0)
    plain = rule.weights().ravel()
    rough, sensitivity, step = plain * rng.normal([[1], [0], [0]], 0.6, (3, len(plain)))
    lifted = _Positive(rule, rough, plain)
    assert rough.min() < 0 < lifted.weights.min()
    assert lifted.weights.sum() == pytest.approx(rough.sum())
    ends = [_Positive(rule, rough + k * step, plain).weights @ sensitivity for k in (1e-6, -1e-6)]
    assert lifted.back(sensitivity) @ step == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


def test_the_modes_give_the_posterior_and_evidence_of_a_normal_model():
    rng = np.random.default_rng(0)
    root, design = rng.standard_normal((2, 5, 5))
    information, observed = design @ design.T, rng.standard_normal(5)
    modes = Modes.of(root, 0.7, Quadratic(information @ observed, information))
    prior, noise = 0.49 * root @ root.T, np.linalg.inv(information)
    np.testing.assert_allclose(modes.heights, prior @ np.linalg.solve(prior + noise, observed))
    logs = [multivariate_normal(cov=k).logpdf(observed) for k in (prior + noise, noise)]
    assert modes.gain == pytest.approx(logs[0] - logs[1])


def test_the_posterior_is_that_of_a_dense_poisson_regression(events, fit):
    """With the same basis and prior, at the fit's sd."""
    effect = fit._result.problem.spec.leader.effect
    sd = fit.summary().loc["history.sd", "mode"]
    rows, points = events[["x", "y", "t"]].to_numpy(), box_points(18)
    at_events, at_points = (
        effect.basis.sums((rows[:, :2], rows[:, 2]), k[:, :2], k[:, 2]) for k in (rows, points)
    )
    vectors, volume = effect.modes.vectors * sd, 25 * 60 / len(points)
    total = np.append(len(rows), np.ravel(at_events.sum(axis=0)) @ vectors)

    def loss(x):
        masses = volume * np.exp(x[0] + at_points @ (vectors @ x[1:]))
        slope = np.append(masses.sum(), masses @ at_points @ vectors + x[1:]) - total
        return masses.sum() - total @ x + x[1:] @ x[1:] / 2, slope

    best = minimize(loss, np.zeros(len(total)), jac=True, method="L-BFGS-B").x
    masses = volume * np.exp(best[0] + at_points @ (vectors @ best[1:]))
    design = np.column_stack([np.ones(len(points) // 4), at_points[: len(points) // 4] @ vectors])
    curvature = 4 * design.T * masses[: len(design)] @ design + np.diag(np.arange(len(best)) > 0)
    covariance = np.linalg.inv(curvature)
    table = fit.kernel(effect.basis.distances[:-1], effect.basis.lags[:-1])
    sds = np.sqrt(np.diag(vectors @ covariance[1:, 1:] @ vectors.T))
    assert np.sqrt(np.mean(((table["mean"] - vectors @ best[1:]) / sds) ** 2)) < 0.25
    assert np.median(table["sd"] / sds) == pytest.approx(1, abs=0.1)
    assert fit.summary().loc["Intercept", "sd"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.1)
    evidence = -loss(best)[0] - np.linalg.slogdet(curvature)[1] / 2
    # The two priors that this leaves out are worth a few units.
    assert fit.log_marginal_likelihood == pytest.approx(evidence - 3, abs=3)


def test_a_hole_with_a_rim_is_recovered(fit):
    table = fit.kernel(np.linspace(0.05, 0.6, 12), np.linspace(0.2, 3, 8))
    true = hat(table["distance"], table["lag"])
    assert np.corrcoef(table["mean"], true)[0, 1] > 0.95
    assert ((table["q025"] < true) & (true < table["q975"])).mean() > 0.85
    assert (table["q975"] - table["q025"]).median() < 0.5
    assert (table["band_low"] <= table["q025"]).all()
    assert (true[table["band_low"] > 0] > 0).all()
    assert table["band_low"].max() > 0 > table["band_high"].min()
    derived = fit.derived()
    assert derived.loc["history.rim_radius", "q500"] == pytest.approx(0.41, abs=0.03)
    assert derived.loc["history.hole_radius", "q500"] == pytest.approx(0.22, abs=0.04)


def test_it_predicts_forecasts_scores_and_loads(events, fit, tmp_path):
    count = fit.expected_count().iloc[0]
    assert count["mean"] == pytest.approx(len(events), rel=0.015)
    assert count["sd"] == pytest.approx(len(events) ** 0.5, rel=0.15)
    rows = events[["x", "y", "t"]].to_numpy()
    assert (
        np.corrcoef(fit.predict(events)["history_term"], dense_terms(hat, rows, rows))[0, 1] > 0.9
    )
    assert fit.forecast(63, runs=30)["mean"].item() == pytest.approx(len(events) / 20, rel=0.2)
    later = FREE.simulate(TRUTH, seed=1).query("t < 15").eval("t = t + 60")
    stated = {"Intercept": fit.summary().loc["Intercept", "mean"], "history.kernel": fit.kernel()}
    ahead = ls.Model(ls.Window(WINDOW.outline, (60, 75)), history=FREE.history)
    total = ahead.log_likelihood(pd.concat([events, later]), stated, outside="history")
    assert fit.score(later, time=(60, 75))["total"].item() == pytest.approx(total, abs=0.7)
    fit.save(tmp_path / "fit.lgcp")
    loaded = ls.load(tmp_path / "fit.lgcp")
    pd.testing.assert_frame_equal(loaded.kernel(), fit.kernel())
    pd.testing.assert_frame_equal(loaded.derived(), fit.derived())


@pytest.mark.parametrize("method", ["eb", "ml"])
def test_the_chosen_model_keeps_its_nodes_under_each_method(events, fit, method):
    again = fit.model.fit(events, method)
    assert again.model.history.shape == fit.model.history.shape
    own, usual = (each.kernel([0.1, 0.4], [0.5, 2]) for each in (again, fit))
    assert ((own["mean"] - usual["mean"]).abs() < 0.4 * usual["sd"]).all()
    assert again.choices().empty


def test_the_search_takes_it_and_the_verdict_is_both():
    """To tell a rim from a hidden cause takes about 3,000 events."""
    model = ls.Model(ls.Window(WINDOW.outline, (0, 160)), history=FREE.history)
    events = model.simulate(TRUTH, seed=0)
    fit = ls.Model(model.window, history=ls.Hawkes(link="auto")).fit(events, "eb")
    assert list(fit.choices()["chosen"]) == ["a kernel of free shape"]
    test = fit.test_history().iloc[0]
    rows = events[["x", "y", "t"]].to_numpy()
    share = (1 - np.exp(-dense_terms(hat, rows, rows).clip(0))).mean()
    assert test["verdict"] == "both"
    assert share / 2 < test["share_low"] < share < test["share_high"] < 1.5 * share


@pytest.mark.reference
def test_both_solvers_agree_beside_a_field(events):
    field = ls.Matern(ls.build_mesh(WINDOW, 1.5), 3, sigma=0.3, range=3.0, theta=0.02)
    model = ls.Model(WINDOW, field=field, history=FREE.history)
    direct, iterative = (
        model.fit(events, "eb", solver=solver).kernel([0.1, 0.4], [0.5, 2])
        for solver in ("direct", "iterative")
    )
    assert ((direct["mean"] - iterative["mean"]).abs() < 0.3 * direct["sd"]).all()


def refractory(lag):
    return 0.6 * np.exp(-((lag - 1.2) ** 2) / 0.08) - 2 * np.exp(-lag / 0.25)


@pytest.mark.parametrize("step", [0, 0.1])
def test_in_time_only_with_exact_or_rounded_times(step):
    model = ls.Model(ls.Window(None, (0, 1500)), history=FREE.history)
    lags = np.linspace(0, 2.5, 51)
    truth = {
        "Intercept": 0.0,
        "history.kernel": pd.DataFrame({"lag": lags, "mean": refractory(lags)}),
    }
    times = model.simulate(truth, seed=0)
    fit = model.fit(times // step * step if step else times, "eb", imputations=2)
    table = fit.kernel(lag=lags[3:])
    assert "distance" not in table
    assert np.corrcoef(table["mean"], refractory(lags[3:]))[0, 1] > 0.93
    assert table["sd"].median() < 0.1
    assert fit.test_residuals()["p_value"].item() > 0.001


def layout_of(kernel, precision=60.0):
    """As if each height were measured, with more information further out."""
    heights = kernel(*np.meshgrid(EVEN.distances[:-1], EVEN.lags[:-1], indexing="ij")).ravel()
    information = np.diag(precision * np.repeat(EVEN.distances[1:] / 0.4, 12))
    likelihood = Quadratic(information @ heights, information)
    return Layout(EVEN, likeliest_modes(EVEN, likelihood)[0], likelihood)


@pytest.mark.parametrize("speed", [0.03, 0.06])
def test_the_speed_is_the_slope_of_the_ridge(speed):
    def shell(distance, lag):
        return 1.5 * np.exp(-((distance - 0.1 - speed * lag) ** 2) / 0.005) * (abs(lag - 6) < 4)

    modes = layout_of(shell).modes
    assert Features(EVEN, modes, 1.0).of(modes.heights)["history.speed"] == pytest.approx(
        speed, rel=0.08
    )


def test_a_thin_rim_is_told_from_one_that_a_hidden_cause_raises():
    def beside_a_cause(distance, lag):
        cause = 0.8 * np.exp(-(distance**2) / 0.18)
        return (cause - 3 * np.exp(-(distance**2) / 0.02)) * np.exp(-lag / 6)

    assert beside_a_cause(0.25, 0) > 0.4
    assert rim_of(layout_of(beside_a_cause)).score < verdict._RIM
    thin = rim_of(layout_of(lambda distance, lag: hat(distance, lag / 4)))
    assert min(thin.score, thin.hole) > verdict._RIM
    assert thin.distance == pytest.approx(0.4, abs=0.07)


def test_the_edge_of_a_blend_within_strong_clumps_is_no_rim_outright():
    def blended(distance, lag):
        return 3 * np.exp(-(distance**2) / 0.08 - lag / 3) - 3 * (distance < 0.1)

    rim = rim_of(layout_of(blended))
    assert rim.score > 5
    assert rim.outright < 1


def test_a_shell_rises_above_the_closest_pairs_and_a_cause_that_recurs_does_not():
    def shell(distance, lag):
        return 1.5 * np.exp(-((distance - 0.06 * lag) ** 2) / 0.005) * (abs(lag - 6) < 3)

    def recurring(distance, lag):
        return 1.2 * np.exp(-(distance**2) / 0.1) * np.cos(np.pi * lag / 7) ** 4

    found = rim_of(layout_of(shell))
    assert min(found.score, found.outright, found.rise) > 4
    assert found.hole < 1
    found = rim_of(layout_of(recurring, precision=400.0))
    assert found.score > 4
    assert found.rise < 1


def test_each_tent_has_its_volume():
    basis = Basis(np.array([0, 0.1, 0.5, 0.6]), np.array([0, 1.0, 1.5, 4]))
    middles = (np.arange(600) + 0.5) / 600
    tents = basis.kernel(np.eye(basis.size), 0.6 * middles, 4 * middles)
    volumes = tents.mean(axis=2) @ (2 * np.pi * 0.6 * middles) * 4 * 0.6 / 600
    np.testing.assert_allclose(basis.tent_volumes, volumes, rtol=1e-3)


def test_a_power_law_is_followed_through_its_decades():
    window = ls.Window(None, (0, 20_000))
    rng = np.random.default_rng(0)
    generations = [rng.uniform(0, 20_000, 2500)]
    while len(parents := generations[-1]):
        born = np.repeat(parents, rng.poisson(0.5, len(parents)))
        born += 1e-3 * rng.pareto(0.2, len(born))  # so p = 1.2
        generations.append(born[born < 20_000])
    events = pd.DataFrame({"t": np.sort(np.concatenate(generations))})
    fit = ls.Model(window, history=FREE.history).fit(events, "eb")
    lags = np.array(fit.model.history.shape.lags)
    lags = lags[(lags > 0.005) & (lags < 1)]
    added = np.expm1(fit.kernel(lag=lags)["q500"])
    assert np.polyfit(np.log(lags), np.log(added), 1)[0] == pytest.approx(-1.2, abs=0.12)


def test_it_is_left_untried_if_it_would_not_fit_in_memory(events, monkeypatch):
    monkeypatch.setattr("lgcp_spde.history.free.effect._most_events", lambda: 100)
    fit = ls.Model(WINDOW, history=ls.Hawkes(link="auto")).fit(events, "eb")
    assert "history.sd" not in fit.summary().index
    assert "would not fit in memory" in fit.choices().to_string()
    with pytest.raises(ls.InputError, match="part of the window"):
        FREE.fit(events)


@pytest.mark.reference
def test_the_field_between_its_knots_is_no_excess():
    """A field that changes quickly, with only four knots."""
    window = ls.Window(shapely.box(0, 0, 8, 8), (0, 60))
    fine = ls.Matern(ls.build_mesh(window, 0.8), 41)
    truth = {"Intercept": -0.9, "field.sigma": 0.8, "field.range": 4.0, "field.theta": 0.04}
    events = ls.Model(window, field=fine).simulate(truth, seed=0)
    nodes = FoundNodes((0.0, 0.2, 0.4, 0.6), (0.0, 1.0, 2.0, 4.0), False)
    scores = []
    for subgrid in False, True:
        field = ls.Matern(ls.build_mesh(window, 1.6), 4, subgrid=subgrid)
        fit = ls.Model(window, field=field, history=ls.Hawkes(shape=nodes)).fit(events, "eb")
        mean, sd = fit.derived().loc["history.net_effect", ["mean", "sd"]]
        scores.append(mean / sd)
    assert scores[0] > 3
    assert abs(scores[1]) < 2


@pytest.mark.parametrize(
    "options", [{"link": "additive"}, {"sigma": 0.2}, {"recovery": 1.0}, {"mark": "size"}]
)
def test_it_takes_no_other_argument(options):
    with pytest.raises(ls.InputError, match="free kernel"):
        ls.Hawkes(shape="free", **options)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (None, "lacks 'history.kernel'"),
        (1.0, "must be a DataFrame"),
        (as_table(hat)[1:], "one row for each"),
        (as_table(hat).assign(mean="high"), "finite numbers"),
    ],
)
def test_a_stated_kernel_must_be_a_whole_table(kernel, cause):
    stated = {} if kernel is None else {"history.kernel": kernel}
    with pytest.raises(ls.InputError, match=cause):
        FREE.simulate({"Intercept": 0.0} | stated)


@pytest.mark.reference
def test_the_command_fits_it_and_tries_other_choices(events, tmp_path):
    events.to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "window.wkt").write_text(WINDOW.outline.wkt)
    files = [str(tmp_path / "events.csv"), "--window", str(tmp_path / "window.wkt")]
    flags = "--time 0 60 --no-field --method eb --shape free --sensitivity --out"
    assert main(["fit", *files, *flags.split(), str(tmp_path / "out")]) == 0
    kernel = pd.read_csv(tmp_path / "out/kernel.csv")
    assert np.corrcoef(kernel["mean"], hat(kernel["distance"], kernel["lag"]))[0, 1] > 0.9
    variants = pd.read_csv(tmp_path / "out/sensitivity.csv")
    assert len(variants) >= 6
    assert variants["history.hole_radius"].dropna().between(0.15, 0.3).all()
    assert variants["note"].isna().all()
