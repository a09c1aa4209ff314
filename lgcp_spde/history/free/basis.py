"""The tents in distance and lag of which a free kernel is a sum, and their sums over past events.

    K(r, u) = Σ_k c_k B_k(r, u),        D(s, t) = Σ_k c_k h_k(s, t),
    h_k(s, t) = Σ_i B_k(|s - s_i|, t - t_i)

B_k is 1 at its own node and 0 at all others, so the height c_k is the kernel's value there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde.data.catalogue import Past
from lgcp_spde.history.free.response import MULTIPLYING, Response

#: In time only, x numbers the sequences. So a reach of under 1 keeps an event to its own.
OWN_SEQUENCE = np.array([0.0, 0.5])
_MOST_SQUARES = 2**20
_CHUNK = 3_000_000  # points times tents


class Squares(NamedTuple):
    """A grid from the corner (`left`, `bottom`), whose `side` is at least the kernel's reach."""

    left: float
    bottom: float
    side: float
    columns: int
    rows: int

    @classmethod
    def over(cls, places: Floats, reach: float) -> "Squares":
        low = places.min(axis=0)
        width, height = places.max(axis=0) - low
        side = max(reach, np.sqrt(width * height / _MOST_SQUARES), (width + height) / _MOST_SQUARES)
        return cls(
            float(low[0]), float(low[1]), float(side), int(width / side) + 1, int(height / side) + 1
        )

    def number(self, places: Floats) -> Integers:
        column, row = ((places - [self.left, self.bottom]) / self.side).astype(int).T
        return np.asarray(column * self.rows + row)


@dataclass(frozen=True, eq=False)
class Basis:
    """The nodes at each of the `distances` and `lags` but the last, where the kernel is 0. Heights
    are listed with the lag running fastest. The `response` turns their sum into a factor on the
    rate."""

    distances: Floats
    lags: Floats
    response: Response = MULTIPLYING

    @property
    def spatial(self) -> bool:
        return len(self.distances) > 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.distances) - 1, len(self.lags) - 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def reach(self) -> float:
        return float(self.distances[-1])

    @property
    def span(self) -> float:
        return float(self.lags[-1])

    @property
    def volumes(self) -> Floats:
        """Of the boxes between the nodes. A sequence has the area 1."""
        areas = np.pi * np.diff(self.distances**2) if self.spatial else np.ones(1)
        return np.outer(areas, np.diff(self.lags))

    @property
    def centroids(self) -> tuple[Floats, Floats]:
        """The tents' mean distances, and their mean lags."""
        distances, lags = (
            (np.append(0, nodes[:-2]) + nodes[:-1] + nodes[1:]) / 3
            for nodes in (self.distances, self.lags)
        )
        return distances, lags

    @property
    def tent_volumes(self) -> Floats:
        """The integral of each tent."""
        across, along = (
            (nodes[1:] - np.append(0, nodes[:-2])) / 2 for nodes in (self.distances, self.lags)
        )
        areas = 2 * np.pi * self.centroids[0] * across if self.spatial else np.ones(1)
        return np.outer(areas, along).ravel()

    def kernel(self, heights: Floats, distances: Floats, lags: Floats) -> Floats:
        """K as (..., distance, lag), from `heights` (..., node)."""
        table = heights.reshape(*heights.shape[:-1], *self.shape)
        return np.asarray(_tents(self.distances, distances) @ table @ _tents(self.lags, lags).T)

    def effect(self, heights: Floats, distances: Floats, lags: Floats) -> Floats:
        """The change in the log rate that one event makes alone."""
        return np.asarray(self.response.log(self.kernel(heights, distances, lags)))

    def heights_from(self, other: "Basis", heights: Floats) -> Floats:
        """Those of the `other`'s kernel, at these nodes."""
        effects = other.effect(heights, self.distances[:-1], self.lags[:-1])
        return np.ravel(self.response.total_for(effects))

    def sums(self, past: Past, places: Floats, times: Floats) -> sparse.csr_matrix:
        """h, as (point, node)."""
        return self.sums_and_density(past, places, times, np.zeros(self.shape))[0]

    def sums_and_density(
        self, past: Past, places: Floats, times: Floats, density: Floats
    ) -> tuple[sparse.csr_matrix, Floats]:
        """h, and the sum over the same events of a `density` that is constant between the nodes."""
        totals = np.zeros(len(times))
        if not (len(times) and len(past[1])):
            return sparse.csr_matrix((len(times), self.size)), totals
        squares = Squares.over(past[0][:, :2], self.reach)
        numbers = squares.number(past[0][:, :2])
        order = np.lexsort((past[1], numbers))
        firsts = np.searchsorted(numbers[order], np.arange(squares.columns * squares.rows + 1))
        xs, ys = np.ascontiguousarray(past[0][order, :2].T)
        events = xs, ys, past[1][order]
        points = np.column_stack([places[:, :2], times])
        values, nodes = np.empty(_CHUNK), np.empty(_CHUNK, np.int32)
        count = _CHUNK // self.size
        blocks = []
        for start in range(0, len(times), count):
            own = slice(start, start + count)
            tables = self.distances, self.lags, density
            ends = _sum(points[own], *events, firsts, squares, *tables, values, nodes, totals[own])
            arrays = values[: ends[-1]].copy(), nodes[: ends[-1]].copy(), ends
            blocks.append(sparse.csr_matrix(arrays, (len(ends) - 1, self.size)))
        return sparse.vstack(blocks, format="csr"), totals


