"""A product Gauss rule over a window, and its refinement where the integrand needs it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.triangles import barycentric

_GAUSS_TIMES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_MOST_CROWDING = 25.0
_MOST_ROUGHNESS = 0.01
_ROUNDS = 12
_SPARE_POINTS = 1_500_000

Features = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Three points in each cell by two in each time step. Arrays on it are (place, time).

    With `timeless`, the integrand is constant in time and one instant stands for the period.
    For counts, each bin is one point, and `volumes` has the weights.
    `others` has the rules of any further models that are fitted with this one, or None for one
    that is fixed. They are split only when this one is split throughout.
    """

    cells: Cells
    steps: Floats
    timeless: bool = False
    volumes: Floats | None = None
    others: tuple["Quadrature | None", ...] = ()

    @cached_property
    def times(self) -> Floats:
        if self.volumes is not None:
            return (self.steps[1:] + self.steps[:-1]) / 2
        if self.timeless:
            return np.array([self.steps.mean()])
        return (self.steps[:-1, None] + np.diff(self.steps)[:, None] * _GAUSS_TIMES).ravel()

    @cached_property
    def bins(self) -> Floats:
        """The edges of the stretches of time that the instants stand for."""
        return self.steps if self.timeless else _halve(self.steps, np.ones(len(self.steps) - 1) > 0)

    @property
    def size(self) -> int:
        return self.cells.each * len(self.cells) * len(self.times)

    @property
    def is_even(self) -> bool:
        """Whether there are several steps, all of one length."""
        lengths = np.diff(self.steps)
        return len(lengths) > 1 and bool(np.ptp(lengths) < 1e-9 * lengths[0])

    def weights(self) -> Floats:
        if self.volumes is not None:
            return self.volumes
        if (spans := self.cells.spans) is None:
            return np.outer(np.repeat(self.cells.areas / 3, 3), np.diff(self.bins))
        # A step that is followed in part has its weight moved towards that part.
        ends = self.steps.clip(spans[:, :1], spans[:, 1:])
        middles = ((ends[:, 1:] + ends[:, :-1]) / 2 - self.steps[:-1]) / np.diff(self.steps)
        lean = (np.sqrt(3) * (middles - 0.5)).clip(-0.5, 0.5)[..., None]
        return (np.diff(ends)[..., None] * (0.5 + lean * [-1, 1])).reshape(len(spans), -1)

    def split(self, cells: Booleans, steps: Booleans) -> "Quadrature":
        edges = self.steps if self.timeless else _halve(self.steps, steps)
        others = tuple(k and k._halved(cells.all(), steps.all()) for k in self.others)
        return Quadrature(self.cells.split(cells), edges, self.timeless, others=others)

    def _halved(self, in_space: object, in_time: object) -> "Quadrature":
        if not (in_space or in_time):
            return self
        return self.split(np.full(len(self.cells), in_space), np.full(len(self.steps) - 1, in_time))

    def doubled(self) -> "Quadrature":
        """The rule with twice the resolution along every axis."""
        return self._halved(True, True)

    def step_of(self, times: Floats) -> Integers:
        return np.asarray(np.searchsorted(self.steps[1:-1], times))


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
    for _ in range(_ROUNDS):
        cell = rule.cells.locate(places)
        step = rule.step_of(times)
        by_cell = cell_width * _largest_group(cell, first_step, len(cell_width))
        by_step = step_width * _largest_group(step, first_cell, len(step_width))
        cells, steps = _worst(rule, by_cell / _MOST_CROWDING, by_step / _MOST_CROWDING, budget)
        if not cells.any() and not steps.any():
            break
        rule = rule.split(cells, steps)
        cell_width = np.repeat(cell_width / (1 + cells), 1 + 3 * cells)
        step_width = np.repeat(step_width / (1 + steps), 1 + steps)
    return rule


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
    for _ in range(_ROUNDS):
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
        cells, steps = _worst(rule, by_cell / _MOST_ROUGHNESS, by_step / _MOST_ROUGHNESS, budget)
        if not cells.any() and not steps.any():
            break
        rule = rule.split(cells, steps)
        in_space = in_space[cells[cell]]
        in_time = in_time[steps[step]]
    return rule


def allowed_error(events: int) -> float:
    """The error allowed in a fitted integral, in events: a twentieth of the count's sd."""
    return 0.05 * np.sqrt(events + 10)


def splits_for_slopes(
    rule: Quadrature,
    mass: Floats,
    log_rate: Floats,
    tolerance: float,
    budget: int,
    most: float = np.inf,
) -> tuple[Booleans, Booleans] | None:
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
    worth /= worth[order[np.searchsorted(left, 0.1 * left[-1])]] * (1 - 1e-9)
    cells, steps = _worst(rule, worth[: len(by_cell)], worth[len(by_cell) :], budget)
    return (cells, steps) if cells.any() or steps.any() else None


def _halve(edges: Floats, chosen: Booleans) -> Floats:
    return np.sort(np.concatenate([edges, ((edges[:-1] + edges[1:]) / 2)[chosen]]))


def _largest_group(owner: Integers, label: Integers, owners: int) -> Floats:
    """For each owner, the most members that share one label."""
    span = label.max() + 2
    keys, counts = np.unique(owner * span + label + 1, return_counts=True)
    largest = np.zeros(owners)
    np.maximum.at(largest, keys // span, counts)
    return largest


def _worst(
    rule: Quadrature, by_cell: Floats, by_step: Floats, budget: int
) -> tuple[Booleans, Booleans]:
    """The cells and steps whose error is above 1, or the worst of them that the budget allows.

    A cycle that is faster than the steps averages out only while they are all alike. So where
    most steps need a split that the budget denies, even ones are left even.
    """
    threshold = 1.0
    everywhere = rule.is_even and np.mean(by_step > 1) > 0.5
    if everywhere and 2 * rule.size > budget:
        by_step = np.zeros(len(by_step))
    while True:
        cells = (by_cell > threshold) & (rule.cells.each > 1)
        steps = (by_step > threshold) & (not rule.timeless)
        size = (
            rule.cells.each * (len(cells) + 3 * cells.sum()) * (len(rule.times) + 2 * steps.sum())
        )
        if size <= max(budget, rule.size):
            return cells, steps
        threshold *= 1.5
