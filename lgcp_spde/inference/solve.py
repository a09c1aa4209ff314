"""A whole fit: maximise at each value of the grid, check the integral, add probes, integrate."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.effect import CORRECTION_SD
from lgcp_spde.inference.accuracy.probes import MonteCarlo, settle_probes
from lgcp_spde.inference.accuracy.resolution import (
    Settled,
    coarse_objective,
    match_integral,
    settle_integral,
)
from lgcp_spde.inference.hyper import integration, nearby
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import maximise
from lgcp_spde.inference.hyper.search import UNUSABLE, Guess, Resumption, search_grid
from lgcp_spde.inference.hyper.subgrid import SubgridCorrection, subgrid_at
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Runtime
from lgcp_spde.inference.solution import ConditionalFit, Solution, grid_widths

_NEGLIGIBLE = 1e-3  # a share of the posterior
_HOPELESS = 30.0  # a gap in log likelihood
_RISE = 0.1  # above the maximum, which marks another peak


def solve(
    problem: Problem,
    method: str,
    rng: np.random.Generator,
    runtime: Runtime,
    pooled: bool = False,
    earlier: Solution | None = None,
    guess: Guess | None = None,
) -> Solution:
    """A `pooled` fit is one of several to nearly the same data, and leaves a start for the next.

    That is given it as `earlier`. What it measured of the integral's error and the probes' is
    carried over.
    """
    bayesian = method != "ml"
    grid = [guess.held] if guess and guess.leads else problem.spec.grid
    warm = {each.held: each.warm for each in earlier.conditionals if each.warm} if earlier else None
    found = search_grid(problem, bayesian, runtime, warm, guess, grid)
    objectives = [replace(objective, integrated=method == "bayes") for objective, _ in found]
    fits = [
        ConditionalFit(held, objective.coordinates, optimum, objective.likelihood.integrands)
        for held, (objective, optimum) in zip(grid, found, strict=True)
    ]

    if earlier:
        shift = earlier.integration_shift
        left = earlier.integration_left
        monte_carlo = earlier.monte_carlo
        corrections = {old.held: old.correction for old in earlier.conditionals}
        fits = [replace(new, correction=corrections[new.held]) for new in fits]
    else:
        shift, left = (None, None) if problem.fixed_rule else _settle(fits, objectives)
        monte_carlo = _add_probes(fits, objectives) if problem.numerics.iterative else None

    scores = np.array([fit.score for fit in fits])
    log_prior = np.log(grid_widths(np.array(grid)))
    shares = softmax(scores + log_prior)
    best = int(scores.argmax())
    for k, fit in enumerate(fits):
        if method == "bayes" and (k == best or shares[k] > _NEGLIGIBLE):
            objective = replace(objectives[k], stage="integrating")
            fits[k], evidence = _integrate(fit, objective, found[k][0], rng, pooled)
            scores[k] = evidence + fit.correction
        elif k == best:
            fits[k] = replace(
                fit, posterior=integration.gaussian(fit.optimum, rng, len(problem.spec.latent))
            )
    fits = [_finish(fit, objective, rng) for fit, objective in zip(fits, objectives, strict=True)]
    if pooled:
        triples = zip(fits, objectives, found, strict=True)
        fits = [_hand_on(fit, settled, searched) for fit, settled, (searched, _) in triples]
    if len(grid) < len(problem.spec.grid):
        fits, rises = _follow(fits[0], objectives[0], method)
        scores = scores[0] + rises
        log_prior = np.log(grid_widths(np.array(problem.spec.grid)))
        best = int(scores.argmax())
    evidence = float(logsumexp(scores + log_prior) if bayesian else scores[best])
    shares = softmax(scores + log_prior)
    return Solution(problem, method, fits, shares, evidence, shift, left, monte_carlo)


def _settle(fits: list[ConditionalFit], objectives: list[Objective]) -> tuple[float, float | None]:
    """In place: refine the best fit's integral, and correct its rivals' scores to the same rule."""
    order = np.argsort([-fit.score for fit in fits])
    lowest = fits[order[0]].score - _HOPELESS
    highest = fits[order[0]].optimum.point.value
    results: list[Settled] = []
    for k in order:
        objective = replace(objectives[k], stage="checking the integral")
        fit = fits[k]
        if not results:
            settled = settle_integral(objective, fit.optimum)
        elif fit.score > lowest:
            settled = match_integral(objective, fit.optimum, results[0].objective)
        else:
            gain = results[0].gain + fits[order[0]].optimum.point.value - highest
            settled = Settled(objective, fit.optimum, gain, np.nan)
        objectives[k] = settled.objective
        fits[k] = replace(fit, optimum=settled.optimum, correction=settled.gain)
        results.append(settled)
    return results[0].shift, results[0].left


def _add_probes(fits: list[ConditionalFit], objectives: list[Objective]) -> MonteCarlo:
    """In place. The best fit sets the number, and its rivals get the same, so errors cancel."""
    errors: list[MonteCarlo] = []
    for k in np.argsort([-fit.score for fit in fits]):
        objective = replace(objectives[k], stage="adding probes")
        like = errors[0] if errors else None
        objectives[k], optimum, error = settle_probes(objective, fits[k].optimum, like)
        fits[k] = replace(fits[k], optimum=optimum)
        objective.likelihood.release()
        errors.append(error)
    return errors[0]


def _integrate(
    fit: ConditionalFit,
    objective: Objective,
    searched: Objective,
    rng: np.random.Generator,
    pooled: bool,
) -> tuple[ConditionalFit, float]:
    """Integrate, and start again from the new peak if that comes upon a higher one."""
    optimum = fit.optimum
    cheap = coarse_objective(objective, searched, optimum)
    posterior = integration.integrate(cheap, optimum, rng, _RISE, pooled)
    cheap.likelihood.release()
    highest = max(posterior.points, key=lambda point: point.value)
    if highest.value > optimum.point.value + _RISE:
        uncorrected = replace(objective, corrections=())
        uncorrected.follow(highest.z)
        if point := uncorrected(highest.z, highest):
            objective = uncorrected
            optimum = maximise(objective, point)
            if not objective.exact:
                objective, optimum, _ = settle_probes(objective, optimum)
        posterior = integration.integrate(objective, optimum, rng, pooled=pooled)
        fit = replace(fit, several_peaks=True)
    objective.likelihood.release()
    return replace(fit, optimum=optimum, posterior=posterior), posterior.log_evidence


def _finish(fit: ConditionalFit, objective: Objective, rng: np.random.Generator) -> ConditionalFit:
    """Note the rule, and widen the posterior by the doubt in the subgrid correction."""
    spec = fit.coordinates.problem.spec
    top = fit.optimum.point
    fit = replace(fit, integrands=objective.likelihood.integrands)
    if not (fit.posterior and spec.leader.has_subgrid_correction):
        return fit
    subgrid = objective.subgrid or subgrid_at(fit.coordinates, top)
    shift = fit.optimum.covariance @ SubgridCorrection(subgrid, fit.coordinates)(top)[1:]
    if objective.subgrid is None:
        return replace(fit, subgrid_shift=shift)
    # The shift is linear, which holds over a long way for the strength alone.
    limits = [np.inf if name == spec.strength else 0.5 for name in fit.coordinates.names]
    reach = np.clip(CORRECTION_SD * shift, np.negative(limits), limits)
    draws = fit.posterior.draws
    posterior = replace(
        fit.posterior, draws=draws + np.outer(rng.standard_normal(len(draws)), reach)
    )
    return replace(fit, posterior=posterior, subgrid_shift=shift, subgrid=subgrid)


def _follow(
    lead: ConditionalFit, objective: Objective, method: str
) -> tuple[list[ConditionalFit], Floats]:
    """A fit at each value of the grid, and how much higher its maximum is than the `lead`'s."""
    top = lead.optimum.point
    grid = lead.coordinates.problem.spec.grid
    objective = replace(objective.matched(top), stage="trying other delays")
    found = {lead.held: lead}
    for held in sorted(grid, key=lambda each: abs(each - lead.held))[1:]:
        there = nearby.held_at(objective, held)
        nearest = found[min(found, key=lambda each: abs(each - held))]
        if (optimum := nearby.maximum_near(there, nearest.optimum)) is None:
            raise InputError(UNUSABLE.format(there.coordinates.values(top.z)))
        found[held] = replace(lead, held=held, coordinates=there.coordinates, optimum=optimum)
    fits = [found[held] for held in grid]
    objective.likelihood.release()
    rises = np.array([fit.optimum.point.value - top.value for fit in fits])
    best = np.argmax([fit.score for fit in fits])
    for k, (fit, share) in enumerate(zip(fits, softmax(rises), strict=True)):
        assert lead.posterior is not None
        posterior = None
        if k == best or (method != "ml" and share > _NEGLIGIBLE):
            posterior = nearby.moved_posterior(lead.posterior, top, fit.optimum.point)
        fits[k] = replace(fit, posterior=posterior)
    return fits, rises


def _hand_on(fit: ConditionalFit, settled: Objective, searched: Objective) -> ConditionalFit:
    """The next fit uses the search's cheaper rule, corrected to the settled one."""
    top = fit.optimum.point
    likelihood = searched.likelihood
    cheap = replace(searched, corrections=() if fit.several_peaks else settled.corrections)
    if likelihood is not settled.likelihood:
        cheap = cheap.matched(top)
    likelihood.release()
    parts = likelihood.integrands, likelihood.fineness, cheap.corrections, cheap.subgrid
    return replace(fit, warm=Resumption(fit.coordinates, fit.optimum, *parts))
