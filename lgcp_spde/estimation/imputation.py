"""Fit uncertain times by drawing them, again and again, and pooling the fits.

Times drawn blindly within their intervals blur the kernel. So each set is drawn given the last
fit, by Metropolis steps. The kernel guides that only while the errors are small beside its decay.
Otherwise the data could not correct it, and the chain would confirm whatever it began with.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.times import propose
from lgcp_spde.estimation.marks import MarkFit, fit_marks
from lgcp_spde.history.integrals.in_time import series
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import effect, kernel_sums
from lgcp_spde.inference.laplace.marginal import Likelihood
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Record, Work
from lgcp_spde.inference.solve import Blur, Branch, Solution, solve

#: The least share of the kernel that must survive the errors for them to resolve it.
RESOLVED = 0.75
_HIGHEST = 6.0  # of D: in a burst, events interact more than in pairs
_SWEEPS, _GROUPS = 5, 8


def solve_pooled(
    problem: Problem,
    method: str,
    resolution: int,
    rng: np.random.Generator,
    work: Work,
    count: int,
    marks: MarkFit | None,
) -> Solution:
    """The last of `count` fits, with the others as its siblings. Two quick fits come before.

    `marks` is their fit to the blind draw. It is pooled too if their formula changes with time.
    """
    quick, seed = "ml" if method == "ml" else "eb", int(rng.integers(2**62))
    first = latest = solve(problem, quick, resolution, rng, work.section("blind"))
    solutions, blurs, of_marks = [], [], [marks] if marks and _marks_tell_time(problem) else []
    for number in range(count + 1):
        part = work.section(f"draw{number}")
        for_times, for_fit, for_marks = np.random.default_rng([seed, number]).spawn(3)
        guide = of_marks[-1] if of_marks else None
        record = part.recall(lambda: "times", partial(_next, latest, guide, for_times))
        problem = problem.at(problem.catalogue.at(record["times"]))
        latest = solve(problem, method if number else quick, resolution, for_fit, part, latest)
        if of_marks:
            of_marks.append(fit_marks(problem.spec, problem.catalogue, method, for_marks))
        if number:
            solutions.append(latest)
            blurs.append([record["surviving"], record["guided"]])
    *siblings, latest = _spread_apart(solutions)
    # Guided times favour the model that guided them, so the evidence is that of the blind draw.
    return replace(
        latest,
        log_evidence=first.log_evidence,
        siblings=tuple(siblings),
        blur=Blur(*np.mean(blurs, axis=0, dtype=float)),
        marks=_pooled_marks(of_marks[0], of_marks[2:]) if of_marks else marks,
    )


def _marks_tell_time(problem: Problem) -> bool:
    mean, catalogue = problem.spec.mark_mean, problem.catalogue
    assert mean is not None
    designs = (mean.design(catalogue.places, catalogue.times[::way]) for way in (1, -1))
    return not np.array_equal(*designs)


def _pooled_marks(blind: MarkFit, fits: list[MarkFit]) -> MarkFit:
    modes = np.array([fit.mode for fit in fits])
    moves = _rubin_moves(modes)
    draws = np.vstack(
        [fit.draws[:: len(fits)] + move for fit, move in zip(fits, moves, strict=True)]
    )
    converged, efficiency = all(fit.converged for fit in fits), min(fit.efficiency for fit in fits)
    return MarkFit(modes.mean(axis=0), draws, blind.log_evidence, converged, efficiency)


def rubin_factor(count: int) -> float:
    """A few draws lie closer together than all would. This much more variance makes that up."""
    return (count + 1) / (count - 1) if count > 1 else 1.0


def _rubin_moves(centres: Floats) -> Floats:
    """How far each posterior must move from the middle, for their mixture to follow that rule."""
    return (np.sqrt(rubin_factor(len(centres))) - 1) * (centres - np.mean(centres, axis=0))


def _spread_apart(solutions: list[Solution]) -> list[Solution]:
    """Move the posteriors away from their middle, so that their mixture follows Rubin's rule."""

    def moved(branch: Branch, outer: Floats, latent: Floats) -> Branch:
        if not (posterior := branch.posterior):
            return branch
        points = [replace(point, mean=point.mean + latent) for point in posterior.points]
        return replace(
            branch, posterior=replace(posterior, draws=posterior.draws + outer, points=points)
        )

    posteriors = [solution.best.posterior for solution in solutions if solution.best.posterior]
    outer = _rubin_moves([each.draw_weights @ each.draws for each in posteriors])
    latent = _rubin_moves(
        [each.point_weights @ [p.mean for p in each.points] for each in posteriors]
    )
    return [
        replace(solution, branches=[moved(branch, *shifts) for branch in solution.branches])
        for solution, *shifts in zip(solutions, outer, latent, strict=True)
    ]


