"""The close pairs of a catalogue, on scales that are taken from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Frames

_SAMPLE = 200
_PAIRS_PER_EVENT = 100
_LEAST_BUDGET = 4e6  # pairs
_MOST_WIDTHS = 14
_PIECE = 2_000_000  # candidates


class Pairs(NamedTuple):
    """The rows of the `earlier` and `later` event of each pair, and their squared distance."""

    earlier: Integers
    later: Integers
    squares: Floats


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Events in time order: `places` (event, 2) and `times` (event,).

    In time only, a pair must share its sequence, and is at no distance. With `frames`, a distance
    is as it was midway between the two times.
    """

    window: Window
    places: Floats
    times: Floats
    frames: Frames | None = None

    def widths(self) -> Floats:
        """They halve from a sixteenth of the window. In time only, one stands for all."""
        if not self.window.spatial:
            return np.array([1e-3])  # sequences lie 1 apart
        return self.window.size / 16 * 0.5 ** np.arange(_MOST_WIDTHS)

    @cached_property
    def _sample(self) -> tuple[Integers, Floats]:
        """Evenly spaced rows, and their squared distances to all the events."""
        rows = np.unique(np.linspace(0, len(self.times) - 1, _SAMPLE).astype(int))
        places = (self.places - self.places.mean(axis=0)).astype(np.float32)
        squares = sum((column[rows, None] - column) ** 2 for column in places.T)
        return rows, np.asarray(squares)

    def affordable_lag(self, radius: float, clock: Floats) -> float:
        """The lag on the `clock` within which the pairs closer than `radius` fit the budget."""
        rows, squares = self._sample
        first, second = np.nonzero(squares < radius**2)
        lags = np.abs(clock[second] - clock[rows[first]])
        budget = max(_PAIRS_PER_EVENT * len(clock), _LEAST_BUDGET)
        # The sample sees each of its pairs from one end, and each event as its own neighbour.
        allowed = int(2 * budget * len(rows) / len(clock)) + len(rows)
        return np.inf if allowed >= len(lags) else float(np.partition(lags, allowed)[allowed])

    def pairs(self, radius: float, clock: Floats, lag: float) -> Iterator[Pairs]:
        """In pieces, every pair within `radius` and within `lag` on the rising `clock`."""
        ends = np.searchsorted(clock, clock + lag, "right")
        if not self.frames:
            yield from _close(self.places, ends, radius)
            return
        longest = (self.times[ends - 1] - self.times).max()
        for frame, start, end in self.frames.between(*self.window.period):
            low = np.searchsorted(self.times, start - longest / 2)
            high = np.searchsorted(self.times, end + longest / 2, "right")
            if high - low < 2:
                continue
            places = self.frames.then(self.places[low:high], frame)
            for earlier, later, squares in _close(
                places, ends[low:high].clip(0, high) - low, radius
            ):
                middles = (self.times[earlier + low] + self.times[later + low]) / 2
                own = self.frames.number(middles) == frame
                yield Pairs(earlier[own] + low, later[own] + low, squares[own])

    @cached_property
    def tiles(self) -> Integers:
        """Each event's tile. Tiles hold about equally many, and are compact in space.

        In time only they are runs of events, sequence by sequence.
        """
        count = len(self.times)
        depth = int(np.clip(np.log2(count / 12), 4, 8))
        tiles = np.zeros(count, int)
        if not self.window.spatial:
            tiles[np.argsort(self.places[:, 0], kind="stable")] = (
                np.arange(count) * 2**depth // count
            )
            return tiles
        groups: list[Integers] = [np.arange(count)]
        for _ in range(depth):
            groups = [half for rows in groups for half in self._halves(rows)]
        for tile, rows in enumerate(groups):
            tiles[rows] = tile
        return tiles

    def _halves(self, rows: Integers) -> list[Integers]:
        if len(rows) < 2:
            return [rows]
        places = self.places[rows]
        along = places[:, np.ptp(places, axis=0).argmax()]
        return np.array_split(rows[np.argsort(along, kind="stable")], 2)


def _close(places: Floats, ends: Integers, radius: float) -> Iterator[Pairs]:
    """The pairs i < j < ends[i] that are within `radius`, from square cells of that side."""
    count = len(places)
    cells = ((places - places.min(axis=0)) // radius).astype(np.int64) + 1
    stride = cells[:, 1].max() + 2
    keys = cells[:, 0] * stride + cells[:, 1]
    known, labels = np.unique(keys, return_inverse=True)
    order = np.argsort(labels, kind="stable")
    ranked = labels[order] * count + order  # by cell, and then by time
    around = (np.arange(-1, 2)[:, None] * stride + np.arange(-1, 2)).reshape(-1, 1) + keys[order]
    found = np.searchsorted(known, around).clip(0, len(known) - 1)
    starts = np.searchsorted(ranked, found * count + order + 1)
    stops = np.searchsorted(ranked, found * count + ends[order])
    stops = np.where(known[found] == around, stops, starts)
    sizes = np.cumsum((stops - starts).sum(axis=0))
    cuts = np.unique([0, *np.searchsorted(sizes, np.arange(_PIECE, sizes[-1], _PIECE)), count])
    points = np.ascontiguousarray(places[order])
    for low, high in zip(cuts[:-1], cuts[1:], strict=True):
        room = sizes[high - 1] - (sizes[low - 1] if low else 0)
        yield Pairs(*_gather(low, high, starts, stops, points, order, radius, room))


@compiled(nogil=True)
def _gather(
    low: int,
    high: int,
    starts: Integers,
    stops: Integers,
    points: Floats,
    order: Integers,
    radius: float,
    room: int,
) -> tuple[Integers, Integers, Floats]:
    """`starts` and `stops` are (cell around, event): the candidates, as runs of `points`."""
    earlier = np.empty(room, np.int64)
    later = np.empty(room, np.int64)
    squares = np.empty(room)
    count = 0
    for i in range(low, high):
        for cell in range(len(starts)):
            for j in range(starts[cell, i], stops[cell, i]):
                square = (points[i, 0] - points[j, 0]) ** 2 + (points[i, 1] - points[j, 1]) ** 2
                earlier[count] = order[i]
                later[count] = order[j]
                squares[count] = square
                count += square <= radius**2
    return earlier[:count], later[:count], squares[:count]
