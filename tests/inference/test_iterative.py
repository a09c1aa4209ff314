"""Whole fits by the iterative solver, against the direct one, and the choice between them."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
import twins

import lgcp_spde as ls
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.inference.accuracy import probes
from lgcp_spde.inference.hyper import integration
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.runtime import sizing

WINDOW = ls.Window(shapely.box(0, 0, 8, 8), (0, 40))
MESH = ls.build_mesh(WINDOW, 1.0, margin=2.5)
TRUTH = {"Intercept": -0.5, "x": 0.1, "field.sigma": 0.8, "field.range": 4, "field.theta": 0.05}
TRUTH |= {"history.alpha": -0.8, "history.beta": 0.4, "history.sigma": 0.25}
FULL = ls.Model(WINDOW, "1 + x", field=ls.Matern(MESH, 6), history=ls.Hawkes(eta=0.0, recovery=0.0))


def assert_agree(exact, rough):
    assert exact.converged and rough.converged
    a, b = exact.summary(), rough.summary()
    assert ((b["mean"] - a["mean"]).abs() < 0.2 * a["sd"]).all()
    np.testing.assert_allclose(b["sd"], a["sd"], rtol=0.1)
    a, b = exact.field(), rough.field()
    assert np.sqrt(np.mean((b["sd"] / a["sd"] - 1) ** 2)) < 0.05
    assert np.sqrt(np.mean(((b["mean"] - a["mean"]) / a["sd"]) ** 2)) < 0.1
    assert twins.check(rough, "Monte Carlo error")["passed"]
    assert "Monte Carlo error" not in set(exact.checks()["check"])
    error = rough._result.monte_carlo.log_likelihood
    assert abs(rough.log_marginal_likelihood - exact.log_marginal_likelihood) < 5 * error + 0.1


@pytest.mark.reference
def test_one_quiet_round_does_not_cut_a_skewed_interval_short(monkeypatch):
    """Here the first round's points are all predicted, and stopping then loses 0.5 sd of an end."""
    events = FULL.simulate(TRUTH, 0)
    usual = FULL.fit(events, solver="direct").summary()
    monkeypatch.setattr(integration, "_SETTLED", 0.0)
    longest = FULL.fit(events, solver="direct").summary()
    ends = ["q025", "q975"]
    assert (usual - longest)[ends].abs().div(longest["sd"], axis=0).max(axis=None) < 0.25


@pytest.mark.reference
@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_the_full_model_agrees(method):
    events = FULL.simulate(TRUTH, 0)
    assert_agree(*(FULL.fit(events, method, solver=s) for s in ("direct", "iterative")))


def hot_spot():
    """A peak of exp(7) crosses the window, on a field with sd 2."""

    def spot(x, y, t):
        return 7 * np.exp(-((x - t / 5) ** 2 + (y - 4 - 2 * np.sin(t / 6)) ** 2) / 4)

    field = {"Intercept": -4.5, "field.sigma": 2, "field.range": 4, "field.theta": 0.05}
    return ls.Model(WINDOW, offset=spot, field=ls.Matern(MESH, 9)).simulate(field, 0)


@pytest.mark.reference
def test_a_moving_hot_spot_agrees_and_gets_more_probes(monkeypatch):
    model, events = ls.Model(WINDOW, field=ls.Matern(MESH, 9)), hot_spot()
    exact, rough = (model.fit(events, "eb", solver=s) for s in ("direct", "iterative"))
    assert exact.summary().loc["field.sigma", "mean"] > 2
    assert_agree(exact, rough)
    assert rough._result.monte_carlo.batches > 4
    monkeypatch.setattr(probes, "_MOST_BATCHES", 3)
    monkeypatch.setattr(probes, "ESTIMATE_AIM", 0.004)
    assert not twins.check(model.fit(events, "eb", solver="iterative"), "Monte Carlo error").passed