def _next(solution: Solution, marks: MarkFit | None, rng: np.random.Generator) -> Record:
    weights = solution.shares * [branch.posterior is not None for branch in solution.branches]
    branch = solution.branches[rng.choice(len(weights), p=weights / weights.sum())]
    assert branch.posterior is not None
    z = rng.choice(branch.posterior.draws, p=branch.posterior.draw_weights)
    catalogue = solution.problem.catalogue
    kernel, share = solution.problem.spec.kernel(branch.coordinates.values(z)), 1.0
    if kernel:
        sums = effect(kernel, catalogue.past, catalogue.places, catalogue.times)[1][:, 0]
        share = surviving(catalogue, kernel, sums, rng)
        if not kernel.plain or share < RESOLVED or kernel.jump * sums.max() > _HIGHEST:
            kernel = None
    times = redraw(branch, catalogue, kernel, rng, rng.choice(marks.draws) if marks else None)
    return {"times": times, "surviving": np.array(share), "guided": np.array(kernel is not None)}


def surviving(
    catalogue: Catalogue, kernel: Kernel, sums: Floats, rng: np.random.Generator
) -> float:
    """The share of a weak kernel's strength that a fit to blindly drawn times would find.

    It is the kernel's overlap with itself when a lag is off by e: exp(-β|e|), and more if that
    swaps the pair. Events count by their kernel `sums`, since errors differ between them.
    """
    stated, anywhere = np.tile(catalogue.stated, (20_000 // len(sums) + 1, 1)), (-np.inf, np.inf)
    errors = propose(stated, anywhere, rng) - propose(stated, anywhere, rng)
    errors = kernel.steepness * np.abs(errors - np.roll(errors, 1))
    swaps = np.maximum(errors - 2 * kernel.beta * kernel.recovery, 0)
    weights = np.resize(sums + 1e-9, len(errors))
    return float(np.average(np.exp(-errors) + swaps * np.exp(-swaps), weights=weights))


def _latent_draw(branch: Branch, rng: np.random.Generator) -> Floats:
    """The field and the standardised coefficients, from the normal at the maximum."""
    coordinates, top = branch.coordinates, branch.optimum.point
    problem, values, count = (
        coordinates.problem,
        coordinates.values(top.z),
        coordinates.coefficients,
    )
    likelihood = Likelihood(problem, branch.integrand, coordinates.bayesian, problem.resolution)
    likelihood.laplace.start, fixed = top.mode, None if coordinates.bayesian else top.z[:count]
    likelihood.mode(values, problem.spec.kernel(values), fixed)
    assert likelihood.laplace.factor is not None
    latent = top.mean + likelihood.laplace.factor.draw(1, rng)[0]
    if not count:
        return latent
    spread = branch.optimum.covariance[:count, :count]
    return np.append(latent, rng.multivariate_normal(top.z[:count], spread))


def redraw(
    branch: Branch,
    catalogue: Catalogue,
    kernel: Kernel | None,
    rng: np.random.Generator,
    of_marks: Floats = None,
) -> Floats:
    """New times for the catalogue's events, given a draw of a fit's mean and field, and any kernel
    and parameters of the marks.

    Moving an event changes the intensity at it, its effect on later events, and the integral of
    that effect. The last is taken as for a lone event.
    """
    problem = branch.coordinates.problem
    spec, places, times = problem.spec, catalogue.places, catalogue.times.copy()
    triggered = None
    if spec.additive:  # held at its present value, so that the kernel does not guide the times
        fitted = spec.kernel(branch.coordinates.values(branch.optimum.point.z))
        assert fitted is not None
        triggered = np.log(effect(fitted, catalogue.past, places, times)[0] + 1e-300)
    field, standardised = np.split(_latent_draw(branch, rng), [problem.counts.size])
    coefficients, end = problem.transform @ standardised, spec.window.period[1]

    def background(at: Floats) -> Floats:
        total = spec.log_background(coefficients, field, places, at)
        total = total if triggered is None else np.logaddexp(total, triggered)
        return np.where(spec.window.in_gap(at), -np.inf, total)

    def log_marks(at: Floats) -> Floats:
        if of_marks is None or not (spec.marks and spec.mark_mean):
            return 0.0
        values = dict(zip(spec.marks.names(spec.mark_mean.names), of_marks, strict=True))
        found = spec.marks.log_density(catalogue.marks, *spec.mark_predictors(values, places, at))
        return np.nan_to_num(found, nan=-1e9, neginf=-1e9)

    def own_terms(at: Floats) -> Floats:
        """The log rate without history, and the events that the kernel adds at that rate."""
        if not kernel:
            return np.array([background(at) + log_marks(at), np.zeros(len(at))])
        mass = 2 * np.pi * kernel.widths.prod() / kernel.beta * kernel.jump * series(kernel.jump)[2]
        mass *= -np.expm1(-kernel.beta * np.maximum(end - at - kernel.recovery, 0))
        ahead = np.minimum(at + kernel.recovery + 1 / kernel.beta, end)
        return np.array([background(at) + log_marks(at), mass * np.exp(background(ahead))])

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
            times[moved], current[:, moved] = offers[moved], offered[:, moved]
    return times


def _on_later(kernel: Kernel, catalogue: Catalogue, places: Floats, times: Floats) -> Floats:
    """The kernel of an event at each place and time, summed over the modelled events after it."""
    still, sources, clocks = (
        replace(kernel, frames=None),
        catalogue.places[::-1],
        catalogue.times[::-1],
    )
    if not (frames := kernel.frames):
        return kernel_sums(still, (sources, -clocks), places, -times)[:, 0]
    numbers, total = frames.number(clocks), np.zeros(len(times))
    for frame in np.unique(numbers):
        later, rows = numbers == frame, times < clocks[numbers == frame].max()
        past = frames.then(sources[later], frame), -clocks[later]
        total[rows] += kernel_sums(still, past, frames.then(places[rows], frame), -times[rows])[
            :, 0
        ]
    return total


def _pair_terms(
    kernel: Kernel, catalogue: Catalogue, places: Floats, old: Floats, new: Floats
) -> tuple[Floats, Floats]:
    """How each move changes the sum of D over events, and D from the others around it."""
    at, when = np.tile(places, (2, 1)), np.append(old, new)
    earlier = kernel_sums(kernel, catalogue.past, at, when)[:, 0].reshape(2, -1)
    later = _on_later(kernel, catalogue, at, when).reshape(2, -1)
    waits = np.abs(new - old) - kernel.recovery
    itself = np.exp(-kernel.beta * np.maximum(waits, 0)) * (waits > 0)
    change = earlier[1] + later[1] - itself - earlier[0] - later[0]
    return kernel.jump * change, kernel.jump * (earlier.sum(axis=0) - itself * (new > old)) / 2
