"""Places that are known only to a cell, and draws of where in it an event lay."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde.geometry.window import Window

#: The columns of a cell: its centre c, the rows of a matrix B, and its `Shape`.
COLUMNS = [f"cell {name}" for name in ("x", "y", "xx", "xy", "yx", "yy", "shape")]
_TRIES = 200  # a cell of which 2% is in the window is then missed in 2 draws of 100


class Shape(IntEnum):
    """The event lay at c + B u."""

    #: u is even on the unit square about 0. An exact place has B = 0.
    BOX = 0
    #: u is standard normal, and no other address is nearer.
    ADDRESS = 1
    #: u is standard normal.
    NORMAL = 2


@dataclass(frozen=True, eq=False)
class PlaceCells:
    """`rows` has the `COLUMNS` for each event."""

    rows: Floats
    window: Window

    @cached_property
    def _addresses(self) -> KDTree:
        return KDTree(np.unique(self.rows[self.rows[:, 6] != Shape.BOX, :2], axis=0))

    def draw(self, rng: np.random.Generator, within: bool = True) -> tuple[Floats, Booleans]:
        """A place in each cell, and in the window if `within`, and whether one was found. If not,
        it is the cell's centre."""
        places = self.rows[:, :2].copy()
        waiting = np.arange(len(places))
        for _ in range(_TRIES):
            cells = self.rows[waiting]
            boxes = cells[:, 6] == Shape.BOX
            units = rng.standard_normal((len(cells), 2))
            units[boxes] = rng.random((boxes.sum(), 2)) - 0.5
            moves = np.einsum("kij,kj->ki", cells[:, 2:6].reshape(-1, 2, 2), units)
            offers = cells[:, :2] + moves
            good = np.ones(len(cells), bool)
            if (bounded := cells[:, 6] == Shape.ADDRESS).any():
                nearest = self._addresses.data[self._addresses.query(offers[bounded])[1]]
                good[bounded] = (nearest == cells[bounded, :2]).all(axis=1)
            if within:
                good[good] = self.window.contains(*offers[good].T)
            places[waiting[good]] = offers[good]
            waiting = waiting[~good]
            if not len(waiting):
                break
        found = np.ones(len(places), bool)
        found[waiting] = False
        return places, found
