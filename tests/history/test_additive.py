import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from contracts import excess_of
from scipy.optimize import minimize
from scipy.stats import norm

import lgcp_spde as ls
from lgcp_spde.inference.laplace import newton
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood

ADDITIVE = ls.Hawkes(link="additive", eta=0.0, recovery=0.0)
TRUTH = {"Intercept": -1.0, "field.sigma": 0.7, "field.range": 4.0, "field.theta": 0.03}
TRUTH |= twins.named(alpha=1.0, beta=2.0, sigma=0.15)


@pytest.fixture(scope="module")
def model():
    window = ls.Window(shapely.box(0, 0, 6, 6), (0, 40))
    return ls.Model(window, field=ls.Matern(ls.build_mesh(window, 1.2), 4), history=ADDITIVE)


@pytest.fixture(scope="module")
def events(model):
    return model.simulate(TRUTH, 0)


@pytest.fixture(scope="module")
def fit(model, events):
    return model.fit(events)


def test_a_cox_hawkes_process_is_recovered(fit, tmp_path):
    twins.assert_recovered(fit, TRUTH, [2, 0.8, 11, 0.5, 0.5, 0.9, 0.04])
    ratio, total = fit.derived().loc["history.branching_ratio"], fit.expected_count().iloc[0]
    assert abs(ratio["mean"] - 0.5) < 3 * ratio["sd"] < 0.12
    assert abs(total["mean"] - total["observed"]) < 0.3 * total["sd"]
    assert fit.test_residuals()["p_value"].iloc[0] > 0.001
    twins.assert_reloads(fit, tmp_path)


def test_the_iterative_solver_agrees(model, events):
    direct, other = (model.fit(events, "eb", solver=s).summary() for s in ("direct", "iterative"))
    assert ((other["mean"] - direct["mean"]).abs() < 0.2 * direct["sd"]).all()
    np.testing.assert_allclose(other["sd"], direct["sd"], rtol=0.1)


def test_triggering_is_the_historys_share_of_the_intensity(square):
    fixed = twins.named(alpha=1.0, beta=2.0, sigma=0.15, eta=0.0, recovery=0.0)
    history = ls.Hawkes(link="additive", **{name[8:]: v for name, v in fixed.items()})
    model = ls.Model(square, history=history)
    events = model.simulate({"Intercept": 1.0}, 0).sample(frac=1, random_state=0)
    fit = model.fit(events)
    added, rate = (
        twins.history(fixed, events, events),
        np.exp(fit.summary().loc["Intercept", "mean"]),
    )
    found = fit.triggering().loc[events.index, "probability"]
    np.testing.assert_allclose(found, added / (added + rate), atol=1e-3)
    west = shapely.box(0, 0, 1.5, 4)
    parts = fit.expected_count({"west": west, "east": square.outline - west}, time=(0, 10))
    whole = twins.integral(fixed, events, lambda x, y, t: np.log(rate), 4, 10, 10, 4, True)
    assert parts["mean"].sum() == pytest.approx(whole, rel=1e-3)
    point = pd.DataFrame({"x": [2.0], "y": [2.0], "t": [5.0]})
    expected = rate + twins.history(fixed, events, point)[0]
    assert fit.predict(point)["intensity"].iloc[0] == pytest.approx(expected, rel=3e-3)
    shares = norm.cdf(4, events[["x", "y"]], 0.15) - norm.cdf(0, events[["x", "y"]], 0.15)
    later = 16 * rate + shares.prod(axis=1) @ np.exp(-2 * (10.2 - events["t"]))
    assert fit.hazard(10.2)["hazard"].iloc[0] == pytest.approx(later, rel=3e-3)


@pytest.fixture
def bent(square, coarse):
    """Crowds that are about half triggered, where the log-likelihood is convex in the field."""
    rng = np.random.default_rng(0)
    events = (
        twins.uniform_events(4, 0).loc[np.repeat(range(4), 40)] * 0.8 + rng.random((160, 3)) / 4
    )
    spec = ls.Model(square, field=ls.Matern(coarse, 3), history=ADDITIVE)._part
    problem = twins.problem(spec, events)
    values = twins.FIELD | twins.named(alpha=0.5, beta=1.0, sigma=0.5, eta=0.0, recovery=0.0)
    return events, problem, values | {"field.sigma": 3.0, "field.range": 1.5}


