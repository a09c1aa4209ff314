import numpy as np
import pytest
import twins
from scipy.linalg import block_diag

import lgcp_spde as ls
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.parameters.priors import COEFFICIENT_SD

KNOTS = np.array([0.0, 3, 10])
EVENTS = twins.uniform_events(150, 0) * [1, 0.7, 1]


def dense_basis(mesh, places, times):
    in_time = np.column_stack([np.interp(times, KNOTS, unit) for unit in np.eye(3)])
    return (mesh.projector(places).toarray()[:, :, None] * in_time[:, None]).reshape(len(times), -1)


def test_laplace_matches_its_dense_twin(square, coarse):
    model = ls.Model(square, "1 + y", field=ls.Matern(coarse, KNOTS))
    problem = twins.problem(model._part, EVENTS)
    value, _, latent = MarginalLikelihood(problem, problem.integrands, True)(twins.FIELD, None)

    def basis(places, times):
        design = np.column_stack([np.ones(len(times)), places[:, 1]]) @ problem.transform
        return np.hstack([dense_basis(coarse, places, times), design])

    rule = problem.integrands[0].rule
    points = np.repeat(rule.cells.points, len(rule.times), axis=0)
    field_precision = twins.precision(coarse, KNOTS, 0.7, 3.0, 0.1)
    expected, mode, covariance, mean = twins.laplace(
        block_diag(field_precision, np.eye(2) / COEFFICIENT_SD**2),
        np.append(np.zeros(len(field_precision)), problem.level),
        basis(EVENTS[["x", "y"]].to_numpy(), EVENTS["t"].to_numpy()).sum(axis=0),
        basis(points, np.tile(rule.times, len(rule.cells.points))),
        rule.weights().ravel(),
    )
    assert value == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(latent.mode, mode, atol=1e-5)
    np.testing.assert_allclose(latent.mean, mean, atol=1e-5)
    np.testing.assert_allclose(latent.variance, np.diag(covariance)[:-2], rtol=1e-5)
    np.testing.assert_allclose(latent.covariance, covariance[-2:, -2:], rtol=1e-5)


def test_full_likelihood_matches_brute_force(square):
    """The twin sums the intensity itself on a fine grid, with no weights or offset."""
    mesh = ls.Mesh(
        [(0, 0), (4, 0), (4, 4), (0, 4), (2, 2)], [(k, (k + 1) % 4, 4) for k in range(4)]
    )
    parameters = twins.FIELD | twins.HISTORY | {"Intercept": -1.0, "history.alpha": -1.0}
    events = EVENTS[:25]
    line, line_weights = twins.gauss(np.linspace(0, 4, 17), 3)
    cuts = np.unique(np.append(events["t"] + 0.5, KNOTS).clip(0, 10))
    instants, instant_weights = twins.gauss(cuts, 3)
    grid = events[:0].reindex(range(len(line) ** 2 * len(instants)))
    grid[:] = np.stack(np.meshgrid(line, line, instants, indexing="ij"), axis=-1).reshape(-1, 3)
    weights = np.einsum("i,j,k->ijk", line_weights, line_weights, instant_weights).ravel()
    expected = twins.laplace(
        twins.precision(mesh, KNOTS, 0.7, 3.0, 0.1),
        np.zeros(15),
        dense_basis(mesh, events[["x", "y"]].to_numpy(), events["t"].to_numpy()).sum(axis=0),
        dense_basis(mesh, grid[["x", "y"]].to_numpy(), grid["t"].to_numpy()),
        weights * np.exp(twins.history(parameters, events, grid) - 1),
    )[0]
    expected += (twins.history(parameters, events, events) - 1).sum()
    model = ls.Model(square, field=ls.Matern(mesh, KNOTS), history=ls.Hawkes(recovery=0.0))
    assert model.log_likelihood(events, parameters, resolution=4) == pytest.approx(
        expected, abs=0.005
    )


def test_the_likelihood_under_a_steep_field_needs_no_more_resolution(full_model):
    """One burst, far narrower than the mesh. The first rule is wrong by 80."""
    rng = np.random.default_rng(0)
    events = np.column_stack([rng.normal(2, 0.15, (400, 2)), rng.exponential(1, 400)])
    steep = {"Intercept": 0.0, "field.sigma": 5.0, "history.alpha": -0.05}
    parameters = twins.FIELD | twins.HISTORY | steep
    fine = full_model.log_likelihood(events, parameters, resolution=8)
    assert full_model.log_likelihood(events, parameters) == pytest.approx(fine, abs=0.1)


@pytest.mark.parametrize("bayesian", [True, False])
@pytest.mark.parametrize(
    ("nu", "knots", "alpha", "at_nodes"),
    [
        (1, KNOTS, None, False),
        (0.5, KNOTS, ls.Normal(0, 1), True),
        (1, None, -0.5, False),
        (None, None, None, False),
    ],
)
def test_gradient_matches_differences(square, coarse, bayesian, nu, knots, alpha, at_nodes):
    field = nu and ls.Matern(coarse, knots, nu=nu)
    model = ls.Model(
        square,
        "1 + y + t",
        offset=lambda x, y, t: x / 5,
        field=field,
        history=ls.Hawkes(alpha=alpha, recovery=0.0),
    )
    values = twins.FIELD | twins.HISTORY | {"history.alpha": -0.5, "history.jump": 0.3}
    integration = "nodes" if at_nodes else "auto"
    twins.assert_gradient(model, EVENTS, values, bayesian, integration=integration)


def test_a_bent_ridge_is_followed_from_points_on_the_axes_alone():
    """E = (a² + (b - 0.1 a²)² + c²) / 2, and only the axis of a is filled."""
    from lgcp_spde.inference.hyper.ridge import RidgeSurrogate

    def exact(y):
        a, b, c = y.T
        gap = b - 0.1 * a**2
        return (a**2 + gap**2 + c**2) / 2, np.column_stack([a - 0.2 * a * gap, gap, c])

    points = np.vstack([np.zeros(3), 2 * np.eye(3), -2 * np.eye(3), [[1, 0, 0], [-1, 0, 0]]])
    surrogate = RidgeSurrogate(points, *exact(points), np.ones((2, 3)), np.arange(3) == 0)
    others = np.random.default_rng(0).uniform(-1.5, 1.5, (200, 3))
    flat = np.abs((others**2).sum(axis=1) / 2 - exact(others)[0]).max()
    assert np.abs(surrogate(others) - exact(others)[0]).max() < flat / 2
