"""Rings of equal-area cells that shear past one another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers, Numbers
from lgcp_spde.history import Rotation, angular_speed

_TOUCH = 1e-6  # cells that share less of their length than this meet only at a corner


@dataclass(frozen=True, eq=False)
class Rings:
    """Ring i lies between radii i and i + 1, in `width`s, and has 3 (2 i + 1) cells.

    Angles are in turns. At step 0, every ring's first cell begins at angle 0.
    """

    count: int
    width: float
    step: float
    rotation: Rotation | None

    def __len__(self) -> int:
        return 3 * self.count**2

    @cached_property
    def ring(self) -> Integers:
        return np.repeat(np.arange(self.count), 6 * np.arange(self.count) + 3)

    @cached_property
    def speeds(self) -> Floats:
        """Each ring's turns in a step."""
        radii = (np.arange(self.count) + 0.5) * self.width
        rates = angular_speed(self.rotation, radii) if self.rotation else 0 * radii
        return rates * self.step / (2 * np.pi)

    def angles(self, cells: Integers, steps: Numbers, within: Numbers) -> Floats:
        """The angle at a share `within` of the way along each cell."""
        ring = self.ring[cells]
        return (cells - 3 * ring**2 + within) / (6 * ring + 3) + self.speeds[ring] * steps

    def cell_at(self, places: Floats, steps: Floats) -> Integers:
        """-1 beyond the last ring."""
        ring = (np.hypot(*places.T) / self.width).astype(int)
        turns = np.arctan2(places[:, 1], places[:, 0]) / (2 * np.pi)
        turns = turns - self.speeds[np.minimum(ring, self.count - 1)] * steps
        along = np.floor(turns * (6 * ring + 3)).astype(int) % (6 * ring + 3)
        return np.where(ring < self.count, 3 * ring**2 + along, -1)

    def neighbours(self, marked: Booleans, step: int) -> Integers:
        """How many marked cells share an edge with each cell.

        >>> Rings(2, 1, 1, None).neighbours(np.ones(12, bool), 0).tolist()
        [5, 5, 5, 3, 3, 3, 3, 3, 3, 3, 3, 3]
        """
        cells = np.flatnonzero(marked)
        ring = self.ring[cells]
        found = []
        for side in (-1, 1):
            found.append(3 * ring**2 + (cells - 3 * ring**2 + side) % (6 * ring + 3))
            some = cells[(ring + side >= 0) & (ring + side < self.count)]
            other = self.ring[some] + side
            size = 6 * other + 3
            first, last = (
                (self.angles(some, step, end) - self.speeds[other] * step) * size for end in (0, 1)
            )
            along = np.floor(first + _TOUCH).astype(int)[:, None] + np.arange(4)
            touched = 3 * other[:, None] ** 2 + along % size[:, None]
            found.append(touched[along < last[:, None] - _TOUCH])
        return np.bincount(np.concatenate(found), minlength=len(self))