def test_laplace_matches_a_dense_twin_where_newton_needs_its_guard(bent, coarse, monkeypatch):
    (events, problem, values), guarded, factor = bent, [], newton._factor

    def watched(*arguments):
        guarded.append(not (found := factor(*arguments))[1])
        return found

    monkeypatch.setattr(newton, "_factor", watched)
    likelihood, rule = (
        MarginalLikelihood(problem, problem.integrands, False),
        problem.integrands[0].rule,
    )
    value, _, latent = likelihood(values, np.array([-1.0]))
    assert any(guarded)

    def basis(places, times):
        in_time = np.column_stack([np.interp(times, [0, 5, 10], unit) for unit in np.eye(3)])
        products = coarse.projector(places).toarray()[:, :, None] * in_time[:, None]
        return products.reshape(len(times), -1)

    own, added = (
        basis(events[["x", "y"]].to_numpy(), events["t"]),
        twins.history(values, events, events),
    )
    points = np.repeat(rule.cells.points, len(rule.times), axis=0)
    others, weights = basis(points, np.resize(rule.times, len(points))), rule.weights().ravel()
    prior = twins.precision(coarse, np.array([0, 5, 10.0]), 3.0, 1.5, 0.1)

    def terms(x):
        rates, expected = np.exp(own @ x - 1), weights * np.exp(others @ x - 1)
        share = rates / (rates + added)
        loss = x @ prior @ x / 2 + expected.sum() - np.log(rates + added).sum()
        return loss, prior @ x + expected @ others - share @ own, expected, share

    top = minimize(
        lambda x: terms(x)[:2], latent.mode + 0.01, jac=True, method="L-BFGS-B", tol=1e-13
    )
    loss, _, expected, share = terms(top.x)
    hessian = prior + others.T * expected @ others - own.T * (share * (1 - share)) @ own
    twin = (np.linalg.slogdet(prior)[1] - np.linalg.slogdet(hessian)[1]) / 2 - loss
    twin -= twins.integral(values, events, lambda x, y, t: -np.inf, panels=6, additive=True)
    assert value == pytest.approx(twin, abs=2e-3)
    np.testing.assert_allclose(latent.variance, np.diag(np.linalg.inv(hessian)), rtol=2e-3)


def test_etas_is_recovered_and_forecast_with_its_marks(tmp_path):
    window = ls.Window(shapely.box(0, 0, 8, 8), (0, 40))
    history = ls.Hawkes(
        link="additive", eta=0.0, decay="power", spread="power", mark="m", recovery=0.0
    )
    sizes = ls.Marks("m", "exponential", threshold=2.0)
    truth = {"Intercept": -1.5, "marks.Intercept": -np.log(np.log(10))}
    truth |= twins.named(alpha=0.2, beta=20.0, sigma=0.1, p=1.3, q=1.8, gamma=1.1)
    events = ls.Model(window, history=history, marks=sizes).simulate(truth, 0)
    fit = ls.Model(window, history=history).fit(events, "ml")
    twins.assert_recovered(fit, truth, [0.3, 0.3, 40, 0.08, 0.4, 1.1, 0.4])
    alpha, beta, p, gamma = fit.summary().loc[
        list(twins.named(alpha=0, beta=0, p=0, gamma=0)), "mean"
    ]
    ratio = alpha * np.exp(gamma * events["m"]).mean() * (1 - (1 + 40 * beta) ** (1 - p))
    found = fit.derived().loc["history.branching_ratio", "mean"]
    assert found == pytest.approx(ratio / (beta * (p - 1)), rel=1e-4)
    assert (
        twins.assert_reloads(fit, tmp_path).forecast_events(42, runs=2)["m"].isin(events["m"]).all()
    )