@pytest.mark.reference
def test_the_reported_error_matches_the_scatter_between_seeds():
    mesh = ls.build_mesh(WINDOW, 1.6, margin=2.5)
    model, events = ls.Model(WINDOW, field=ls.Matern(mesh, 5)), hot_spot()
    exact = model.fit(events, "ml", integration="nodes", solver="direct").summary()
    ratios = []
    for seed in range(7):
        fit = model.fit(events, "ml", integration="nodes", solver="iterative", seed=seed)
        gaps = (fit.summary()["mean"] - exact["mean"]) / exact["sd"]
        ratios.append(gaps.abs().max() / twins.check(fit, "Monte Carlo error")["value"])
    assert 0.3 < np.median(ratios) < 2


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_joint_draws_have_the_posterior_covariance(square, coarse, solver):
    model = ls.Model(square, "1 + x", field=ls.Matern(coarse, 3))
    events = twins.uniform_events(300, 0).query("x < 1 + t / 3")
    problem = twins.problem(model._part, events, solver=solver)
    here, factor = MarginalLikelihood(problem, problem.integrands, True).mode(twins.FIELD)
    root = np.linalg.cholesky(here.hessian()(np.eye(len(here.latent))))
    white = factor.draw(4000, np.random.default_rng(0)) @ root
    np.testing.assert_allclose(white.T @ white / 4000, np.eye(len(root)), atol=0.09)


def test_the_log_likelihood_states_its_error():
    model = ls.Model(WINDOW, field=ls.Matern(MESH, 9))
    values = {"Intercept": -2, "field.sigma": 2.5, "field.range": 4, "field.theta": 0.05}
    arguments, options = (hot_spot(), values), {"integration": "nodes"}
    with pytest.warns(ls.FitWarning, match="Monte Carlo error") as caught:
        rough = model.log_likelihood(*arguments, solver="iterative", **options)
    error = float(re.search(r"error of ([\d.]*\d)", str(caught[0].message))[1])
    assert abs(rough - model.log_likelihood(*arguments, solver="direct", **options)) < 4 * error


def test_a_scout_does_not_change_a_direct_fit(monkeypatch):
    events, tables = FULL.simulate(TRUTH, 0), []
    for scouted in (False, True):
        monkeypatch.setattr(sizing, "worth_a_warm_start", lambda sizes, answer=scouted: answer)
        tables.append(FULL.fit(events, "ml", integration="nodes", solver="direct").summary())
    pd.testing.assert_frame_equal(*tables, rtol=0.01)


@pytest.mark.parametrize(
    ("nodes", "knots", "iterative"), [(300, 5, False), (100_000, 1, False), (5000, 20, True)]
)
def test_auto_goes_by_size(nodes, knots, iterative):
    sizes = sizing.Sizes(nodes, knots, 12 * nodes * knots, 7, 10_000)
    assert sizing.is_iterative(sizes, "auto", 35) == iterative


def test_a_middling_field_is_iterative_only_if_it_is_evaluated_often():
    sizes = sizing.Sizes(678, 7, 12 * 678 * 7, 7, 2300)
    assert [sizing.is_iterative(sizes, "auto", count) for count in (15, 130)] == [False, True]


def test_too_large_a_fit_is_refused_with_sizes_that_pass(monkeypatch):
    monkeypatch.setenv("LGCP_SPDE_MEMORY_GB", "2")
    mesh, events = ls.build_mesh(WINDOW, 0.2), twins.uniform_events(100, 0)
    with pytest.raises(ls.InputError, match="needs about .* GB .* solver='iterative'"):
        ls.Model(WINDOW, field=ls.Matern(mesh, 40)).fit(events, solver="direct")
    with pytest.raises(ls.InputError, match="at most .* nodes by 400 knots") as caught:
        ls.Model(WINDOW, field=ls.Matern(mesh, 400)).fit(events)
    knots = int(re.findall(r"by (\d+) knots", str(caught.value))[-1])
    spec = ls.Model(WINDOW, field=ls.Matern(mesh, knots))._part
    assert (
        1.7e9
        < sizing.sizes_of(Specification((spec,)), (spec.read(events, "error"),), False, 1).memory(
            True
        )
        <= 2e9
    )
    monkeypatch.setenv("LGCP_SPDE_MEMORY_GB", "plenty")
    with pytest.raises(ls.InputError, match="LGCP_SPDE_MEMORY_GB must be a number"):
        FULL.fit(events)


def test_an_option_that_the_model_cannot_use_changes_nothing(square, coarse):
    events = twins.uniform_events(60, 0)
    fixed = {"sigma": 0.5, "range": 3.0}
    both = [ls.Matern(coarse, **fixed), ls.AR1(3, sigma=0.5, theta=0.1)]
    for field, options in (
        (both, {"solver": "iterative"}),
        (both[0], {"solver": "iterative"}),
        (None, {"integration": "nodes"}),
    ):
        model = ls.Model(square, field=field)
        fit = model.fit(events, "eb", **options)
        pd.testing.assert_frame_equal(fit.summary(), model.fit(events, "eb").summary())
