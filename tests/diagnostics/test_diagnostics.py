"""Residuals, the test for a history effect, and the allowance for the subgrid field."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import twins
from contracts import excess_of
from scipy.integrate import quad
from scipy.special import k1
from scipy.stats import kstest, multivariate_normal, norm

import lgcp_spde as ls
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.diagnostics.pairs import pair_rates
from lgcp_spde.diagnostics.parts import Parts
from lgcp_spde.inference.hyper import optimise
from lgcp_spde.latent.subgrid import MaternSubgrid, MeshScales
from lgcp_spde.triggering.kernel_scan import chance_of_any


def test_rescaled_gaps_match_the_compensator(square):
    history = ls.Hawkes(alpha=0.4, beta=0.8, sigma=0.3, eta=0.4, recovery=0.5)
    events = twins.uniform_events(30, 0).sort_values("t")
    clock = (
        ls.Model(square, "0", history=history).fit(events).rescaled_gaps(tiles=1)["gap"].cumsum()
    )
    for row in events.index[[5, 29]]:
        exact = twins.integral(twins.HISTORY, events, lambda x, y, t: 0, duration=events["t"][row])
        assert clock[row] == pytest.approx(exact, rel=1e-3)


@pytest.mark.reference
def test_the_residual_test_keeps_its_level(square):
    model = ls.Model(square, "1 + x")
    p_values = [
        model.fit(model.simulate({"Intercept": -0.5, "x": 0.3}, seed)).test_residuals(seed=seed)[
            "p_value"
        ][0]
        for seed in range(60)
    ]
    assert kstest(p_values, "uniform", alternative="greater").pvalue > 0.01  # not too small


def test_residuals_and_pairs_reject_a_poisson_fit_to_clusters(square, coarse):
    model = ls.Model(square, field=ls.Matern(coarse, 3))
    events = model.simulate(twins.FIELD | {"Intercept": 1.5, "field.sigma": 1.5}, 0)
    wrong, right = ls.Model(square).fit(events), model.fit(events, "eb")
    assert wrong.test_residuals()["p_value"][0] < 1e-4 < right.test_residuals()["p_value"][0]
    assert wrong.residuals()["residual"].std() > 2 > 1.3 > right.residuals()["residual"].std()
    assert wrong.pair_statistic()["outside"].mean() > 0.4 > right.pair_statistic()["outside"].mean()


def test_the_full_model_passes_its_own_data(each_solver, full_events):
    tiles = each_solver.residuals()
    assert tiles["observed"].sum() == len(full_events) and tiles["area"].sum() == pytest.approx(16)
    assert each_solver.test_residuals()["p_value"][0] > 0.001
    assert each_solver.pair_statistic()["outside"].mean() < 0.25


def test_pairs_are_counted_as_by_hand():
    events = twins.uniform_events(200, 0).sort_values("t").to_numpy()
    later, earlier = np.tril_indices(200, -1)
    apart = events[later] - events[earlier]
    count = ((np.hypot(*apart[:, :2].T) // 0.5 == 1) & (apart[:, 2] < 2)).sum()
    rates = pair_rates(events, np.array([0, 0.5, 1]), np.array([0, 2.0]), 160)
    assert rates[1, 0] == pytest.approx(count / (200 * 199 * 0.75 * np.pi * 2 / 160))


def test_the_chance_of_any_matches_closed_forms():
    rng, close = np.random.default_rng(0), np.full((4, 4), 0.7) + 0.3 * np.eye(4)
    assert chance_of_any(7, np.eye(5), rng) == pytest.approx(10 * norm.sf(7), rel=1e-3)
    exact = 1 - multivariate_normal(cov=close).cdf(np.full(4, 2), lower_limit=np.full(4, -2))
    assert chance_of_any(2, close, rng) == pytest.approx(exact, rel=0.02)


def test_inhibition_is_found(each_solver):
    (row,) = each_solver.test_history().itertuples()
    assert row.p_value < 1e-3 and row.statistic < 0


def test_triggering_is_found_from_a_fit_without_history(square):
    truth = twins.HISTORY | {"Intercept": 1.0, "history.alpha": 0.02, "history.sigma": 0.05}
    events = ls.Model(square, history=ls.Hawkes(recovery=0.0)).simulate(
        truth | {"history.recovery": 0, "history.beta": 2}, 0
    )
    row = ls.Model(square).fit(events).test_history().iloc[0]
    assert excess_of(row) == 1 and "no field" in row["caveats"]


@pytest.mark.reference
def test_the_history_test_keeps_its_level_on_poisson_data(square):
    fits = (ls.Model(square).fit(twins.uniform_events(150, seed)) for seed in range(30))
    p_values = np.array([fit.test_history()["p_value"][0] for fit in fits])
    assert (p_values < 0.05).sum() <= 4 and 7 <= (p_values < 0.5).sum() <= 22


@pytest.mark.reference
def test_a_coarse_mesh_invents_triggering_unless_it_is_allowed_for():
    window = ls.Window(shapely.box(0, 0, 12, 12), (0, 40))
    nature = ls.Model(window, field=ls.Matern(ls.build_mesh(window, 0.2), 61))
    truth = {"Intercept": -0.3, "field.sigma": 1, "field.range": 5, "field.theta": 0.05}
    events, mesh = nature.simulate(truth, 0), ls.build_mesh(window, 1.5)
    history = ls.Hawkes(beta=0.5, sigma=0.35, eta=0, recovery=0.0)
    naive, allowed = (
        ls.Model(window, field=ls.Matern(mesh, 5, subgrid=subgrid), history=history).fit(
            events, "eb"
        )
        for subgrid in (False, True)
    )
    assert naive.summary().loc["history.alpha", "q025"] > 0
    assert excess_of(naive.test_history().iloc[0]) == 1
    low, high = allowed.summary().loc["history.alpha", ["q025", "q975"]]
    assert low < 0 < high and excess_of(allowed.test_history().iloc[0]) == 0


def test_the_subgrid_covariance_runs_from_everything_to_nothing():
    def covariance(edge, step):
        grain = MeshScales(edge, step, 1e4, np.array([1e-9]), 1)
        return MaternSubgrid(1, np.array([1, 8**0.5, 0.2]), grain, 1.0).covariance(0.5, 0.3, 0.0)

    in_space = quad(lambda r: r**2 * k1(r) * np.exp(-(r**2) / 0.18) / 0.09, 0, 5)[0]
    in_time = np.exp(-0.2) * 0.5 / 0.7
    assert covariance(0.02, 0.05) == pytest.approx(0, abs=0.005)
    # On a fine mesh, it is what straight lines between knots 4 apart miss of the AR(1) process.
    starts, lags = np.linspace(0, 4, 81)[:-1, None] + 0.025, 1 + np.arange(4000) / 100 + 0.005
    hats = [
        np.maximum(1 - np.abs(t[..., None] / 4 - np.arange(14)), 0) for t in (starts, starts + lags)
    ]
    knots = np.exp(-0.8 * np.abs(np.subtract.outer(np.arange(14), np.arange(14))))
    seen = (hats[0] @ knots * hats[1]).sum(axis=-1).mean(axis=0) @ np.exp(-0.5 * (lags - 1)) / 200
    assert covariance(0.02, 4.0) == pytest.approx(in_space * (in_time - seen), rel=0.05)


def test_a_search_that_is_cut_short_fails_its_check(full_model, full_events, monkeypatch):
    monkeypatch.setattr(optimise, "MOST_STEPS", 1)
    with pytest.warns(ls.FitWarning, match="did not converge"):
        fit = full_model.fit(full_events, "eb")
    check = twins.check(fit, "convergence")
    assert not check["passed"] and check["value"] > 0.1


def test_an_integral_over_the_hyperparameters_that_moved_fails_its_check(full_fit):
    result = full_fit._result
    assert twins.check(full_fit, "hyperparameter integration")["passed"]
    unsettled = replace(result.best, posterior=replace(result.best.posterior, error=0.4))
    check = twins.check(
        ls.Fit(Parts(Analysis(replace(result, conditionals=[unsettled]))), ls.Model._chosen),
        "hyperparameter integration",
    )
    assert not check["passed"] and check["value"] == pytest.approx(0.4)


@pytest.mark.parametrize(("range_", "passed"), [(1.0, False), (8.0, True)])
def test_an_additive_history_needs_a_mesh_that_resolves_the_field(square, coarse, range_, passed):
    field = ls.Matern(coarse, sigma=0.5, range=range_)
    history = ls.Hawkes(link="additive", beta=1.0, sigma=0.2, eta=0.0, recovery=0.0)
    fit = ls.Model(square, field=field, history=history).fit(twins.uniform_events(80, 0), "eb")
    assert twins.check(fit, "allowance for the mesh")["passed"] == passed


def test_the_subgrid_covariance_at_each_separation_averages_to_that_under_a_kernel():
    scales = MeshScales(1.0, 5.0, 100.0, np.array([0.3]), 3000)
    subgrid = MaternSubgrid(1, np.array([0.8, 4.0, 0.05]), scales, 0.0)
    levels = (np.arange(200) + 0.5) / 200
    distances, lags = 0.3 * np.sqrt(-2 * np.log(levels)), -np.log(levels) / 0.5
    assert subgrid.covariances(distances, lags).mean() == pytest.approx(
        subgrid.covariance(0.5, 0.3, 0.0), rel=0.01
    )
