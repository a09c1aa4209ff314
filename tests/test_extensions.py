"""The terms of extensions.py each match a dense twin, and recover their truth in a whole fit."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from extensions import Measurements, PlotEffects, RegionCounts, TwoScales, squares
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, poisson

import lgcp_spde as ls
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.parameters.priors import COEFFICIENT_SD

KNOTS = np.array([0.0, 4, 10])
EVENTS = twins.uniform_events(150, 0) * [1, 0.7, 1]
PLANE = ls.Window(shapely.box(0, 0, 12, 12))


def marginal(model, table, values):
    problem = twins.problem(model._part, table)
    return problem, MarginalLikelihood(problem, problem.integrands, True)(values, None)


def dense(problem, mesh, places, times):
    """B for a Matérn field on KNOTS and the mean 1 + y."""
    in_time = np.column_stack([np.interp(times, KNOTS, unit) for unit in np.eye(3)])
    field = mesh.projector(places).toarray()[:, :, None] * in_time[:, None]
    design = np.column_stack([np.ones(len(times)), places[:, 1]]) @ problem.transform
    return np.hstack([field.reshape(len(times), -1), design])


def prior_of(problem, mesh, *others):
    field = twins.precision(mesh, KNOTS, 0.7, 3.0, 0.1)
    precision = block_diag(*others, field, np.eye(2) / COEFFICIENT_SD**2)
    return precision, np.append(np.zeros(len(precision) - 2), problem.level)


def on_rule(problem):
    rule = problem.integrands[0].rule
    places = np.repeat(rule.cells.points, len(rule.times), axis=0)
    return places, np.resize(rule.times, len(places)), rule.weights().ravel()


def assert_matches(found, value, mode, covariance, mean):
    assert found.value == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(found.moments.mode, mode, atol=1e-5)
    np.testing.assert_allclose(found.moments.mean, mean, atol=1e-5)
    np.testing.assert_allclose(found.moments.variance, np.diag(covariance)[:-2], rtol=1e-5)
    np.testing.assert_allclose(found.moments.covariance, covariance[-2:, -2:], rtol=1e-5)


@pytest.mark.reference
def test_independent_effects_beside_a_field_match_their_dense_twin(square, coarse):
    model = ls.Model(square, "1 + y", field=[PlotEffects(2.0, 2), ls.Matern(coarse, KNOTS)])
    problem, found = marginal(model, EVENTS, twins.FIELD | {"plots.sigma": 0.4})

    def basis(places, times):
        plots = np.eye(4)[2 * (places[:, 0] >= 2) + (places[:, 1] >= 2)]
        return np.hstack([plots, dense(problem, coarse, places, times)])

    places, times, weights = on_rule(problem)
    at_events = basis(EVENTS[["x", "y"]].to_numpy(), EVENTS["t"].to_numpy()).sum(axis=0)
    prior = prior_of(problem, coarse, np.eye(4) / 0.16)
    assert_matches(found, *twins.laplace(*prior, at_events, basis(places, times), weights))


def test_independent_effects_are_recovered_and_serve_every_method(tmp_path):
    window = ls.Window(PLANE.outline, (0, 10))
    model = ls.Model(window, field=PlotEffects(1.0, 12))
    truth = {"Intercept": 1.0, "plots.sigma": 0.5}
    fit = model.fit(events := model.simulate(truth, 0))
    twins.assert_recovered(fit, truth, [0.22, 0.18])
    counts = np.histogram2d(events["x"], events["y"], [np.arange(13)] * 2)[0].ravel()
    assert np.corrcoef(fit.field()["mean"], np.log(counts))[0, 1] > 0.99
    assert fit.derived().index.tolist() == ["plots.variance"]
    assert fit.checks()["passed"].all()
    assert fit.expected_count()["mean"].item() == pytest.approx(len(events), rel=0.01)
    assert fit.forecast(20, runs=20)["mean"].item() == pytest.approx(len(events), rel=0.05)
    assert fit.test_residuals()["p_value"].item() > 0.001
    assert fit.plot().axes[2].get_title() == "Latent plots"
    loaded = twins.assert_reloads(fit, tmp_path, components=[PlotEffects])
    assert loaded.effect("plots", [7])["mean"].item() == pytest.approx(fit.field()["mean"][7], 1e-4)
    with pytest.raises(ls.InputError, match="Give the class"):
        ls.load(tmp_path / "fit.lgcp")


def test_normal_measurements_have_their_closed_form(square, coarse):
    model = ls.Model(square, "1 + y", field=ls.Matern(coarse, KNOTS))._observed_as(Measurements(80))
    values = twins.FIELD | {"noise.sd": 0.3}
    table = model.simulate(values | {"Intercept": 2.0, "y": -0.2}, 0)
    problem, found = marginal(model, table, values)
    basis = dense(problem, coarse, table[["x", "y"]].to_numpy(), table["t"].to_numpy())
    precision, centre = prior_of(problem, coarse)
    spread = basis @ np.linalg.solve(precision, basis.T) + 0.09 * np.eye(80)
    covariance = np.linalg.inv(precision + basis.T @ basis / 0.09)
    mean = covariance @ (precision @ centre + basis.T @ table["v"] / 0.09)
    value = multivariate_normal(basis @ centre, spread).logpdf(table["v"])
    assert_matches(found, value, mean, covariance, mean)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_normal_measurements_are_recovered(solver):
    window = ls.Window(PLANE.outline, (0, 10))
    field = ls.Matern(ls.build_mesh(window, 1.3), 3, theta=0.1)
    model = ls.Model(window, "1 + x", field=field)._observed_as(Measurements(1500))
    truth = {"Intercept": 5, "x": 0.1, "field.sigma": 0.7, "field.range": 4, "noise.sd": 0.3}
    fit = model.fit(model.simulate(truth, 0), "eb", solver=solver)
    twins.assert_recovered(fit, truth, [1.7, 0.22, 0.35, 3.3, 0.035])
    with pytest.raises(ls.InputError, match="needs a model of events"):
        fit.expected_count()


def test_counts_in_regions_match_their_dense_twin(square, coarse):
    regions = [
        shapely.box(0, 0, 1.5, 4),
        shapely.box(1.5, 0, 4, 2),
        shapely.Point(2, 2).buffer(1.5),
    ]
    counts = np.array([90.0, 4, 31])
    model = ls.Model(square, "1 + y", field=ls.Matern(coarse, KNOTS))
    table = pd.DataFrame({"count": counts})
    problem, found = marginal(model._observed_as(RegionCounts(regions)), table, twins.FIELD)
    places, times, weights = on_rule(problem)
    sums = np.array([shapely.contains_xy(region, *places.T) * weights for region in regions])
    basis = dense(problem, coarse, places, times)
    precision, centre = prior_of(problem, coarse)

    def hessian(x):
        """Of minus Σ (n log S - S), with the sums S = W exp(B x)."""
        terms = sums * np.exp(basis @ x)
        totals = terms.sum(axis=1)
        gradients = terms @ basis
        of_points = basis.T * ((1 - counts / totals) @ terms) @ basis
        return precision + of_points + gradients.T * (counts / totals**2) @ gradients

    x = found.moments.mode + 1e-3
    for _ in range(8):
        terms = sums * np.exp(basis @ x)
        gradient = (counts / terms.sum(axis=1) - 1) @ terms @ basis - precision @ (x - centre)
        x += np.linalg.solve(hessian(x), gradient)
    value = poisson.logpmf(counts, sums @ np.exp(basis @ x)).sum()
    value -= (x - centre) @ precision @ (x - centre) / 2
    value += (np.linalg.slogdet(precision)[1] - np.linalg.slogdet(hessian(x))[1]) / 2
    covariance = np.linalg.inv(hessian(x))
    skew = [np.vdot(covariance, hessian(x + 1e-20j * unit).imag) * 1e20 for unit in np.eye(len(x))]
    assert_matches(found, value, x, covariance, x - covariance @ skew / 2)


def test_counts_in_regions_are_recovered_where_their_middles_would_mislead():
    """The intensity swings within each region, so its integral is far from its middle value."""
    window = ls.Window(shapely.box(0, 0, 6, 6))
    wave = {"wave": lambda x, y: np.cos(1.5 * np.pi * x) * y / 3}
    field = ls.Matern(ls.build_mesh(window, 1.2), range=5.0)
    model = ls.Model(window, "1 + wave", covariates=wave, field=field)
    model = model._observed_as(RegionCounts(squares(1.0, 6)))
    truth = {"Intercept": 4.0, "wave": 1.0, "field.sigma": 0.3}
    fit = model.fit(model.simulate(truth, 0))
    twins.assert_recovered(fit, truth, [1.4, 1.1, 0.4])


def two_scales(values, past, at):
    apart = at[["x", "y", "t"]].to_numpy()[:, None] - past[["x", "y", "t"]].to_numpy()
    fast, slow = (values | {"history.beta": values["history.beta"] / k} for k in (1, 10))
    in_time = twins.temporal_kernel(fast, apart[..., 2])
    in_time += values["history.slow"] * twins.temporal_kernel(slow, apart[..., 2])
    in_space = twins.spatial_kernel(values, apart[..., :2])
    return (in_space * in_time).sum(axis=1) / (1 + values["history.slow"])


@pytest.mark.parametrize("link", ["log", "additive"])
def test_a_new_decay_matches_brute_force(square, link):
    values = twins.HISTORY | {"Intercept": -1.0, "history.beta": 2.0, "history.slow": 0.3}
    events = twins.uniform_events(20, 1)
    line, line_weights = twins.gauss(np.linspace(0, 4, 11), 4)
    cuts = np.unique(np.append(events["t"] + 0.5, np.linspace(0, 10, 11)).clip(0, 10))
    instants, instant_weights = twins.gauss(cuts, 3)
    grid = np.stack(np.meshgrid(line, line, instants, indexing="ij"), axis=-1).reshape(-1, 3)
    weights = np.einsum("i,j,k->ijk", line_weights, line_weights, instant_weights).ravel()

    def intensity(at):
        history = two_scales(values, events, at)
        return np.exp(history - 1) if link == "log" else np.exp(-1) + history

    expected = np.log(intensity(events)).sum()
    expected -= weights @ intensity(pd.DataFrame(grid, columns=["x", "y", "t"]))
    model = ls.Model(square, history=ls.Hawkes(link=link, decay=TwoScales, recovery=0.0))
    found = model.log_likelihood(events, values, resolution=4)
    assert found == pytest.approx(expected, abs=0.02 if link == "log" else 1e-3)


@pytest.mark.reference
def test_a_new_decay_is_recovered(square):
    truth = {"Intercept": -0.5} | twins.named(alpha=1.0, beta=4.0, sigma=0.1, slow=0.15)
    history = ls.Hawkes(link="additive", decay=TwoScales, eta=0.0, recovery=0.0)
    model = ls.Model(ls.Window(square.outline, (0, 50)), history=history)
    fit = model.fit(model.simulate(truth, 0), "eb")
    twins.assert_recovered(fit, truth, [0.35, 0.65, 6, 0.025, 0.4])
    beta, slow = fit.summary().loc[["history.beta", "history.slow"], "mode"]
    half_life = fit.derived().loc["history.half_life", "mode"]
    assert TwoScales(beta, slow).value(half_life) == pytest.approx(0.5)
    assert fit.test_residuals()["p_value"].item() > 0.001
