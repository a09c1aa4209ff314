"""The refinement of a quadrature rule: its one loop, its tolerances, and the errors that it reads.

Before a fit, the rule is split wherever the events or the mean suggest an error. During a fit, it
is split where the fitted intensity is steep. At the maximum, every resolution is doubled, which
measures the error that is left.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.geometry.rules.quadrature import Quadrature, Splits
from lgcp_spde.geometry.triangles import barycentric


class Criterion(NamedTuple):
    """Refine until the error is under `tolerance`, or for at most so many `rounds`. A round may
    halve a width, so 12 reach a 4,000th of a cell."""

    tolerance: float
    rounds: int


#: Events in a cell, times its width relative to its element. Past this, a field gains by rising
#: under the events and dipping at the points.
CROWDING = Criterion(25.0, 12)
#: A term's squared gap from its interpolant, summed over a cell's events. It is about the error in
#: the log likelihood, for a term that moves the log rate by 1 across the window.
ROUGHNESS = Criterion(0.01, 12)
#: The sds by which a slope errs, if a cell's people all lie to one side of its points.
PEOPLE = Criterion(0.05, 8)
#: The relative change in a spline's integral when an axis is doubled. It bounds the bias of that
#: spline's coefficient. Each axis has at most 14 doublings before the rule is too large.
SPLINES = Criterion(0.02, 28)
#: The sds by which doubling the rule moves a Poisson regression on the mean. Each round takes only
#: a few Newton steps, so there are more of them.
REGRESSION = Criterion(0.05, 24)
#: The error of a fitted integral, in sds of the count of events. The search refines as it goes.
SEARCH = Criterion(0.05, 1)
#: The same, in the posterior's tails, whose points have little weight.
TAILS = Criterion(0.15, 6)
#: The error of a log likelihood at given parameters. Differences under 1 decide nothing.
LIKELIHOOD = Criterion(0.1, 4)
#: The sds by which doubling every resolution moves any estimate, at the maximum. Each round costs
#: a new search.
ESTIMATES = Criterion(0.1, 3)

#: A rule may double, and gain this many points more. One pass over them takes about 0.1 s.
_SPARE_POINTS = 1_500_000
Features = Callable[[Floats, Floats], Floats]
Rule = TypeVar("Rule")


def refine(rule: Rule, finer: Callable[[Rule], Rule | None], criterion: Criterion) -> Rule:
    """`finer` gives the next rule, or None once its error is small or its budget is spent. A rule
    may come with what is computed on it."""
    for _ in range(criterion.rounds):
        if (better := finer(rule)) is None:
            break
        rule = better
    return rule


def refine_for_crowding(
    rule: Quadrature, places: Floats, times: Floats, in_time: bool = True
) -> Quadrature:
    """Split cells, and `in_time` also steps, where events crowd together.

    The field is exact at the events. Where many sit between the points of the rule, it could
    otherwise rise under them and dip at the points. The gain from that is about the number of
    events in a cell times the cell's width relative to its element, so that product is capped.
    """
    if not len(times):
        return rule
    spatial = rule.cells.each > 1  # in time only, all the sequences share the field
    first_cell = rule.cells.locate(places) * spatial
    first_step = rule.step_of(times)
    cell_width = np.ones(len(rule.cells))
    step_width = np.full(len(rule.steps) - 1, float(in_time or not spatial))
    budget = 2 * rule.size + _SPARE_POINTS

    def finer(rule: Quadrature) -> Quadrature | None:
        nonlocal cell_width, step_width
        cell = rule.cells.locate(places)
        step = rule.step_of(times)
        by_cell = cell_width * _largest_group(cell, first_step, len(cell_width))
        by_step = step_width * _largest_group(step, first_cell, len(step_width))
        if not (splits := _worst(rule, by_cell, by_step, CROWDING.tolerance, budget)):
            return None
        cells, steps = splits
        cell_width = np.repeat(cell_width / (1 + cells), 1 + 3 * cells)
        step_width = np.repeat(step_width / (1 + steps), 1 + steps)
        return rule.split(cells, steps)

    return refine(rule, finer, CROWDING)


def refine_for_features(
    rule: Quadrature, features: Features, places: Floats, times: Floats, weights: Floats
) -> Quadrature:
    """Split cells and steps until `features` is nearly linear within each.

    `features(places, times)` has one column for each function, of order one. It is compared at
    weighted probe points with its interpolant through the Gauss points. The square of that gap
    is the order of the rule's error, both for a smooth function and across a jump.
    """
    exact = features(places, times)
    budget = 2 * rule.size + _SPARE_POINTS
    in_space = np.arange(len(times) if rule.cells.each > 1 else 0)
    in_time = np.arange(0 if rule.timeless else len(times))

    def finer(rule: Quadrature) -> Quadrature | None:
        nonlocal in_space, in_time
        by_cell = np.zeros(len(rule.cells))
        by_step = np.zeros(len(rule.steps) - 1)
        cell = rule.cells.locate(places[in_space])
        step = rule.step_of(times[in_time])
        if len(cell):
            shares = 2 * barycentric(rule.cells.corners[cell], places[in_space]) - 1 / 3
            gap = exact[in_space] - sum(
                np.clip(shares[:, [k]], -1, 2)
                * features(rule.cells.points[3 * cell + k], times[in_space])
                for k in range(3)
            )
            np.add.at(by_cell, cell, weights[in_space] * (gap**2).max(axis=1))
        if len(step):
            early = rule.times[2 * step]
            late = rule.times[2 * step + 1]
            share = ((times[in_time] - early) / (late - early))[:, None]
            gap = exact[in_time] - (1 - share) * features(places[in_time], early)
            gap -= share * features(places[in_time], late)
            np.add.at(by_step, step, weights[in_time] * (gap**2).max(axis=1))
        if not (splits := _worst(rule, by_cell, by_step, ROUGHNESS.tolerance, budget)):
            return None
        cells, steps = splits
        in_space = in_space[cells[cell]]
        in_time = in_time[steps[step]]
        return rule.split(cells, steps)

    return refine(rule, finer, ROUGHNESS)


def allowed_error(events: int, criterion: Criterion = SEARCH) -> float:
    """The error allowed in a fitted integral, in events."""
    return criterion.tolerance * np.sqrt(events + 10)


def splits_for_slopes(
    rule: Quadrature,
    mass: Floats,
    log_rate: Floats,
    tolerance: float,
    budget: int,
    most: float = np.inf,
) -> Splits | None:
    """The cells and steps that hold most of the error in a fitted integral.

    `mass` and `log_rate` are on the points. Where the log rate differs by d between the Gauss
    points, the relative error in its exponential is about d⁴ / 700, and in the Hessian it goes as
    d². It is capped at `most`, for jumps. None comes back if the total is within `tolerance`, or
    the budget is spent.
    """
    shape = len(rule.cells), rule.cells.each, len(rule.steps) - 1, -1
    mass = mass.reshape(shape)
    log_rate = log_rate.reshape(shape)

    def error(axis: int) -> Floats:
        along = np.moveaxis(log_rate, axis, 0)
        spans = reduce(np.maximum, along) - reduce(np.minimum, along)
        squared = np.nan_to_num(spans, posinf=1.0) ** 2
        relative = np.minimum(squared * (squared + 0.5) / 700, most)
        return reduce(np.add, np.moveaxis(mass, axis, 0)) * relative

    by_cell = error(1).sum(axis=(1, 2))
    by_step = error(3).sum(axis=(0, 1))
    # A split is worth its error over the share of points that it adds.
    worth = np.concatenate([by_cell * len(by_cell) / 3, by_step * len(by_step)])
    order = np.argsort(worth)
    left = np.cumsum(np.concatenate([by_cell, by_step])[order])
    if left[-1] <= tolerance:
        return None
    least = worth[order[np.searchsorted(left, 0.1 * left[-1])]] * (1 - 1e-9)
    return _worst(rule, worth[: len(by_cell)], worth[len(by_cell) :], least, budget)


def _largest_group(owner: Integers, label: Integers, owners: int) -> Floats:
    """For each owner, the most members that share one label."""
    span = label.max() + 2
    keys, counts = np.unique(owner * span + label + 1, return_counts=True)
    largest = np.zeros(owners)
    np.maximum.at(largest, keys // span, counts)
    return largest


def _worst(
    rule: Quadrature, by_cell: Floats, by_step: Floats, threshold: float, budget: int
) -> Splits | None:
    """The cells and steps with errors over `threshold`, or the worst that the budget allows.

    A cycle that is faster than the steps averages out only while they are all alike. So where
    most steps need a split that the budget denies, even ones are left even.
    """
    everywhere = rule.is_even and np.mean(by_step > threshold) > 0.5
    if everywhere and 2 * rule.size > budget:
        by_step = np.zeros(len(by_step))
    while True:
        cells = (by_cell > threshold) & (rule.cells.each > 1)
        steps = (by_step > threshold) & (not rule.timeless)
        size = (
            rule.cells.each * (len(cells) + 3 * cells.sum()) * (len(rule.times) + 2 * steps.sum())
        )
        if size <= max(budget, rule.size):
            return (cells, steps) if cells.any() or steps.any() else None
        threshold *= 1.5
