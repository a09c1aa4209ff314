"""Draw uncertain times, given a fit.

Times drawn blindly within their intervals blur the kernel. So each set is drawn given the last
fit, by Metropolis steps. The kernel guides that only while the errors are small beside its decay.
Otherwise the data could not correct it, and the chain would confirm whatever it began with.
"""

from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.times import RESOLVED, propose
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.history.integrals.in_time import series
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import history_at, kernel_sums
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.runtime.work import Record
from lgcp_spde.inference.solution import ConditionalFit, Solution

_HIGHEST = 6.0  # of D: in a burst, events interact more than in pairs
_SWEEPS = 5
_GROUPS = 8


def next_times(solution: Solution, marks: MarkFit | None, rng: np.random.Generator) -> Record:
    """The `times`, the share of the kernel `surviving` their errors, and whether it `guided`."""
    weights = solution.shares * [fit.posterior is not None for fit in solution.conditionals]
    fit = solution.conditionals[rng.choice(len(weights), p=weights / weights.sum())]
    assert fit.posterior is not None
    z = rng.choice(fit.posterior.draws, p=fit.posterior.draw_weights)
    catalogue = solution.problem.catalogue
    kernel = solution.problem.spec.effect.at(fit.coordinates.values(z))
    share = 1.0
    if kernel:
        sums = history_at(kernel, catalogue.past, catalogue.places, catalogue.times)[1][:, 0]
        share = surviving(catalogue, kernel, sums, rng)
        if not kernel.closed_form or share < RESOLVED or kernel.jump * sums.max() > _HIGHEST:
            kernel = None
    times = redraw(fit, catalogue, kernel, rng, rng.choice(marks.draws) if marks else None)
    return {"times": times, "surviving": np.array(share), "guided": np.array(kernel is not None)}


def surviving(
    catalogue: Catalogue, kernel: Kernel, sums: Floats, rng: np.random.Generator
) -> float:
    """The share of a weak kernel's strength that a fit to blindly drawn times would find.

    It is the kernel's overlap with itself when a lag is off by e: exp(-β|e|), and more if that
    swaps the pair. Events count by their kernel `sums`, since errors differ between them.
    """
    assert catalogue.stated is not None
    stated = np.tile(catalogue.stated, (20_000 // len(sums) + 1, 1))
    anywhere = (-np.inf, np.inf)
    errors = propose(stated, anywhere, rng) - propose(stated, anywhere, rng)
    errors = kernel.decay.steepness * np.abs(errors - np.roll(errors, 1))
    swaps = np.maximum(errors - 2 * kernel.decay.rate * kernel.recovery, 0)
    weights = np.resize(sums + 1e-9, len(errors))
    return float(np.average(np.exp(-errors) + swaps * np.exp(-swaps), weights=weights))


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


def redraw(
    fit: ConditionalFit,
    catalogue: Catalogue,
    kernel: Kernel | None,
    rng: np.random.Generator,
    of_marks: Floats | None = None,
) -> Floats:
    """New times for the catalogue's events, given a draw of a fit's mean and field, and any kernel
    and parameters of the marks.

    Moving an event changes the intensity at it, its effect on later events, and the integral of
    that effect. The last is taken as for a lone event.
    """
    problem = fit.coordinates.problem
    spec = problem.spec
    places = catalogue.places
    times = catalogue.times.copy()
    triggered = None
    values = fit.coordinates.values(fit.optimum.point.z)
    fitted = spec.effect.at(values)
    if fitted and fitted.additive:  # held at its value, so that it does not guide the times
        triggered = np.log(history_at(fitted, catalogue.past, places, times)[0] + 1e-300)
    log_background = problem.log_background(_latent_draw(fit, rng), values)
    end = spec.window.period[1]

    def background(at: Floats) -> Floats:
        total = log_background(places, at)
        total = total if triggered is None else np.logaddexp(total, triggered)
        return np.where(spec.window.in_gap(at), -np.inf, total)

    def log_marks(at: Floats) -> Floats:
        if of_marks is None or not spec.marks or catalogue.marks is None:
            return np.zeros(len(at))
        own = dict(zip(spec.mark_names, of_marks, strict=True))
        found = spec.marks.log_density(catalogue.marks, *spec.mark_predictors(own, places, at))
        return np.nan_to_num(found, nan=-1e9, neginf=-1e9)

    def own_terms(at: Floats) -> Floats:
        """The log rate without history, and the events that the kernel adds at that rate."""
        if not kernel:
            return np.array([background(at) + log_marks(at), np.zeros(len(at))])
        mass = (
            2
            * np.pi
            * kernel.spread.widths.prod()
            / kernel.decay.rate
            * kernel.jump
            * series(kernel.jump)[2]
        )
        mass *= -np.expm1(-kernel.decay.rate * np.maximum(end - at - kernel.recovery, 0))
        ahead = np.minimum(at + kernel.recovery + 1 / kernel.decay.rate, end)
        return np.array([background(at) + log_marks(at), mass * np.exp(background(ahead))])

    assert catalogue.stated is not None
    current = own_terms(times)
    for _ in range(_SWEEPS if kernel else 4 * _SWEEPS):
        offers = propose(catalogue.stated, spec.window.period, rng)
        offered = own_terms(offers)
        for rows in np.array_split(rng.permutation(len(times)), _GROUPS if kernel else 1):
            gain = offered[0, rows] - current[0, rows]
            if kernel:
                now = catalogue.at(times)
                change, height = _pair_terms(kernel, now, places[rows], times[rows], offers[rows])
                gain += change - np.exp(height) * (offered[1, rows] - current[1, rows])
            moved = rows[gain > -rng.standard_exponential(len(rows))]
            times[moved] = offers[moved]
            current[:, moved] = offered[:, moved]
    return times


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
    kernel: Kernel, catalogue: Catalogue, places: Floats, old: Floats, new: Floats
) -> tuple[Floats, Floats]:
    """How each move changes the sum of D over events, and D from the others around it."""
    at = np.tile(places, (2, 1))
    when = np.append(old, new)
    earlier = kernel_sums(kernel, catalogue.past, at, when)[:, 0].reshape(2, -1)
    later = _on_later(kernel, catalogue, at, when).reshape(2, -1)
    waits = np.abs(new - old) - kernel.recovery
    itself = np.exp(-kernel.decay.rate * np.maximum(waits, 0)) * (waits > 0)
    change = earlier[1] + later[1] - itself - earlier[0] - later[0]
    return kernel.jump * change, kernel.jump * (earlier.sum(axis=0) - itself * (new > old)) / 2
