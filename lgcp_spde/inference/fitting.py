"""A whole fit: start, maximise at each recovery time, check the integral, integrate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from lgcp_spde.arrays import Floats
from lgcp_spde.errors import InputError
from lgcp_spde.inference import hyperposterior
from lgcp_spde.inference.hyperposterior import Hyperposterior
from lgcp_spde.inference.laplace import NoMode
from lgcp_spde.inference.likelihood import Likelihood
from lgcp_spde.inference.objective import Objective
from lgcp_spde.inference.optimise import Optimum, maximise
from lgcp_spde.inference.parameters import Coordinates
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.resolution import settle_integral, value_error
from lgcp_spde.inference.start import field_start, history_start
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.terms.specification import kernel_from

_NEGLIGIBLE = 1e-3
_HOPELESS = 30.0
_RISE = 0.1
_UNUSABLE = (
    "The likelihood overflows or cannot be factored at {}. Check the fixed parameters and the "
    "offset against the units of the window, or leave the parameters out to estimate them."
)

Progress = Callable[[str], object]


@dataclass(frozen=True)
class Branch:
    """The fit at one recovery time."""

    recovery: float
    coordinates: Coordinates
    optimum: Optimum
    correction: float = 0.0  # to the objective's value, from doubling the resolution
    posterior: Hyperposterior | None = None
    several_peaks: bool = False

    @property
    def score(self) -> float:
        """The log evidence by Laplace's method, or the maximum log-likelihood."""
        if self.coordinates.bayesian:
            return hyperposterior.log_evidence(self.optimum) + self.correction
        return self.optimum.point.value + self.correction


@dataclass(frozen=True)
class Solution:
    """`shares` is the posterior probability of each branch."""

    problem: Problem
    method: str
    branches: list[Branch]
    shares: Floats
    log_evidence: float
    integration_shift: float | None  # None where the sum is at the nodes

    @property
    def recoveries(self) -> Floats:
        return np.array([branch.recovery for branch in self.branches])

    @property
    def best(self) -> Branch:
        return self.branches[int(np.argmax([branch.score for branch in self.branches]))]


def log_likelihood(problem: Problem, values: Mapping[str, float], resolution: int) -> float:
    """At given parameters: exact without a field, and otherwise with the field integrated out."""
    likelihood = Likelihood(
        problem, problem.integrand, free_coefficients=False, fineness=3 * resolution
    )
    coefficients = np.linalg.solve(problem.transform, [values[k] for k in problem.spec.mean.names])
    kernel = kernel_from(values) if problem.spec.history else None
    try:
        for _ in range(4):
            value = likelihood(values, kernel, coefficients)[0]
            if not likelihood.sharpen(0.1):
                break
        while not problem.at_nodes:
            likelihood = likelihood.on(likelihood.integrand.rule.doubled(), likelihood.fineness)
            before, value = value, likelihood(values, kernel, coefficients)[0]
            if abs(value - before) < 0.1 or likelihood.integrand.rule.size > 250_000:
                break
        return value
    except (NoMode, NotPositiveDefinite):
        raise InputError(_UNUSABLE.format(dict(values))) from None


def solve(
    problem: Problem, method: str, resolution: int, rng: np.random.Generator, progress: Progress
) -> Solution:
    history, bayesian = problem.spec.history, method != "ml"
    field = field_start(problem)
    without_history = Likelihood(problem, problem.integrand, free_coefficients=True)
    try:
        plain = without_history(field, None, None)[2]
    except (NoMode, NotPositiveDefinite):
        raise InputError(_UNUSABLE.format(field or "the starting values")) from None
    size = problem.counts.size
    branches, objectives = [], []
    for recovery in history.recoveries if history else [0.0]:
        start, unit = dict(field), 1.0
        if history:
            kernel, unit = history_start(
                problem, without_history.laplace.expected, recovery, lambda: progress("starting")
            )
            start |= kernel
        coordinates = Coordinates(problem, start, bayesian, unit)
        likelihood = Likelihood(problem, problem.integrand, bayesian, resolution)
        likelihood.laplace.start = plain.mode if bayesian else plain.mode[:size]
        objective = Objective(likelihood, coordinates, lambda: progress("maximising"))
        point = objective(coordinates.initial(plain.mean[size:]))
        if point is None:
            raise InputError(_UNUSABLE.format(start))
        optimum = maximise(objective, point)
        branches.append(Branch(recovery, coordinates, optimum))
        objectives.append(objective)

    shift = None
    if not problem.at_nodes:
        objectives = [
            replace(o, tick=lambda: progress("checking the integral")) for o in objectives
        ]
        shift = _settle(branches, objectives)
    scores = np.array([branch.score for branch in branches])
    log_prior = np.log(grid_widths(np.array([branch.recovery for branch in branches])))
    shares, best = softmax(scores + log_prior), int(scores.argmax())
    for k, branch in enumerate(branches):
        if method == "bayes" and (k == best or shares[k] > _NEGLIGIBLE):
            objective = replace(objectives[k], tick=lambda: progress("integrating"))
            branches[k], evidence = _integrate(branch, objective, rng)
            scores[k] = evidence + branch.correction
        elif k == best:
            branches[k] = replace(branch, posterior=hyperposterior.gaussian(branch.optimum, rng))
    evidence = logsumexp(scores + log_prior) if bayesian else scores[best]
    return Solution(problem, method, branches, softmax(scores + log_prior), float(evidence), shift)


def _integrate(
    branch: Branch, objective: Objective, rng: np.random.Generator
) -> tuple[Branch, float]:
    """Integrate, and start again from the new peak if that comes upon a higher one."""
    optimum = branch.optimum
    posterior = hyperposterior.integrate(objective, optimum, rng, _RISE)
    highest = max(posterior.points, key=lambda point: point.value)
    if highest.value > optimum.point.value + _RISE:
        objective.follow(highest.z)
        if point := objective(highest.z, highest):
            optimum = maximise(objective, point)
        posterior = hyperposterior.integrate(objective, optimum, rng)
        branch = replace(branch, several_peaks=True)
    return replace(branch, optimum=optimum, posterior=posterior), posterior.log_evidence


def _settle(branches: list[Branch], objectives: list[Objective]) -> float:
    """Refine the best branch's integral, and correct its rivals' scores to the same rule."""
    best = int(np.argmax([branch.score for branch in branches]))
    lowest = branches[best].score - _HOPELESS
    objectives[best], optimum, shift, correction = settle_integral(
        objectives[best], branches[best].optimum
    )
    branches[best] = replace(branches[best], optimum=optimum, correction=correction)
    for k, branch in enumerate(branches):
        if k != best and branch.score > lowest:
            correction = value_error(objectives[k], branch.optimum.point, objectives[best])
            branches[k] = replace(branch, correction=correction)
    return shift


def grid_widths(grid: Floats) -> Floats:
    """The trapezoid weights of a uniform prior over the grid's span."""
    if len(grid) == 1:
        return np.ones(1)
    return np.convolve(np.diff(grid), [0.5, 0.5]) / np.ptp(grid)
