"""A score test of no history, over a grid of kernels, from the fit without history.

For each kernel, K is its sum over past events. The score of its jump is Σ K - ∫ λ K, with the
field integrated out. Its null distribution is that of a Poisson sum of K less what the field can
take up, and its tail comes from the saddlepoint. The largest of these, on the normal scale, is
referred to the maximum of correlated normals.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri_exp

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde.core.effect import NoEffect
from lgcp_spde.estimation.automatic.delay import LONGEST_DELAY
from lgcp_spde.history import Candidate, candidates_for, dummy_points, lasting_twins
from lgcp_spde.inference.hyper.search import Guess, search_grid
from lgcp_spde.inference.laplace.newton import Mode
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Runtime

_FEWEST_PAIRS = 5.0
_ERROR = 0.3  # of the computed subgrid clustering, from the field's parameters and the mesh's shape


@dataclass(frozen=True)
class Scan:
    """Normal scores for each kernel: with the subgrid correction, and `naive`.

    fading: the part of each naive score that a lasting kernel of the same width does not explain.
    excesses: the weighted pairs under each kernel over those expected, less 1.
    distinct: whether the field and the mean take up less than half of each kernel's information.
    linear: the naive scores over their sds, followed by those of a lasting kernel of each width.
        `with_lasting` is their correlation.
    """

    kernels: list[Candidate]
    scores: Floats
    naive: Floats
    fading: Floats
    excesses: Floats
    excess_sds: Floats
    biases: Floats  # in sds
    distinct: Booleans
    correlation: Floats
    linear: Floats
    with_lasting: Floats
    converged: bool
    values: dict[str, float]  # the parameters of the fit without history


def scan_kernels(
    problem: Problem,
    rng: np.random.Generator,
    guess: Guess | None = None,
    searched: bool = False,
    held: Mapping[str, float] | None = None,
    only: Candidate | None = None,
) -> Scan:
    """`guess` is near the maximum of the model without history. `searched` says that the model's
    delays were chosen on these events. The parameters in `held` are not estimated. With
    `only`, no other kernel is tried."""
    spec = problem.spec.with_effect(NoEffect())
    for name, value in (held or {}).items():
        spec = spec.holding(name, value)
    leader, catalogue, *_ = problem.parts[0]
    past = catalogue.past
    null = Problem.build(spec, problem.catalogues, replace(problem.numerics, at_nodes=False))
    ((objective, optimum),) = search_grid(null, True, Runtime(), guess=guess)
    likelihood = objective.likelihood
    values = objective.coordinates.values(optimum.point.z)
    likelihood.start = optimum.point.mode
    approximation = likelihood.approximate(values, None)
    integrand = likelihood.integrands[0]
    grid = likelihood.on_grid(0)
    assert grid and likelihood.last
    by_input = grid.likelihood.by_input(grid.eta)
    by_weight = approximation.sensitivity(grid, by_input)

    count = int(np.clip(5 * len(catalogue), 20_000, 200_000))
    dummies = dummy_points(integrand, likelihood.expected(0), count, rng)
    weight = len(catalogue) / count
    kernels = [only] if only else candidates_for(leader, catalogue, searched)
    sums = [kernel.sums(past, *dummies) for kernel in kernels]
    pairs = np.array([k.sum() ** 2 / (k @ k + 1e-300) for k in sums]) * min(weight, 0.2)
    chosen = np.flatnonzero(pairs >= min(_FEWEST_PAIRS, pairs.max()))
    kernels = [kernels[k] for k in chosen]
    tried = len(kernels)
    lasting, twins = lasting_twins(kernels, leader.window.duration)
    kernels += lasting
    sums = [sums[k] for k in chosen] + [each.sums(past, *dummies) for each in lasting]
    leftovers = np.array(sums)

    observed = np.zeros(len(kernels))
    compensators = np.zeros(len(kernels))
    gradients = []
    for k, kernel in enumerate(kernels):
        by_jump = kernel.integrals(past, integrand, 2 * null.numerics.resolution)
        observed[k] = kernel.sums(past, catalogue.places, catalogue.times).sum()
        compensators[k] = -(by_weight * by_jump).sum()
        gradients.append(grid.projector.transpose(-by_input.first * by_jump))
    whole = weight * (leftovers**2).sum(axis=1)
    penalty = _take_up(null, likelihood.last, np.array(gradients), dummies, leftovers)
    covariance = weight * leftovers @ leftovers.T + penalty
    sds = np.sqrt(np.diag(covariance)) + 1e-150

    biases = np.zeros(len(kernels))
    if (field := spec.leader.field).has_subgrid:
        fitted = null.log_background(approximation.moments.mean, values)
        for recovery in {kernel.delay for kernel in kernels}:
            subgrid = field.subgrid(values, catalogue, fitted, recovery)
            for k, kernel in enumerate(kernels):
                if kernel.delay == recovery:
                    biases[k] = observed[k] * kernel.subgrid_share(subgrid)
    naive, allowed = np.zeros((2, len(kernels)))
    for k, score in enumerate(observed - compensators):
        naive[k] = normal_score(score, leftovers[k], weight, penalty[k, k])
        doubt = penalty[k, k] + (_ERROR * biases[k]) ** 2
        allowed[k] = normal_score(score - biases[k], leftovers[k], weight, doubt)
    if searched:
        naive[:] = _paid_for_delay(naive, kernels, leader.window.duration)
        allowed[:] = _paid_for_delay(allowed, kernels, leader.window.duration)
    # The null holds a field with all of its fine structure, with none, and anything between.
    scores = np.median([naive, allowed, np.zeros(len(naive))], axis=0)
    correlation = covariance / np.outer(sds, sds)
    linear = (observed - compensators) / sds
    shared = correlation[np.arange(tried), tried + twins]
    fading = (linear[:tried] - shared * linear[tried + twins]) / np.sqrt(1 + 1e-9 - shared**2)
    expected = np.maximum(compensators[:tried], 1e-150)
    return Scan(
        kernels=kernels[:tried],
        scores=scores[:tried],
        naive=naive[:tried],
        fading=fading,
        excesses=observed[:tried] / expected - 1,
        excess_sds=sds[:tried] / expected,
        biases=(biases / sds)[:tried],
        distinct=(sds**2 > whole / 2)[:tried],
        correlation=correlation[:tried, :tried],
        linear=linear,
        with_lasting=correlation,
        converged=optimum.converged,
        values=values,
    )


def _paid_for_delay(scores: Floats, kernels: list[Candidate], duration: float) -> Floats:
    """A delayed kernel is the best of about 1 + β L distinct ones, where L is the longest delay
    that a fit tries. Its score's tail is multiplied by that number, as in Bonferroni's bound."""
    tries = [1 + k.rate * LONGEST_DELAY * duration * bool(k.delay) for k in kernels]
    log_tails = np.minimum(log_ndtr(-np.abs(scores)) + np.log(tries), np.log(0.5))
    return np.asarray(-np.sign(scores) * ndtri_exp(log_tails))


def _take_up(
    problem: Problem, mode: Mode, gradients: Floats, dummies: tuple[Floats, Floats], sums: Floats
) -> Floats:
    """Subtract from `sums` the latent vector's best fit to each, and return the prior's charge.

    `gradients` has Bᵀ (λ K) for each kernel, so that fit is H⁻¹ times it.
    """
    spec = problem.spec
    batches = range(0, len(gradients), 8)
    moves = np.vstack([mode.factor.solve(gradients[k : k + 8], 1e-5) for k in batches])
    of_field, of_terms = np.hsplit(moves, [spec.field.size])
    leader = spec.leader
    sums -= of_terms @ (leader.mean.design(*dummies) @ problem.transform[spec.columns_of(leader)]).T
    if field := leader.field:
        sums -= of_field[:, : field.size] @ field.projector(*dummies).T
    return moves @ np.transpose([mode.quadratic.joint.prior_times(move) for move in moves])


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
    size = len(correlation)
    count = 20_000
    values, vectors = np.linalg.eigh(correlation)
    normals = rng.standard_normal((count, size)) * np.sqrt(values.clip(0)) @ vectors.T
    rows = np.arange(count)
    forced = np.arange(count) % size
    log_tail = log_ndtr(-level)
    tails = -ndtri_exp(log_tail - rng.standard_exponential(count))
    normals += (tails - normals[rows, forced])[:, None] * correlation[forced]
    exceeding = np.maximum((np.abs(normals) >= level).sum(axis=1), 1)
    return float(min(2 * size * np.exp(log_tail) * np.mean(1 / exceeding), 1.0))
