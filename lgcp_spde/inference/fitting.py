"""A whole fit: start, maximise at each recovery time, check the integral, integrate."""

from collections.abc import Mapping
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
from lgcp_spde.inference.probes import MonteCarlo, settle_probes
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.resolution import settle_integral, value_error
from lgcp_spde.inference.start import dummy_points, field_start, history_start
from lgcp_spde.inference.work import Record, Work, digest
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.terms.specification import kernel_from

_NEGLIGIBLE = 1e-3
_HOPELESS = 30.0
_RISE = 0.1
_UNUSABLE = (
    "The likelihood overflows or cannot be factored at {}. Check the fixed parameters and the "
    "offset against the units of the window, or leave the parameters out to estimate them."
)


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
    monte_carlo: MonteCarlo | None  # None under the direct solver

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
            if not (splits := likelihood.refinable and likelihood.splits(0.1)):
                break
            likelihood.split(*splits)
        while not problem.at_nodes:
            likelihood = likelihood.on(likelihood.integrand.rule.doubled(), likelihood.fineness)
            before, value = value, likelihood(values, kernel, coefficients)[0]
            if abs(value - before) < 0.1 or likelihood.integrand.rule.size > 250_000:
                break
        return value
    except (NoMode, NotPositiveDefinite):
        raise InputError(_UNUSABLE.format(dict(values))) from None


@dataclass(frozen=True)
class _Start:
    """What the searches at every recovery time share: the fit without history."""

    problem: Problem
    bayesian: bool
    resolution: int
    field: dict[str, float]
    plain: Record


def solve(
    problem: Problem, method: str, resolution: int, rng: np.random.Generator, work: Work
) -> Solution:
    history, field = problem.spec.history, field_start(problem)
    plain = work.recall(lambda: digest("start"), lambda: _without_history(problem, field))
    start = _Start(problem, method != "ml", resolution, field, plain)
    recoveries = history.recoveries if history else [0.0]
    branches, objectives = _search_grid(start, recoveries, work)
    shift = None if problem.at_nodes else _settle(branches, objectives)
    errors = _add_probes(branches, objectives) if problem.iterative else None
    scores = np.array([branch.score for branch in branches])
    log_prior = np.log(grid_widths(np.array(recoveries)))
    shares, best = softmax(scores + log_prior), int(scores.argmax())
    for k, branch in enumerate(branches):
        if method == "bayes" and (k == best or shares[k] > _NEGLIGIBLE):
            objective = replace(objectives[k], stage="integrating")
            branches[k], evidence = _integrate(branch, objective, rng)
            scores[k] = evidence + branch.correction
        elif k == best:
            branches[k] = replace(branch, posterior=hyperposterior.gaussian(branch.optimum, rng))
    evidence = float(logsumexp(scores + log_prior) if start.bayesian else scores[best])
    return Solution(problem, method, branches, softmax(scores + log_prior), evidence, shift, errors)


def _without_history(problem: Problem, field: Mapping[str, float]) -> Record:
    likelihood = Likelihood(problem, problem.integrand, free_coefficients=True)
    try:
        mode = likelihood.mode(field)
    except (NoMode, NotPositiveDefinite):
        raise InputError(_UNUSABLE.format(field or "the starting values")) from None
    if not problem.spec.history:
        return {"mode": mode}
    places, times = dummy_points(problem, likelihood.laplace.expected)
    return {"mode": mode, "places": places, "times": times}


def _search(start: _Start, recovery: float, work: Work) -> tuple[Branch, Objective]:
    problem, values, unit = start.problem, dict(start.field), 1.0
    if problem.spec.history:

        def guess() -> Record:
            dummies = start.plain["places"], start.plain["times"]
            kernel, unit = history_start(problem, dummies, recovery, lambda: work.progress("starting"))
            return kernel | {"unit": unit}

        kernel = work.recall(lambda: digest("kernel", recovery), guess)
        values |= {name: float(value) for name, value in kernel.items()}
        unit = values.pop("unit")
    coordinates = Coordinates(problem, values, start.bayesian, unit)
    likelihood = Likelihood(problem, problem.integrand, start.bayesian, start.resolution)
    mode, size = start.plain["mode"], problem.counts.size
    likelihood.laplace.start = mode if start.bayesian else mode[:size]
    objective = Objective(likelihood, coordinates, work)
    point = objective(coordinates.initial(mode[size:]))
    if point is None:
        raise InputError(_UNUSABLE.format(values))
    optimum = maximise(objective, point)
    likelihood.release()
    return Branch(recovery, coordinates, optimum), objective


def _search_grid(
    start: _Start, recoveries: list[float], work: Work
) -> tuple[list[Branch], list[Objective]]:
    """A worker returns its journal, from which its search is replayed here at little cost."""
    journal = work.journal
    waiting = [r for r in recoveries if journal is None or not journal.get(digest("searched", r))]
    found = {}

    def search(recovery: float, on: Work) -> None:
        branch, objective = _search(start, recovery, on)
        found[recovery] = branch, replace(objective, work=work)
        if journal is not None:
            journal[digest("searched", recovery)] = {"z": branch.optimum.point.z}

    for number, records in work.farm_out(_search_afar, start, waiting):
        if journal is not None:
            for key, record in records.items():
                journal[key] = record
        search(waiting[number], replace(work, journal=records))
    for recovery in recoveries:
        if recovery not in found:
            search(recovery, work)
    return [found[r][0] for r in recoveries], [found[r][1] for r in recoveries]


def _search_afar(start: _Start, recovery: float) -> dict[str, Record]:
    journal: dict[str, Record] = {}
    _search(start, recovery, Work(journal=journal))
    return journal


def _integrate(
    branch: Branch, objective: Objective, rng: np.random.Generator
) -> tuple[Branch, float]:
    """Integrate, and start again from the new peak if that comes upon a higher one."""
    optimum = branch.optimum
    posterior = hyperposterior.integrate(objective, optimum, rng, _RISE)
    highest = max(posterior.points, key=lambda point: point.value)
    if highest.value > optimum.point.value + _RISE:
        uncorrected = replace(objective, correction=None)
        uncorrected.follow(highest.z)
        if point := uncorrected(highest.z, highest):
            objective, optimum = uncorrected, maximise(uncorrected, point)
            if not objective.exact:
                objective, optimum, _ = settle_probes(objective, optimum)
        posterior = hyperposterior.integrate(objective, optimum, rng)
        branch = replace(branch, several_peaks=True)
    objective.likelihood.release()
    return replace(branch, optimum=optimum, posterior=posterior), posterior.log_evidence


def _add_probes(branches: list[Branch], objectives: list[Objective]) -> MonteCarlo:
    """The best branch sets the number. Its rivals get the same probes, so errors mostly cancel."""
    errors: list[MonteCarlo] = []
    for k in np.argsort([-branch.score for branch in branches]):
        objective = replace(objectives[k], stage="adding probes")
        batches = errors[0].batches if errors else None
        objectives[k], optimum, error = settle_probes(objective, branches[k].optimum, batches)
        branches[k] = replace(branches[k], optimum=optimum)
        objective.likelihood.release()
        errors.append(error)
    return errors[0]


def _settle(branches: list[Branch], objectives: list[Objective]) -> float:
    """Refine the best branch's integral, and correct its rivals' scores to the same rule."""
    objectives[:] = [replace(o, stage="checking the integral") for o in objectives]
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
