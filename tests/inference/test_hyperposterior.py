from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
import twins
from scipy.special import digamma, gammaln, logsumexp, polygamma, softmax

import lgcp_spde as ls
from lgcp_spde.inference import solve
from lgcp_spde.inference.accuracy import resolution
from lgcp_spde.inference.hyper import integration as hyperposterior
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.integration import integrate
from lgcp_spde.inference.hyper.optimise import maximise
from lgcp_spde.inference.hyper.surrogate import Surrogate


class Banana:
    """Logs of gamma variables, with the second bent by the square of the first."""

    shapes = np.array([3.0, 8.0, 2.0, 20.0, 5.0])
    exact = True
    coordinates = SimpleNamespace(latent=[], coefficients=0)

    def __call__(self, z, near=None):
        u = z - [0, 0.3 * z[0] ** 2, 0, 0, 0]
        gradient = self.shapes - np.exp(u)
        gradient[0] -= 0.6 * z[0] * gradient[1]
        return Evaluation(
            z, self.shapes @ u - np.exp(u).sum(), gradient, z, z, z, np.zeros((0, 0)), z
        )

    def far_from(self, places, near):
        return [self(z) for z in places]

    def information(self, point):
        return np.eye(len(point.z))

    def log_prior(self, z):
        return 0 * z[0]

    def adapt(self, point):
        return point


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_curved_density_is_integrated(seed):
    target = Banana()
    optimum = maximise(target, target(np.full(5, -3.0)))
    assert optimum.converged
    posterior = integrate(target, optimum, np.random.default_rng(seed))
    means, sds = digamma(target.shapes), np.sqrt(polygamma(1, target.shapes))
    draws = posterior.draws.copy()
    draws[:, 1] -= 0.3 * draws[:, 0] ** 2
    found = posterior.draw_weights @ draws
    assert np.abs((found - means) / sds).max() < 0.06
    np.testing.assert_allclose(
        np.sqrt(posterior.draw_weights @ (draws - found) ** 2), sds, rtol=0.06
    )
    assert posterior.log_evidence == pytest.approx(gammaln(target.shapes).sum(), abs=0.05)
    mixed = posterior.point_weights @ np.array([point.z for point in posterior.points])
    np.testing.assert_allclose(mixed, posterior.draw_weights @ posterior.draws, atol=0.02)


class Narrow(Banana):
    """The same, shrunk to be as narrow as a survey's posterior. It counts its far points."""

    def __init__(self, shapes, shrink):
        self.shapes = np.array(shapes, float)
        self.shrink = shrink
        self.visits = 0

    def __call__(self, z, near=None):
        point = super().__call__(z * self.shrink)
        return replace(point, z=z, gradient=point.gradient * self.shrink)

    def far_from(self, places, near):
        self.visits += len(places)
        return super().far_from(places, near)


@pytest.mark.parametrize(
    ("shapes", "shrink", "visits"),
    [([3e5, 8e5, 2e5, 2e6, 5e5], 1, range(6, 7)), (Banana.shapes, 50, range(12, 100))],
)
def test_a_narrow_posterior_takes_a_simplex_and_more_only_if_it_is_not_normal(
    shapes, shrink, visits
):
    target = Narrow(shapes, shrink)
    start = np.log(target.shapes) + [0, 0.3 * np.log(shapes[0]) ** 2, 0, 0, 0]
    optimum = maximise(target, target(start / shrink))
    target.exact = False
    posterior = integrate(target, optimum, np.random.default_rng(0))
    assert target.visits in visits
    means = digamma(target.shapes)
    sds = np.sqrt(polygamma(1, target.shapes))
    draws = posterior.draws * shrink
    draws[:, 1] -= 0.3 * draws[:, 0] ** 2
    found = posterior.draw_weights @ draws
    assert np.abs((found - means) / sds).max() < 0.06
    spread = np.sqrt(posterior.draw_weights @ (draws - found) ** 2)
    np.testing.assert_allclose(spread, sds, rtol=0.06)
    points = np.array([point.z for point in posterior.points])
    mixed = np.cov(points.T, aweights=posterior.point_weights, bias=True)
    whole = np.cov(posterior.draws.T, aweights=posterior.draw_weights, bias=True)
    np.testing.assert_allclose(np.sqrt(np.diag(mixed) / np.diag(whole)), 1, atol=0.1)


