"""Integration over the hyperparameters."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammaln, logsumexp, ndtri, softmax, stdtrit

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.objective import Objective, Point
from lgcp_spde.inference.optimise import Optimum
from lgcp_spde.inference.surrogate import Surrogate

_DRAWS = 2**15
_TAILS = 8  # degrees of freedom of the importance proposal
_MOST_ROUNDS = 10
_GOOD_ENOUGH = 0.12
_LONGEST_STEP = 6.0
_CLIFF = 200.0


@dataclass(frozen=True)
class Hyperposterior:
    """Weighted `draws` of z, and a few weighted `points` over which the latent fit is mixed.

    `error` is the root-mean-square error of the log density behind the draws, on new points.
    """

    draws: Floats
    draw_weights: Floats
    points: list[Point]
    point_weights: Floats
    log_evidence: float
    error: float | None = None


def _uniforms(size: int, rng: np.random.Generator) -> Floats:
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=rng).random(_DRAWS).clip(1e-12, 1 - 1e-12)


def _axes(optimum: Optimum) -> Floats:
    values, vectors = np.linalg.eigh(optimum.covariance)
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors * signs * np.sqrt(values)


def log_evidence(optimum: Optimum) -> float:
    """The Laplace approximation to the integral of the posterior density."""
    return float(optimum.point.value + np.linalg.slogdet(2 * np.pi * optimum.covariance)[1] / 2)


def gaussian(optimum: Optimum, rng: np.random.Generator) -> Hyperposterior:
    """A normal distribution at the mode, with the latent fit at the mode alone."""
    draws = optimum.point.z[None]
    if draws.size:
        draws = draws + ndtri(_uniforms(draws.size, rng)) @ _axes(optimum).T
    weights = np.full(len(draws), 1 / len(draws))
    return Hyperposterior(draws, weights, [optimum.point], np.ones(1), log_evidence(optimum))


def integrate(objective: Objective, optimum: Optimum, rng: np.random.Generator) -> Hyperposterior:
    """Interpolate the log posterior, and integrate the interpolant by importance sampling.

    The first points lie on the principal axes. Each round then draws new ones from the
    interpolated posterior, tests the interpolant on them, and adds them.
    """
    top, size = optimum.point, len(optimum.point.z)
    if not size:
        return gaussian(optimum, rng)
    axes = _axes(optimum)
    places, falls, slopes = [np.zeros(size)], [0.0], [-top.gradient @ axes]
    points: list[Point | None] = [top]

    def visit(y: Floats) -> None:
        y = y * min(1.0, _LONGEST_STEP / np.abs(axes @ y).max())
        objective.follow(top.z + axes @ y)
        point = objective(top.z + axes @ y, top)
        fall = top.value - point.value if point else np.inf
        places.append(y)
        points.append(point if fall < _CLIFF else None)
        falls.append(min(fall, _CLIFF))
        slopes.append(
            -point.gradient @ axes if point and fall < _CLIFF else 2 * _CLIFF * y / (y @ y)
        )

    for unit in np.vstack([-np.eye(size), np.eye(size)]):
        visit(max(2.0, 1.05 * np.sqrt(size)) * unit)
    scales = np.linalg.norm(places[1:], axis=1) / np.sqrt(2 * np.maximum(falls[1:], 1e-3))
    scales = scales.clip(0.4, 2.5).reshape(2, size)
    noise = stdtrit(_TAILS, _uniforms(size, rng))
    batch, error = max(6, size + 3), np.inf
    for round_ in range(_MOST_ROUNDS + 1):
        surrogate = Surrogate(np.array(places), np.array(falls), np.array(slopes), scales)
        draws, log_weights = _importance_sample(surrogate, noise)
        if round_ == _MOST_ROUNDS or error < _GOOD_ENOUGH:
            break
        for y in draws[rng.choice(_DRAWS, batch, p=softmax(log_weights))]:
            visit(y)
        # An error where the density is negligible, by both accounts, does no harm.
        harmless = size / 2 + 3 * np.sqrt(size) + 3
        predicted = surrogate(np.array(places[-batch:]))
        gaps = np.minimum(falls[-batch:], harmless) - np.minimum(predicted, harmless)
        error = float(np.sqrt(np.mean(gaps**2)))
    weights = softmax(log_weights)
    usable = [k for k, point in enumerate(points) if point]
    mixture = _mixture_weights(np.array(places)[usable], np.array(falls)[usable], draws, weights)
    evidence = top.value + logsumexp(log_weights) - np.log(_DRAWS) + np.linalg.slogdet(axes)[1]
    kept = [point for point in points if point]
    return Hyperposterior(top.z + draws @ axes.T, weights, kept, mixture, float(evidence), error)


def _moments(draws: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean, and the Cholesky factor of the covariance."""
    mean = weights @ draws
    covariance = (draws - mean).T * weights @ (draws - mean)
    return mean, np.linalg.cholesky(covariance + 1e-4 * np.eye(len(mean)))


def _importance_sample(surrogate: Surrogate, noise: Floats) -> tuple[Floats, Floats]:
    """Draws and log weights, from Student's t `noise` moved to match the target's moments."""
    constant = gammaln((_TAILS + 1) / 2) - gammaln(_TAILS / 2) - np.log(_TAILS * np.pi) / 2
    log_density = (constant - (_TAILS + 1) / 2 * np.log1p(noise**2 / _TAILS)).sum(axis=1)
    mean, root = np.zeros(noise.shape[1]), 1.2 * np.eye(noise.shape[1])
    for count in (_DRAWS // 8, _DRAWS // 8, _DRAWS):
        draws = mean + noise[:count] @ root.T
        log_weights = -surrogate(draws) - log_density[:count] + np.log(np.diag(root)).sum()
        mean, root = _moments(draws, softmax(log_weights))
    return draws, log_weights


def _mixture_weights(places: Floats, falls: Floats, draws: Floats, weights: Floats) -> Floats:
    """Non-negative weights that give the points the posterior's mean and covariance."""
    mean, root = _moments(draws, weights)
    white = np.linalg.solve(root, (places - mean).T)
    a, b = np.triu_indices(len(mean))
    # Among equally good weights, prefer even ones, and shun points of negligible density.
    penalty = np.diag(0.1 * (1 + np.maximum(falls - len(mean) - 4, 0)))
    rows = np.vstack([np.full(len(places), 100.0), 10 * white, white[a] * white[b], penalty])
    wanted = np.concatenate([[100.0], np.zeros(len(mean)), a == b, np.zeros(len(places))])
    solution = nnls(rows, wanted, maxiter=100 * len(places))[0]
    return solution / solution.sum()
