"""A product Gauss rule over a window, and its refinement where the integrand needs it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde.geometry.cells import Cells

_GAUSS_TIMES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)

#: The cells and the steps to split.
Splits = tuple[Booleans, Booleans]


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Three points in each cell by two in each time step. Arrays on it are (place, time).

    With `timeless`, the integrand is constant in time and one instant stands for the period.
    For counts, each bin is one point, and `volumes` has the weights.
    """

    cells: Cells
    steps: Floats
    timeless: bool = False
    volumes: Floats | None = None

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
        return Quadrature(self.cells.split(cells), edges, self.timeless)

    def halved(self, in_space: bool, in_time: bool) -> "Quadrature":
        return self.split(np.full(len(self.cells), in_space), np.full(len(self.steps) - 1, in_time))

    def doubled(self) -> "Quadrature":
        """The rule with twice the resolution along every axis."""
        return self.halved(True, True)

    def step_of(self, times: Floats) -> Integers:
        return np.asarray(np.searchsorted(self.steps[1:-1], times))


def _halve(edges: Floats, chosen: Booleans) -> Floats:
    return np.sort(np.concatenate([edges, ((edges[:-1] + edges[1:]) / 2)[chosen]]))