def test_a_hole_in_the_last_interpolant_is_not_believed(monkeypatch):
    target, honest, rounds = Banana(), hyperposterior._Design.interpolant, iter(range(99))

    def holed(survey):
        fall, depth = honest(survey), 8.0 * (next(rounds) == 2)
        return lambda y: fall(y) - depth * (y[:, 0] > 1)

    monkeypatch.setattr(hyperposterior._Design, "interpolant", holed)
    monkeypatch.setattr(hyperposterior, "_MOST_ROUNDS", 2)
    optimum = maximise(target, target(np.full(5, -3.0)))
    posterior = integrate(target, optimum, np.random.default_rng(0))
    assert posterior.log_evidence == pytest.approx(gammaln(target.shapes).sum(), abs=0.1)


def test_a_funnels_steep_side_digs_no_hole_in_the_interpolant():
    """The energy is never below 0. Without a bound, some of these designs reach -27."""

    def energy(y):
        return y[..., 0] ** 2 / 2 + y[..., 1] ** 2 / 2 * np.exp(-1.5 * y[..., 0])

    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 41)] * 2), axis=-1).reshape(-1, 2)
    for seed in range(200):
        others = np.random.default_rng(seed).normal(0, 1.8, (8, 2))
        points = np.vstack([[0, 0], 2 * np.eye(2), -2 * np.eye(2), others])
        slopes = np.transpose([energy(points + 1e-20j * unit).imag * 1e20 for unit in np.eye(2)])
        assert Surrogate(points, energy(points), slopes, np.ones((2, 2)))(grid).min() > -1


def test_an_unbounded_objective_is_not_called_converged():
    class Slope(Banana):
        def __call__(self, z, near=None):
            return Evaluation(z, z[0], np.ones(1), z, z, z, np.zeros((0, 0)), z)

    assert not maximise(Slope(), Slope()(np.zeros(1))).converged


def test_bayes_matches_a_grid_of_fixed_fits(square, coarse):
    prior, events = ls.PCSigma(1, 0.1), twins.uniform_events(60, 5) * [1, 0.7, 1]

    def fit(sigma, method):
        return ls.Model(square, field=ls.Matern(coarse, range=3, sigma=sigma)).fit(events, method)

    grid = np.geomspace(0.1, 5, 25)
    fits = [fit(sigma, "eb") for sigma in grid]
    logs = (
        np.array([f.log_marginal_likelihood for f in fits]) + prior.log_density(grid) + np.log(grid)
    )
    weights, whole = softmax(logs), fit(prior, "bayes")
    assert whole.log_marginal_likelihood == pytest.approx(
        logsumexp(logs) + np.log(np.log(grid[1] / grid[0])), abs=0.02
    )

    def assert_mixture(found, means, sds):
        mean = weights @ means
        sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
        assert np.max(np.abs(found["mean"] - mean) / sd) < 0.03
        np.testing.assert_allclose(found["sd"], sd, rtol=0.03)

    assert_mixture(whole.summary().loc["field.sigma"], grid, 0)
    assert_mixture(
        whole.summary().loc["Intercept"], *np.array([f.summary().iloc[0, :2] for f in fits]).T
    )
    assert_mixture(whole.field(), *(np.array([f.field()[k] for f in fits]) for k in ("mean", "sd")))


@pytest.mark.reference
def test_the_searchs_rule_stands_in_for_a_refined_one_with_the_same_posterior(monkeypatch):
    """Another seed for the same fit moves the ends of the intervals by up to 0.1 sd."""
    window = ls.Window(shapely.box(0, 0, 9, 9), (0, 20))
    field = ls.Matern(ls.build_mesh(window, 1.2), 3, theta=0.05, subgrid=False)
    model = ls.Model(
        window, field=field, history=ls.Hawkes(eta=0.0, beta=0.5, sigma=0.25, recovery=0.0)
    )
    truth = {"Intercept": 0.5, "field.sigma": 1.0, "field.range": 3, "history.alpha": -0.5}
    stood_in = []

    def recorded(settled, searched, optimum):
        chosen = resolution.coarse_objective(settled, searched, optimum)
        stood_in.append(chosen is not settled)
        return chosen

    for seed in range(3):
        events = model.simulate(truth, seed)
        monkeypatch.setattr(solve, "coarse_objective", recorded)
        quick = model.fit(events).summary()
        monkeypatch.setattr(solve, "coarse_objective", lambda settled, *_: settled)
        slow = model.fit(events).summary()
        gaps = (quick - slow).abs().div(slow["sd"], axis=0).max()
        assert gaps[["mean", "sd", "q500"]].max() < 0.05 and gaps.max() < 0.15
    assert any(stood_in)
