"""A score test of no history, over a grid of kernels, from the fit without history.

For each kernel, K is its sum over past events. The score of its jump is Σ K - ∫ λ K, with the
field integrated out. Its null distribution is that of a Poisson sum of K less what the field can
take up, and its tail comes from the saddlepoint. The largest of these, on the normal scale, is
referred to the maximum of correlated normals.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri_exp

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.priors import Prior
from lgcp_spde.history.allowance import subgrid_at
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.integrals.weights import lattice_for, weights_under
from lgcp_spde.history.kernel import BETA, ETA, RECOVERY, WIDTH, Kernel
from lgcp_spde.history.start import dummy_points, ladder
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.inference.hyper.search import search_grid
from lgcp_spde.inference.laplace.marginal import Likelihood
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Work

_FEWEST_PAIRS = 5.0
_MOST_RECOVERIES = 3
_ERROR = 0.3  # of the computed subgrid clustering, from the field's parameters and the mesh's shape


@dataclass(frozen=True)
class Scan:
    """Normal scores for each kernel: with the allowance for the subgrid field, and `naive`."""

    kernels: list[Kernel]
    scores: Floats
    naive: Floats
    biases: Floats  # in sds
    correlation: Floats
    converged: bool
    values: dict[str, float]  # the parameters of the fit without history


def candidate_kernels(problem: Problem) -> list[Kernel]:
    """Shapes from the finest that the events can show to the window's scale, within any priors."""
    history, window = problem.spec.history or Hawkes(), problem.spec.window
    if history.power:  # its scales are those of a core, and say little of where the excess lies
        history = Hawkes(recovery=history.recovery)
    settings, widths = replace(problem.spec, history=history).settings, [1.0]
    fastest = (len(problem.catalogue) / window.area + 10) * 30 / window.duration
    if window.spatial:
        narrowest = min(float(np.median(problem.catalogue.gaps)) / 3, window.size / 100)
        widths = ladder(settings[WIDTH], narrowest, window.size / 16, 2.5)
        fastest = (len(problem.catalogue) + 100) / window.duration
    betas = ladder(settings[BETA], 4 / window.duration, fastest, 5)
    eta = setting.centre if isinstance(setting := settings.get(ETA, 0.0), Prior) else setting
    picks = np.linspace(0, len(history.recoveries) - 1, _MOST_RECOVERIES).round().astype(int)
    recoveries = np.unique(np.take(history.recoveries, picks))
    return [
        Kernel(
            0.0,
            float(beta),
            float(width),
            eta,
            float(recovery),
            problem.spec.frames,
            spatial=window.spatial,
        )
        for recovery, width, beta in itertools.product(recoveries, widths, betas)
    ]