@pytest.mark.parametrize("decay", ["exponential", "power"])
def test_the_likelihood_and_its_maximum_match_hawkesbook(decay):
    book = pytest.importorskip("hawkesbook")
    model = ls.Model(
        ls.Window(None, (0, 400)), history=ls.Hawkes(link="additive", decay=decay, recovery=0.0)
    )
    truth = {"Intercept": 0.0} | twins.named(alpha=1.2, beta=2.0)
    truth |= twins.named(p=2.2) if decay == "power" else {}
    events = model.simulate(truth, 0)

    def theirs(values):
        rate, alpha, beta, *p = np.exp(values[0]), *values[1:]
        if not p:
            return book.exp_log_likelihood(
                events["t"].to_numpy(), 400.0, np.array([rate, alpha, beta])
            )
        own = np.array([rate, alpha * beta ** -p[0], 1 / beta, p[0]])
        return book.power_log_likelihood(events["t"].to_numpy(), 400.0, own)

    assert model.log_likelihood(events, truth) == pytest.approx(theirs([*truth.values()]), abs=1e-6)
    fit = model.fit(events, "ml")
    table = fit.summary()
    assert fit.log_marginal_likelihood == pytest.approx(theirs(table["mean"].to_numpy()), abs=1e-6)
    for step in 0.02 * np.diag(table["sd"]):
        assert (
            max(theirs(table["mean"].to_numpy() + s) for s in (step, -step))
            < fit.log_marginal_likelihood
        )
    twins.assert_recovered(fit, truth, [1.1, 1.7, 20, 4.5] if decay == "power" else [0.7, 0.7, 1.2])


def test_a_supercritical_process_is_stopped_and_flagged():
    model = ls.Model(ls.Window(None, (0, 30)), history=ls.Hawkes(link="additive", recovery=0.0))
    with pytest.raises(ls.ExplosionError, match="ran away"):
        model.simulate({"Intercept": 0} | twins.named(alpha=3, beta=1), 0, max_events=10_000)
    events = model.simulate({"Intercept": 1} | twins.named(alpha=1.15, beta=1), 0)
    assert not twins.check(model.fit(events, "eb"), "stability")["passed"]


def test_triggering_needs_the_additive_link(full_fit):
    with pytest.raises(ls.InputError, match="additive"):
        full_fit.triggering()


def test_uncertain_times_do_not_weaken_the_mean():
    history, covariates = (
        ls.Hawkes(link="additive", alpha=0.02, beta=0.1, recovery=0.0),
        {"c": lambda t: np.cos(2 * np.pi * t)},
    )
    model = ls.Model(ls.Window(None, (0, 3000)), "1 + c", covariates=covariates, history=history)
    truth = {"Intercept": 0.5, "c": 1.5, "history.alpha": 0.02}
    fit = model.fit(twins.in_bins(model.simulate(truth, 0), 0.25), "eb")
    twins.assert_recovered(fit, truth, [0.2, 0.2])  # times drawn blindly would give c = 1.2


def test_an_unseen_part_must_be_cut_from_the_window(square):
    with pytest.raises(ls.InputError, match="holes"):
        ls.Model(square, history=ADDITIVE, offset=lambda x, y: np.where(x < 1, -np.inf, 0))


@pytest.mark.reference
def test_tight_clusters_are_never_dismissed_without_a_caveat(model):
    for seed in range(3):
        row = model.fit(model.simulate(TRUTH, seed), "eb").test_history().iloc[0]
        if excess_of(row) == 0:
            assert "may hide triggering" in row["caveats"]
        else:
            assert row["half_life"] < 2 and "hardly fades" not in row["caveats"]


def test_a_power_laws_half_life_counts_from_the_end_of_the_recovery():
    history = ls.Hawkes(link="additive", decay="power", beta=10.0, p=2.0, recovery=1.0)
    fit = ls.Model(ls.Window(None, (0, 50)), history=history).fit(np.arange(1.0, 50), "eb")
    half = fit.derived().loc["history.half_life", "mode"]
    assert ((1 + 10 * (1 + half)) / 11) ** -2 == pytest.approx(0.5)