def _tents(nodes: Floats, at: Floats) -> Floats:
    """As (point, node)."""
    return np.array([np.interp(at, nodes, unit) for unit in np.eye(len(nodes))[:-1]]).T


def subdivided(nodes: Floats, parts: int) -> Floats:
    """With each gap cut into that many equal `parts`."""
    numbers = np.arange(len(nodes))
    return np.asarray(np.interp(np.arange(parts * numbers[-1] + 1) / parts, numbers, nodes))


@compiled(inner=True, inline="always")
def between(nodes: Floats, value: float) -> tuple[int, float]:
    """The node below a `value` that is under the last, and its share of the way to the next."""
    k = len(nodes) - 2
    while nodes[k] > value:  # from above, where most pairs are
        k -= 1
    return k, (value - nodes[k]) / (nodes[k + 1] - nodes[k])


@compiled(nogil=True)
def _sum(
    points: Floats,
    xs: Floats,
    ys: Floats,
    ts: Floats,
    firsts: Integers,
    squares: Squares,
    distances: Floats,
    lags: Floats,
    density: Floats,
    values: Floats,
    nodes: Integers,
    totals: Floats,
) -> Integers:
    """Fill in the rows of h, and return where each ends. The events are in order of their square,
    whose `firsts` are given, and then of time."""
    left, bottom, side, columns, rows = squares
    rings, steps = density.shape
    table = np.zeros((rings + 1, steps + 1))
    ends = np.zeros(len(points) + 1, np.int32)
    count = 0
    for p in range(len(points)):
        x, y, t = points[p, 0], points[p, 1], points[p, 2]
        column, row = int(np.floor((x - left) / side)), int(np.floor((y - bottom) / side))
        for a in range(max(column - 1, 0), min(column + 2, columns)):
            for b in range(max(row - 1, 0), min(row + 2, rows)):
                first, last = firsts[a * rows + b], firsts[a * rows + b + 1]
                i = first + np.searchsorted(ts[first:last], t) - 1
                while i >= first and t - ts[i] < lags[-1]:
                    r = np.sqrt((x - xs[i]) ** 2 + (y - ys[i]) ** 2)
                    if r < distances[-1]:
                        j, outer = between(distances, r)
                        k, later = between(lags, t - ts[i])
                        table[j, k] += (1 - outer) * (1 - later)
                        table[j, k + 1] += (1 - outer) * later
                        table[j + 1, k] += outer * (1 - later)
                        table[j + 1, k + 1] += outer * later
                        totals[p] += density[j, k]
                    i -= 1
        for j in range(rings):
            for k in range(steps):
                if table[j, k]:
                    values[count] = table[j, k]
                    nodes[count] = j * steps + k
                    count += 1
                    table[j, k] = 0.0
        ends[p + 1] = count
    return ends
