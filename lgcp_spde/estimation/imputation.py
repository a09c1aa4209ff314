"""Draw uncertain times and places, given a fit.

Blind draws blur the kernel. So each set is drawn given the last fit, by Metropolis steps, which the
history guides if it can.
"""

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.offers import Offers, Walker
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.runtime.work import Record
from lgcp_spde.inference.solution import ConditionalFit, Solution


def next_draw(
    solution: Solution, marks: MarkFit | None, rng: np.random.Generator, first: bool
) -> Record:
    """The `times` and `places`, the share of the kernel `surviving` their errors, and whether it
    `guided` them. The `first` follows a blind draw."""
    weights = solution.shares * [fit.posterior is not None for fit in solution.conditionals]
    fit = solution.conditionals[rng.choice(len(weights), p=weights / weights.sum())]
    assert fit.posterior is not None
    z = rng.choice(fit.posterior.draws, p=fit.posterior.draw_weights)
    coordinates = fit.coordinates
    catalogue = solution.problem.catalogue
    effect = solution.problem.spec.effect
    share = effect.surviving(coordinates.values(z), catalogue, rng)
    offers = _offers(fit, catalogue, rng, rng.choice(marks.draws) if marks else None)
    sds = np.sqrt(np.diag(fit.optimum.covariance))
    walker = Walker(z, coordinates.names, sds, coordinates.values, coordinates.log_prior)
    drawn = effect.guided_draw(offers, walker, share, first, rng)
    times, places = drawn or offers.unguided(rng)
    guided = np.array(drawn is not None)
    return {"times": times, "places": places, "surviving": np.array(share), "guided": guided}


def unguided(fit: ConditionalFit, catalogue: Catalogue, rng: np.random.Generator) -> Catalogue:
    """The events at a draw that follows the fit's mean and field, and not its kernel."""
    return catalogue.at(*_offers(fit, catalogue, rng, None).unguided(rng))


def _offers(
    fit: ConditionalFit, catalogue: Catalogue, rng: np.random.Generator, of_marks: Floats | None
) -> Offers:
    problem = fit.coordinates.problem
    spec = problem.spec
    values = fit.coordinates.values(fit.optimum.point.z)
    log_background = problem.log_background(_latent_draw(fit, rng), values)
    added = spec.effect.influence(values, catalogue.past).added(catalogue.places, catalogue.times)

    def log_marks(places: Floats, times: Floats) -> Floats:
        if of_marks is None or not spec.marks or catalogue.marks is None:
            return np.zeros(len(times))
        named = dict(zip(spec.mark_names, of_marks, strict=True))
        return spec.marks.log_density(catalogue.marks, *spec.mark_predictors(named, places, times))

    return Offers(spec.window, catalogue, log_background, added, log_marks)


def _latent_draw(fit: ConditionalFit, rng: np.random.Generator) -> Floats:
    """The field and the standardised coefficients, from the normal at the maximum."""
    coordinates = fit.coordinates
    problem = coordinates.problem
    top = fit.optimum.point
    fineness = problem.numerics.resolution
    likelihood = MarginalLikelihood(problem, fit.integrand, coordinates.bayesian, fineness)
    likelihood.start = top.mode
    mode = likelihood.mode(coordinates.values(top.z), coordinates.given(top.z))
    latent = top.mean + mode.factor.draw(1, rng)[0]
    if not (count := coordinates.coefficients):
        return latent
    spread = fit.optimum.covariance[:count, :count]
    return np.append(latent, rng.multivariate_normal(top.z[:count], spread))
