"""Places that are known only to a cell, and draws of where in it an event lay."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde.geometry.window import Window

#: The columns of a cell: its centre c, the rows of a matrix B, and its `Shape`.
COLUMNS = [f"cell {name}" for name in ("x", "y", "xx", "xy", "yx", "yy", "shape")]
#: The offers made at once for each place that is still wanted, in each round. A cell that takes 1%
#: of them is then missed in under 1 draw of 100.
_OFFERS = 1, 2, 6, 20, 60, 400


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

    @cached_property
    def _far_outside(self) -> Booleans:
        outside = ~self.window.contains(*self.rows[:, :2].T)
        reach = 2 * np.abs(self.rows[outside, 2:6]).sum(axis=1)
        centres = shapely.points(self.rows[outside, :2])
        outside[outside] = ~shapely.dwithin(self.window.outline, centres, reach)
        return outside

    def draw(self, rng: np.random.Generator, within: bool = True) -> tuple[Floats, Booleans]:
        """A place in each cell, and in the window if `within`, and whether one was found. If not,
        it is the cell's centre."""
        places = self.rows[:, :2].copy()
        hopeless = self._far_outside & within
        waiting = np.flatnonzero(~hopeless)
        for count in _OFFERS:
            owners = np.repeat(waiting, count)
            offers, good = self._offers(self.rows[owners], rng, within)
            taken, firsts = np.unique(owners[good], return_index=True)
            places[taken] = offers[good][firsts]
            waiting = np.setdiff1d(waiting, taken, assume_unique=True)
            if not len(waiting):
                break
        found = ~hopeless
        found[waiting] = False
        return places, found

    def _offers(
        self, cells: Floats, rng: np.random.Generator, within: bool
    ) -> tuple[Floats, Booleans]:
        boxes = cells[:, 6] == Shape.BOX
        units = rng.standard_normal((len(cells), 2))
        units[boxes] = rng.random((boxes.sum(), 2)) - 0.5
        offers = cells[:, :2] + np.einsum("kij,kj->ki", cells[:, 2:6].reshape(-1, 2, 2), units)
        good = np.ones(len(cells), bool)
        bounded = cells[:, 6] == Shape.ADDRESS
        if bounded.any():
            nearest = self._addresses.data[self._addresses.query(offers[bounded])[1]]
            good[bounded] = (nearest == cells[bounded, :2]).all(axis=1)
        if within:
            inside = shapely.intersects_xy(self.window.outline, *offers[good].T)
            good[good] = inside | ~cells[good, 2:6].any(axis=1)  # an exact place may be on the edge
        return offers, good
