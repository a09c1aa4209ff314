"""A whole fit: start, maximise at each recovery time, check the integral, integrate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from lgcp_spde._util.arrays import Floats
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.history.allowance import DOUBT
from lgcp_spde.history.kernel import ALPHA
from lgcp_spde.inference.accuracy.probes import MonteCarlo, settle_probes
from lgcp_spde.inference.accuracy.resolution import Settled, match_integral, settle_integral
from lgcp_spde.inference.hyper import integration as hyperposterior
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.integration import Hyperposterior
from lgcp_spde.inference.hyper.objective import Correction, Objective, discount, subgrid_of
from lgcp_spde.inference.hyper.optimise import Optimum, maximise
from lgcp_spde.inference.hyper.search import Warm, search_grid
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.inference.runtime.work import Work
from lgcp_spde.latent.subgrid import Subgrid
from lgcp_spde.observations.bin_error import bin_error

_NEGLIGIBLE = 1e-3
_HOPELESS = 30.0
_RISE = 0.1


@dataclass(frozen=True)
class Branch:
    """The fit at one recovery time. `integrand` is that of its final integral.

    `subgrid_shift` is how far the subgrid field would move the maximum if nothing allowed for
    it, and `subgrid` is the one that the fit does allow for.
    """

    recovery: float
    coordinates: Coordinates
    optimum: Optimum
    integrand: Integrand
    correction: float = 0.0  # to the objective's value, from doubling the resolution
    posterior: Hyperposterior | None = None
    several_peaks: bool = False
    subgrid_shift: Floats = None
    subgrid: Subgrid | None = None
    warm: Warm | None = None

    @property
    def score(self) -> float:
        """The log evidence by Laplace's method, or the maximum log-likelihood."""
        if self.coordinates.bayesian:
            return hyperposterior.log_evidence(self.optimum) + self.correction
        return self.optimum.point.value + self.correction


class Blur(NamedTuple):
    """The share of the kernel that survives the errors in time, and the share of the draws of
    times that the kernel guided."""

    surviving: float
    guided: float


@dataclass(frozen=True)
class Solution:
    """`shares` is the posterior probability of each branch. `siblings` are the fits to other
    draws of uncertain times."""

    problem: Problem
    method: str
    branches: list[Branch]
    shares: Floats
    log_evidence: float
    integration_shift: float | None  # None where the sum is at the nodes, or over bins
    integration_left: float | None  # None unless that shift is applied
    monte_carlo: MonteCarlo | None  # None under the direct solver
    siblings: tuple["Solution", ...] = ()
    blur: Blur | None = None
    marks: MarkFit | None = None
    bin_error: float | None = None

    @property
    def recoveries(self) -> Floats:
        return np.array([branch.recovery for branch in self.branches])

    @property
    def best(self) -> Branch:
        return self.branches[int(np.argmax([branch.score for branch in self.branches]))]


def solve(
    problem: Problem,
    method: str,
    resolution: int,
    rng: np.random.Generator,
    work: Work,
    earlier: Solution | None = None,
) -> Solution:
    """`earlier` is the fit to another draw of the times, which this one starts from. What
    that fit measured of the integral's error and the probes' is carried over."""
    warm = {b.recovery: b.warm for b in earlier.branches if b.warm} if earlier else None
    bayesian = method != "ml"
    recoveries = problem.spec.history.recoveries if problem.spec.history else [0.0]
    found = search_grid(problem, bayesian, resolution, recoveries, work, warm)
    objectives = [objective for objective, _ in found]
    branches = [
        Branch(recovery, objective.coordinates, optimum, objective.likelihood.integrand)
        for recovery, (objective, optimum) in zip(recoveries, found, strict=True)
    ]

    if earlier:
        shift, left, errors = (
            earlier.integration_shift,
            earlier.integration_left,
            earlier.monte_carlo,
        )
        pairs = zip(branches, earlier.branches, strict=True)
        branches = [replace(new, correction=old.correction) for new, old in pairs]
    else:
        shift, left = (None, None) if problem.fixed_rule else _settle(branches, objectives)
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
    branches = [_finish(*pair, rng) for pair in zip(branches, objectives, strict=True)]
    if problem.catalogue.stated is not None:
        triples = zip(branches, objectives, found, strict=True)
        branches = [_hand_on(branch, settled, first[0]) for branch, settled, first in triples]
    evidence = float(logsumexp(scores + log_prior) if bayesian else scores[best])
    shares = softmax(scores + log_prior)
    solution = Solution(problem, method, branches, shares, evidence, shift, left, errors)
    if problem.spec.counts:
        top = solution.best
        error = bin_error(top.coordinates, top.optimum.point, top.integrand.rule)
        return replace(solution, bin_error=error)
    return solution


