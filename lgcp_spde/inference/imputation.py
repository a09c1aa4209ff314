"""Fit uncertain times by drawing them, again and again, and pooling the fits.

Times drawn blindly within their intervals blur the kernel. So each set is drawn given the last
fit, by Metropolis steps. The kernel guides that only while the errors are small beside its decay.
Otherwise the data could not correct it, and the chain would confirm whatever it began with.
"""

from dataclasses import replace

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.catalogue import Catalogue
from lgcp_spde.inference.fitting import Blur, Branch, Solution, solve
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.timing import propose
from lgcp_spde.inference.work import Record, Work
from lgcp_spde.terms.decay_integral import series
from lgcp_spde.terms.kernel import Kernel
from lgcp_spde.terms.sums import kernel_sums

#: The least share of the kernel that must survive the errors for them to resolve it.
RESOLVED = 0.75
_HIGHEST = 6.0  # of D: in a burst, events interact more than in pairs
_SWEEPS, _GROUPS = 5, 8


def solve_pooled(
    problem: Problem, method: str, resolution: int, rng: np.random.Generator, work: Work, count: int
) -> Solution:
    """The last of `count` fits, with the others as its siblings. Two quick fits come before."""
    quick, seed = "ml" if method == "ml" else "eb", int(rng.integers(2**62))
    first = latest = solve(problem, quick, resolution, rng, work.section("blind"))
    solutions, blurs = [], []
    for number in range(count + 1):
        part = work.section(f"draw{number}")
        for_times, for_fit = np.random.default_rng([seed, number]).spawn(2)
        record = part.recall(lambda: "times", lambda s=latest, r=for_times: _next(s, r))  # type: ignore[misc]
        problem = problem.at(problem.catalogue.at(record["times"]))
        latest = solve(problem, method if number else quick, resolution, for_fit, part, latest)
        if number:
            solutions.append(latest)
            blurs.append([record["surviving"], record["guided"]])
    # Guided times favour the model that guided them, so the evidence is that of the blind draw.
    return replace(
        latest,
        log_evidence=first.log_evidence,
        siblings=tuple(solutions[:-1]),
        blur=Blur(*np.mean(blurs, axis=0, dtype=float)),
    )


def _next(solution: Solution, rng: np.random.Generator) -> Record:
    weights = solution.shares * [branch.posterior is not None for branch in solution.branches]
    branch = solution.branches[rng.choice(len(weights), p=weights / weights.sum())]
    assert branch.posterior is not None
    z = rng.choice(branch.posterior.draws, p=branch.posterior.draw_weights)
    catalogue = solution.problem.catalogue
    kernel, share = solution.problem.spec.kernel(branch.coordinates.values(z)), 1.0
    if kernel:
        sums = kernel_sums(kernel, *catalogue.past, catalogue.places, catalogue.times)[:, 0]
        share = surviving(catalogue, kernel, sums, rng)
        if share < RESOLVED or kernel.jump * sums.max() > _HIGHEST:
            kernel = None
    times = redraw(branch, catalogue, kernel, rng)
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
    errors = kernel.beta * np.abs(errors - np.roll(errors, 1))
    swaps = np.maximum(errors - 2 * kernel.beta * kernel.recovery, 0)
    weights = np.resize(sums + 1e-9, len(errors))
    return float(np.average(np.exp(-errors) + swaps * np.exp(-swaps), weights=weights))


def redraw(
    branch: Branch, catalogue: Catalogue, kernel: Kernel | None, rng: np.random.Generator
) -> Floats:
    """New times for the catalogue's events, given a fit's mean and field, and any kernel.

    Moving an event changes the intensity at it, its effect on later events, and the integral of
    that effect. The last is taken as for a lone event.
    """
    problem, point = branch.coordinates.problem, branch.optimum.point
    spec, places, times = problem.spec, catalogue.places, catalogue.times.copy()
    field, standardised = np.split(point.mean, [problem.counts.size])
    standardised = np.append(standardised, point.z[: branch.coordinates.coefficients])
    coefficients, end = problem.transform @ standardised, spec.window.period[1]

    def background(at: Floats) -> Floats:
        total = spec.mean.design(places, at) @ coefficients + spec.mean.offset(places, at)
        total[spec.window.in_gap(at)] = -np.inf
        return total + spec.field_at(field, places, at) if spec.field else total

    def own_terms(at: Floats) -> Floats:
        """The log rate without history, and the events that the kernel adds at that rate."""
        if not kernel:
            return np.array([background(at), np.zeros(len(at))])
        mass = 2 * np.pi * kernel.widths.prod() / kernel.beta * kernel.jump * series(kernel.jump)[2]
        mass *= -np.expm1(-kernel.beta * np.maximum(end - at - kernel.recovery, 0))
        ahead = np.minimum(at + kernel.recovery + 1 / kernel.beta, end)
        return np.array([background(at), mass * np.exp(background(ahead))])

    current = own_terms(times)
    for _ in range(_SWEEPS if kernel else 4 * _SWEEPS):
        offers = propose(catalogue.stated, spec.window.period, rng)
        offered = own_terms(offers)
        for rows in np.array_split(rng.permutation(len(times)), _GROUPS if kernel else 1):
            gain = offered[0, rows] - current[0, rows]
            if kernel:
                past = catalogue.at(times).past
                change, height = _pair_terms(kernel, past, places[rows], times[rows], offers[rows])
                gain += change - np.exp(height) * (offered[1, rows] - current[1, rows])
            moved = rows[gain > -rng.standard_exponential(len(rows))]
            times[moved], current[:, moved] = offers[moved], offered[:, moved]
    return times


def _pair_terms(
    kernel: Kernel, past: tuple[Floats, Floats], places: Floats, old: Floats, new: Floats
) -> tuple[Floats, Floats]:
    """How each move changes the sum of D over events, and D from the others around it."""
    at, when = np.tile(places, (2, 1)), np.append(old, new)
    mirror = replace(kernel, frames=kernel.frames.mirrored() if kernel.frames else None)
    earlier = kernel_sums(kernel, *past, at, when)[:, 0].reshape(2, -1)
    later = kernel_sums(mirror, past[0][::-1], -past[1][::-1], at, -when)[:, 0].reshape(2, -1)
    waits = np.abs(new - old) - kernel.recovery
    itself = np.exp(-kernel.beta * np.maximum(waits, 0)) * (waits > 0)
    change = earlier[1] + later[1] - itself - earlier[0] - later[0]
    return kernel.jump * change, kernel.jump * (earlier.sum(axis=0) - itself * (new > old)) / 2
