"""Draw uncertain times and places, given a fit.

Blind draws blur the kernel. So each set is drawn given the last fit, by Metropolis steps, which the
history guides if it can.
"""

from functools import partial

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.marking import Marking
from lgcp_spde.core.offers import Offers, Walker
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.runtime.work import Record
from lgcp_spde.inference.solution import ConditionalFit, Solution


def next_draw(solution: Solution, marks: MarkFit, rng: np.random.Generator, first: bool) -> Record:
    """The `times` and `places`, the share of the kernel `surviving` their errors, and whether it
    `guided` them. The `first` follows a blind draw."""
    weights = solution.shares * [fit.posterior is not None for fit in solution.conditionals]
    fit = solution.conditionals[rng.choice(len(weights), p=weights / weights.sum())]
    assert fit.posterior is not None
    z = rng.choice(fit.posterior.draws, p=fit.posterior.draw_weights)
    part, catalogue, *_ = solution.problem.parts[0]
    walker = _walker(fit, z)
    share = part.effect.surviving(walker.values(z), catalogue, rng)
    offers = _offers(fit, catalogue, rng, rng.choice(marks.draws))
    drawn = part.effect.guided_draw(offers, walker, share, first, rng)
    times, places = drawn or offers.unguided(rng)
    guided = np.array(drawn is not None)
    return {"times": times, "places": places, "surviving": np.array(share), "guided": guided}


def _walker(fit: ConditionalFit, z: Floats) -> Walker:
    """By the leader's own names."""
    coordinates = fit.coordinates
    leader = coordinates.problem.spec.leader
    names = [name.removeprefix(leader.prefix) for name in coordinates.names]
    sds = np.sqrt(np.diag(fit.optimum.covariance))
    return Walker(
        z, names, sds, lambda z: leader.local(coordinates.values(z)), coordinates.log_prior
    )


def unguided(fit: ConditionalFit, catalogue: Catalogue, rng: np.random.Generator) -> Catalogue:
    """The events at a draw that follows the fit's mean and field, and not its kernel."""
    return catalogue.at(*_offers(fit, catalogue, rng).unguided(rng))


def _offers(
    fit: ConditionalFit,
    catalogue: Catalogue,
    rng: np.random.Generator,
    of_marks: Floats | None = None,
) -> Offers:
    problem = fit.coordinates.problem
    part = problem.spec.leader
    values = fit.coordinates.values(fit.optimum.point.z)
    log_background = problem.log_background(_latent_draw(fit, rng), values)
    influence = part.effect.influence(part.local(values), catalogue.past)
    added = influence.added(catalogue.places, catalogue.times)
    marks = Marking() if of_marks is None else part.marks
    named = dict(zip(marks.names, () if of_marks is None else of_marks, strict=True))
    log_marks = partial(marks.log_density, named, catalogue)
    return Offers(part.window, catalogue, log_background, added, log_marks)


def _latent_draw(fit: ConditionalFit, rng: np.random.Generator) -> Floats:
    """The field and the standardised coefficients, from the normal at the maximum."""
    coordinates = fit.coordinates
    problem = coordinates.problem
    top = fit.optimum.point
    fineness = problem.numerics.resolution
    likelihood = MarginalLikelihood(problem, fit.integrands, coordinates.bayesian, fineness)
    likelihood.start = top.mode
    mode = likelihood.mode(coordinates.values(top.z), coordinates.given(top.z))
    latent = top.mean + mode.factor.draw(1, rng)[0]
    if not (count := coordinates.coefficients):
        return latent
    spread = fit.optimum.covariance[:count, :count]
    return np.append(latent, rng.multivariate_normal(top.z[:count], spread))