def with_marks(solution: Solution, marks: MarkFit | None) -> Solution:
    if marks is None:
        return solution
    return replace(solution, marks=marks, log_evidence=solution.log_evidence + marks.log_evidence)


def _hand_on(branch: Branch, settled: Objective, searched: Objective) -> Branch:
    """The next draw of the times uses the search's cheaper rule, corrected to the settled one."""
    top, likelihood = branch.optimum.point, searched.likelihood
    cheap = replace(searched, corrections=() if branch.several_peaks else settled.corrections)
    if likelihood is not settled.likelihood and (point := cheap(top.z, top)):
        slope = top.gradient - point.gradient
        change = top.value - point.value, slope, slope, top.mean - point.mean
        cheap = cheap.corrected(Correction(top.z, *change))
    likelihood.release()
    parts = likelihood.integrand, likelihood.fineness, cheap.corrections, cheap.subgrid
    return replace(branch, warm=Warm(branch.coordinates, branch.optimum, *parts))


def _finish(branch: Branch, objective: Objective, rng: np.random.Generator) -> Branch:
    """Note the rule, and widen the posterior by the doubt in the allowance for the subgrid."""
    optimum, likelihood = branch.optimum, objective.likelihood
    branch = replace(branch, integrand=likelihood.integrand)
    if not (branch.posterior and likelihood.problem.has_subgrid):
        return branch
    subgrid = objective.subgrid or subgrid_of(branch.coordinates, optimum.point)
    shift = optimum.covariance @ discount(subgrid, branch.coordinates, optimum.point)[1:]
    if objective.subgrid is None:
        return replace(branch, subgrid_shift=shift)
    # The shift is linear, which holds over a long way for the strength alone.
    limits = [np.inf if name == ALPHA else 0.5 for name in branch.coordinates.names]
    reach = np.clip(DOUBT * shift, np.negative(limits), limits)
    draws = branch.posterior.draws
    draws = draws + np.outer(rng.standard_normal(len(draws)), reach)
    posterior = replace(branch.posterior, draws=draws)
    return replace(branch, posterior=posterior, subgrid_shift=shift, subgrid=subgrid)


def _integrate(
    branch: Branch, objective: Objective, rng: np.random.Generator
) -> tuple[Branch, float]:
    """Integrate, and start again from the new peak if that comes upon a higher one."""
    optimum, pooled = branch.optimum, branch.coordinates.problem.catalogue.stated is not None
    posterior = hyperposterior.integrate(objective, optimum, rng, _RISE, pooled)
    highest = max(posterior.points, key=lambda point: point.value)
    if highest.value > optimum.point.value + _RISE:
        uncorrected = replace(objective, corrections=())
        uncorrected.follow(highest.z)
        if point := uncorrected(highest.z, highest):
            objective, optimum = uncorrected, maximise(uncorrected, point)
            if not objective.exact:
                objective, optimum, _ = settle_probes(objective, optimum)
        posterior = hyperposterior.integrate(objective, optimum, rng, pooled=pooled)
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


def _settle(branches: list[Branch], objectives: list[Objective]) -> tuple[float, float | None]:
    """Refine the best branch's integral, and correct its rivals' scores to the same rule."""
    order = np.argsort([-branch.score for branch in branches])
    lowest, results = branches[order[0]].score - _HOPELESS, list[Settled]()
    highest = branches[order[0]].optimum.point.value
    for k in order:
        objective, branch = replace(objectives[k], stage="checking the integral"), branches[k]
        if not results:
            settled = settle_integral(objective, branch.optimum)
        elif branch.score > lowest:
            settled = match_integral(objective, branch.optimum, results[0].objective)
        else:
            gain = results[0].gain + branches[order[0]].optimum.point.value - highest
            settled = Settled(objective, branch.optimum, gain, np.nan)
        objectives[k] = settled.objective
        branches[k] = replace(branch, optimum=settled.optimum, correction=settled.gain)
        results.append(settled)
    return results[0].shift, results[0].left


def grid_widths(grid: Floats) -> Floats:
    """The trapezoid weights of a uniform prior over the grid's span."""
    if len(grid) == 1:
        return np.ones(1)
    return np.convolve(np.diff(grid), [0.5, 0.5]) / np.ptp(grid)
