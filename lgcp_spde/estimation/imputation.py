"""Draw uncertain times and places, given a fit.

Blind draws blur the kernel. So each set is drawn given the last fit, by Metropolis steps. An
additive history has a chain of its own, in `gibbs.py`. Under the log link the steps treat events
as interacting in pairs, and the kernel guides them only while the errors are small beside it.
Otherwise the data could not correct it, and the chain would confirm whatever it began with.
"""

from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.times import RESOLVED
from lgcp_spde.estimation.automatic.blur import surviving
from lgcp_spde.estimation.gibbs import BranchingChain, sweeps_for
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.estimation.offers import Offers
from lgcp_spde.history.integrals.in_time import series
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import history_at, kernel_sums
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.runtime.work import Record
from lgcp_spde.inference.solution import ConditionalFit, Solution

_HIGHEST = 6.0  # of D: in a burst, events interact more than in pairs
_SWEEPS = 5
_GROUPS = 8


def next_draw(
    solution: Solution, marks: MarkFit | None, rng: np.random.Generator, first: bool
) -> Record:
    """The `times` and `places`, the share of the kernel `surviving` their errors, and whether it
    `guided` them. The `first` follows a blind draw."""
    weights = solution.shares * [fit.posterior is not None for fit in solution.conditionals]
    fit = solution.conditionals[rng.choice(len(weights), p=weights / weights.sum())]
    assert fit.posterior is not None
    z = rng.choice(fit.posterior.draws, p=fit.posterior.draw_weights)
    catalogue = solution.problem.catalogue
    spec = solution.problem.spec
    kernel = spec.effect.at(fit.coordinates.values(z))
    share = surviving(catalogue, spec.window, kernel, rng) if kernel else 1.0
    offers = _offers(fit, catalogue, rng, rng.choice(marks.draws) if marks else None)
    if kernel and kernel.additive and kernel.compiled:
        chain = BranchingChain(fit, z, offers)
        times, places = chain.run(sweeps_for(len(catalogue), share, first), rng)
    else:
        events = catalogue.places, catalogue.times
        if kernel and not (kernel.closed_form and share >= RESOLVED):
            kernel = None
        if kernel and history_at(kernel, catalogue.past, *events)[0].max() > _HIGHEST:
            kernel = None
        times, places = _metropolis(fit, offers, kernel, rng)
    guided = np.array(kernel is not None)
    return {"times": times, "places": places, "surviving": np.array(share), "guided": guided}


def unguided(fit: ConditionalFit, catalogue: Catalogue, rng: np.random.Generator) -> Catalogue:
    """The events at a draw that follows the fit's mean and field, and not its kernel."""
    return catalogue.at(*_metropolis(fit, _offers(fit, catalogue, rng, None), None, rng))


def _offers(
    fit: ConditionalFit, catalogue: Catalogue, rng: np.random.Generator, of_marks: Floats | None
) -> Offers:
    problem = fit.coordinates.problem
    values = fit.coordinates.values(fit.optimum.point.z)
    log_background = problem.log_background(_latent_draw(fit, rng), values)
    return Offers(problem.spec, catalogue, log_background, of_marks)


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


def _metropolis(
    fit: ConditionalFit, offers: Offers, kernel: Kernel | None, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """New times and places, under any kernel of the log link.

    Moving an event changes the intensity at it, its effect on later events, and the integral of
    that effect. The last is taken as for a lone event.
    """
    catalogue = offers.catalogue
    places = catalogue.places.copy()
    times = catalogue.times.copy()
    triggered = np.full(len(times), -np.inf)
    fitted = offers.spec.effect.at(fit.coordinates.values(fit.optimum.point.z))
    if fitted and fitted.additive:  # held at its value, so that it does not guide the draw
        triggered = np.log(history_at(fitted, catalogue.past, places, times)[0] + 1e-300)
    end = offers.spec.window.period[1]

    def own_terms(places: Floats, times: Floats) -> Floats:
        """The log rate without history, and the events that the kernel adds at that rate."""
        log_rate = np.logaddexp(offers.log_background(places, times), triggered)
        log_rate += offers.log_rest(places, times)
        if not kernel:
            return np.array([log_rate, np.zeros(len(times))])
        mass = kernel.spread.area / kernel.decay.rate * kernel.jump * series(kernel.jump)[2]
        mass *= -np.expm1(-kernel.decay.rate * np.maximum(end - times - kernel.recovery, 0))
        ahead = np.minimum(times + kernel.recovery + 1 / kernel.decay.rate, end)
        rates = np.exp(offers.log_background(places, ahead)) * ~offers.spec.window.in_gap(ahead)
        return np.array([log_rate, mass * rates])

    current = own_terms(places, times)
    for _ in range(_SWEEPS if kernel else 4 * _SWEEPS):
        new_places, new_times = offers.of_places(places, rng), offers.of_times(times, rng)
        offered = own_terms(new_places, new_times)
        for rows in np.array_split(rng.permutation(len(times)), _GROUPS if kernel else 1):
            gain = offered[0, rows] - current[0, rows]
            if kernel:
                move = (places[rows], times[rows]), (new_places[rows], new_times[rows])
                change, height = _pair_terms(kernel, catalogue.at(times, places), *move)
                gain += change - np.exp(height) * (offered[1, rows] - current[1, rows])
            moved = rows[gain > -rng.standard_exponential(len(rows))]
            times[moved] = new_times[moved]
            places[moved] = new_places[moved]
            current[:, moved] = offered[:, moved]
    return times, places


def _on_later(kernel: Kernel, catalogue: Catalogue, places: Floats, times: Floats) -> Floats:
    """The kernel of an event at each place and time, summed over the modelled events after it."""
    still = replace(kernel, frames=None)
    sources = catalogue.places[::-1]
    clocks = catalogue.times[::-1]
    if not (frames := kernel.frames):
        return kernel_sums(still, (sources, -clocks), places, -times)[:, 0]
    numbers = frames.number(clocks)
    total = np.zeros(len(times))
    for frame in np.unique(numbers):
        later = numbers == frame
        rows = times < clocks[numbers == frame].max()
        past = frames.then(sources[later], frame), -clocks[later]
        total[rows] += kernel_sums(still, past, frames.then(places[rows], frame), -times[rows])[
            :, 0
        ]
    return total


def _pair_terms(
    kernel: Kernel,
    catalogue: Catalogue,
    before: tuple[Floats, Floats],
    after: tuple[Floats, Floats],
) -> tuple[Floats, Floats]:
    """How each move, from a place and time to another, changes the sum of D over events, and D
    from the others around it."""
    at = np.vstack([before[0], after[0]])
    old, new = before[1], after[1]
    when = np.append(old, new)
    earlier = kernel_sums(kernel, catalogue.past, at, when)[:, 0].reshape(2, -1)
    later = _on_later(kernel, catalogue, at, when).reshape(2, -1)
    waits = np.abs(new - old) - kernel.recovery
    itself = np.exp(-kernel.decay.rate * np.maximum(waits, 0)) * (waits > 0)
    moves = after[0] - before[0]
    if kernel.frames and moves.any():
        numbers = kernel.frames.number(np.maximum(old, new))
        for frame in np.unique(numbers):
            start, end = (
                kernel.frames.then(k[0][numbers == frame], frame) for k in (before, after)
            )
            moves[numbers == frame] = end - start
    itself *= kernel.spread.value((kernel.whiten(moves) ** 2).sum(axis=1))
    change = earlier[1] + later[1] - itself - earlier[0] - later[0]
    return kernel.jump * change, kernel.jump * (earlier.sum(axis=0) - itself * (new > old)) / 2