def scan_kernels(problem: Problem, rng: np.random.Generator) -> Scan:
    spec, catalogue = replace(problem.spec, history=None), problem.catalogue
    null, past = problem.of(spec, catalogue), catalogue.past
    ((objective, optimum),) = search_grid(null, True, null.resolution, [0.0], Work())
    likelihood, values = objective.likelihood, objective.coordinates.values(optimum.point.z)
    likelihood.laplace.start = optimum.point.mode
    latent = likelihood(values, None, None)[2]
    count = int(np.clip(5 * len(catalogue), 20_000, 200_000))
    dummies = dummy_points(null, likelihood.integrand, likelihood.laplace.expected, count, rng)
    weight, kernels, sums = len(catalogue) / count, [], []
    for kernel in candidate_kernels(problem):
        kernels.append(kernel)
        sums.append(kernel_sums(kernel, past, *dummies)[:, 0])
    pairs = np.array([k.sum() ** 2 / (k @ k + 1e-300) for k in sums]) * min(weight, 0.2)
    chosen = np.flatnonzero(pairs >= min(_FEWEST_PAIRS, pairs.max()))
    kernels, leftovers = [kernels[k] for k in chosen], np.array([sums[k] for k in chosen])

    observed, compensators, pulls = np.zeros(len(kernels)), np.zeros(len(kernels)), []
    laplace, rule = likelihood.laplace, likelihood.integrand.rule
    for k, kernel in enumerate(kernels):
        lattice = lattice_for(rule, kernel, past, 2 * null.resolution)
        slope: Floats = likelihood.integrand.collect(weights_under(rule, kernel, past, lattice)[1])
        at_events = kernel_sums(kernel, past, catalogue.places, catalogue.times)
        observed[k], compensators[k] = at_events[:, 0].sum(), -(latent.by_weight * slope).sum()
        pulls.append(laplace.basis.project(laplace.rate * slope))
    penalty = _take_up(likelihood, np.array(pulls), dummies, leftovers)
    covariance = weight * leftovers @ leftovers.T + penalty
    sds = np.sqrt(np.diag(covariance)) + 1e-150

    biases = np.zeros(len(kernels))
    if spec.subgrid_nu:
        for recovery in {kernel.recovery for kernel in kernels}:
            parts = np.split(latent.mean, [laplace.size])
            subgrid = subgrid_at(null, values | {RECOVERY: recovery}, *parts)
            for k, kernel in enumerate(kernels):
                if kernel.recovery == recovery:
                    biases[k] = observed[k] * subgrid.share(kernel.beta, kernel.sigma, kernel.eta)
    naive, allowed = np.zeros((2, len(kernels)))
    for k, score in enumerate(observed - compensators):
        naive[k] = normal_score(score, leftovers[k], weight, penalty[k, k])
        doubt = penalty[k, k] + (_ERROR * biases[k]) ** 2
        allowed[k] = normal_score(score - biases[k], leftovers[k], weight, doubt)
    # The null holds a field with all of its fine structure, with none, and anything between.
    scores = np.median([naive, allowed, np.zeros(len(naive))], axis=0)
    correlation = covariance / np.outer(sds, sds)
    return Scan(kernels, scores, naive, biases / sds, correlation, optimum.converged, values)


def _take_up(
    likelihood: Likelihood, pulls: Floats, dummies: tuple[Floats, Floats], sums: Floats
) -> Floats:
    """Subtract from `sums` the latent vector's best fit to each, and return the prior's charge."""
    problem, laplace = likelihood.problem, likelihood.laplace
    assert laplace.factor is not None
    moves = np.vstack(
        [laplace.factor.solve(pulls[k : k + 8], 1e-5) for k in range(0, len(pulls), 8)]
    )
    sums -= moves[:, laplace.size :] @ (problem.spec.mean.design(*dummies) @ problem.transform).T
    if laplace.size:
        sums -= moves[:, : laplace.size] @ problem.spec.projector(*dummies).T
    return moves @ np.transpose([laplace.prior_times(move) for move in moves])


def normal_score(total: float, terms: Floats, weight: float, variance: float) -> float:
    """The signed root deviance of a centred Poisson sum, plus a normal with `variance`.

    Each of `terms` occurs `weight` times on average. For a count of 20 where 10 are expected:

    >>> round(normal_score(10.0, np.ones(100), 0.1, 0.0), 3)
    2.78
    """
    if not (largest := np.abs(terms).max()):
        return 0.0

    def excess(s: float) -> float:
        return weight * terms @ np.expm1(s * terms) + s * variance - total

    end = np.copysign(40 / largest, total)
    s = brentq(excess, 0, end, xtol=1e-9 / largest) if excess(end) * total > 0 else end
    cumulant = weight * (np.expm1(s * terms) - s * terms).sum() + s * s * variance / 2
    return float(np.sign(total) * np.sqrt(2 * max(s * total - cumulant, 0)))


def chance_of_any(level: float, correlation: Floats, rng: np.random.Generator) -> float:
    """P(max |Z| ≥ level). Each sample is forced into one tail, so small chances are accurate."""
    size, count = len(correlation), 20_000
    values, vectors = np.linalg.eigh(correlation)
    normals = rng.standard_normal((count, size)) * np.sqrt(values.clip(0)) @ vectors.T
    rows, forced = np.arange(count), np.arange(count) % size
    log_tail = log_ndtr(-level)
    tails = -ndtri_exp(log_tail - rng.standard_exponential(count))
    normals += (tails - normals[rows, forced])[:, None] * correlation[forced]
    exceeding = np.maximum((np.abs(normals) >= level).sum(axis=1), 1)
    return float(min(2 * size * np.exp(log_tail) * np.mean(1 / exceeding), 1.0))
