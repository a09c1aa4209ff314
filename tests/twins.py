"""Slow, plain versions of the fast code, written straight from the formulas."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

HISTORY = {
    "history.alpha": 0.4,
    "history.beta": 0.8,
    "history.sigma": 0.3,
    "history.eta": 0.4,
    "history.recovery": 0.5,
}
FIELD = {"field.sigma": 0.7, "field.range": 3.0, "field.theta": 0.1}


def uniform_events(count, seed, side=4.0, duration=10.0):
    values = np.random.default_rng(seed).random((count, 3)) * [side, side, duration]
    return pd.DataFrame(values, columns=["x", "y", "t"])


def spatial_kernel(parameters, offsets):
    eta = parameters["history.eta"]
    covariance = parameters["history.sigma"] ** 2 * np.array([[1, eta], [eta, 1]])
    return multivariate_normal(cov=covariance).pdf(offsets).reshape(offsets.shape[:-1])


def temporal_kernel(parameters, lags):
    decay = np.exp(-parameters["history.beta"] * np.maximum(lags, 0))
    return parameters["history.alpha"] * decay * (lags > parameters["history.recovery"])


def history(parameters, past, at):
    """D at the rows of `at`, summed over all pairs."""
    past, at = past[["x", "y", "t"]].to_numpy(), at[["x", "y", "t"]].to_numpy()
    apart = at[:, None] - past
    products = spatial_kernel(parameters, apart[..., :2]) * temporal_kernel(
        parameters, apart[..., 2]
    )
    return products.sum(axis=1)


def gauss(edges, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def integral(parameters, past, log_background, side=4.0, duration=10.0, panels=16, order=5):
    """∫ exp(log_background + D) over a square, with time cut at every activation."""
    line, line_weights = gauss(np.linspace(0, side, panels + 1), order)
    x, y = (a.ravel() for a in np.meshgrid(line, line))
    cuts = np.append(past["t"] + parameters["history.recovery"], np.linspace(0, duration, 21))
    times, time_weights = gauss(np.unique(cuts.clip(0, duration)), 3)
    offsets = np.column_stack([x, y])[:, None] - past[["x", "y"]].to_numpy()
    lags = times - past["t"].to_numpy()[:, None]
    total = spatial_kernel(parameters, offsets) @ temporal_kernel(parameters, lags)
    total = total + log_background(x[:, None], y[:, None], times)
    return np.outer(line_weights, line_weights).ravel() @ np.exp(total) @ time_weights


def precision(mesh, knots, sigma, range, theta):
    """The dense precision for nu = 1, with the knot index running fastest."""
    count = len(mesh.nodes)
    mass, stiffness = np.zeros(count), np.zeros((count, count))
    for triangle in mesh.triangles:
        vandermonde = np.column_stack([np.ones(3), mesh.nodes[triangle]])
        area, gradients = abs(np.linalg.det(vandermonde)) / 2, np.linalg.inv(vandermonde)[1:]
        mass[triangle] += area / 3
        stiffness[np.ix_(triangle, triangle)] += area * gradients.T @ gradients
    kappa2 = 8 / range**2
    root = kappa2 * np.diag(mass) + stiffness
    space = root @ (root / mass[:, None]) / (4 * np.pi * kappa2 * sigma**2)
    return np.kron(space, np.linalg.inv(np.exp(-theta * np.abs(knots[:, None] - knots))))


def laplace(prior_precision, prior_mean, counts, basis, weights):
    """The log marginal likelihood, mode, covariance and corrected mean, all by dense algebra."""
    x = prior_mean.copy()
    for _ in range(60):
        expected = weights * np.exp(basis @ x)
        hessian = prior_precision + basis.T * expected @ basis
        step = np.linalg.solve(
            hessian, counts - basis.T @ expected - prior_precision @ (x - prior_mean)
        )
        x += step / max(1, np.abs(step).max())
    covariance = np.linalg.inv(hessian)
    value = counts @ x - expected.sum() - (x - prior_mean) @ prior_precision @ (x - prior_mean) / 2
    value += (np.linalg.slogdet(prior_precision)[1] - np.linalg.slogdet(hessian)[1]) / 2
    spread = ((basis @ covariance) * basis).sum(axis=1)
    return value, x, covariance, x - covariance @ basis.T @ (expected * spread) / 2


def check(fit, name):
    return fit.checks().set_index("check").loc[name]
