"""Past events indexed in space and time."""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled

#: An event is left out of a sum once its kernel has fallen below exp(-DEPTH), or 8e-10.
DEPTH = 21.0
REACH = float(np.sqrt(2 * DEPTH))
_FAR = 2**29
_LAST = np.iinfo(np.int64).max


class Sources(NamedTuple):
    """Events in time order, with whitened places, on a grid that stores its occupied bins only."""

    points: Floats
    times: Floats
    width: float
    keys: Integers  # the bin of each event, sorted
    members: Integers  # the events in that order, and in time order within a bin
    binned: Floats  # their u, v and t


def pair_keys(points: Floats) -> Integers:
    """One sortable number for each unit square that rows (u, v) fall in.

    >>> split_keys(pair_keys(np.array([[-0.5, 2.5], [3.0, -7.0]])))
    array([[-1,  2],
           [ 3, -7]])
    """
    bins = np.clip(np.floor(points), -_FAR, _FAR).astype(np.int64)
    return bins[:, 0] * (4 * _FAR) + bins[:, 1]


def split_keys(keys: Integers) -> Integers:
    return np.column_stack(np.divmod(keys + 2 * _FAR, 4 * _FAR)) - [0, 2 * _FAR]


def shifted_keys(keys: Integers, reach: int) -> Integers:
    """For each square, a row of those within `reach` of it."""
    steps = np.arange(-reach, reach + 1)
    return keys[:, None] + (steps[:, None] * (4 * _FAR) + steps).ravel()


def index_sources(points: Floats, times: Floats, width: float = REACH) -> Sources:
    """`times` must be sorted, and `points` measured from an origin near them."""
    keys = pair_keys(points / width)
    members = np.argsort(keys, kind="stable")
    points = np.array(points, order="C")
    times = np.array(times, float)
    binned = np.column_stack([points, times]).take(members, axis=0)
    return Sources(points, times, width, keys[members], members, binned)


@compiled(inner=True)
def _bin(value: float, width: float) -> int:
    return int(min(max(np.floor(value / width), -_FAR), _FAR))


@compiled(inner=True)
def _first_key(keys: Integers, key: int) -> int:
    low = 0
    high = len(keys)
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low


@compiled(inner=True)
def sort_in_place(values: Integers) -> Integers:
    """Merge rising runs. Those from an index are long, and numba's own sort compiles slowly."""
    count = len(values)
    spare = np.empty_like(values)
    runs = 2
    while runs > 1:
        start = runs = 0
        while start < count:
            middle = _run_end(values, start)
            stop = _run_end(values, middle)
            left = start
            right = middle
            for k in range(start, stop):
                low = values[left] if left < middle else _LAST
                high = values[right] if right < stop else _LAST
                spare[k] = min(low, high)
                left = left + (low <= high)
                right = right + (low > high)
            start = stop
            runs = runs + 1
        for k in range(count):
            values[k] = spare[k]
    return values


@compiled(inner=True)
def _run_end(values: Integers, start: int) -> int:
    stop = min(start + 1, len(values))
    while stop < len(values) and values[stop - 1] <= values[stop]:
        stop += 1
    return stop


@compiled(inner=True)
def near_box(sources: Sources, box: Floats, reach: float, found: Integers) -> int:
    """List in `found` the events within `reach` of a box (u0, v0, u1, v1), and count them."""
    count = 0
    width = sources.width
    bottom = _bin(box[1] - reach, width)
    top = _bin(box[3] + reach, width)
    column = _bin(box[0] - reach, width)
    last = _bin(box[2] + reach, width)
    while column <= last:
        slot = _first_key(sources.keys, column * (4 * _FAR) + bottom)
        while slot < len(sources.keys) and sources.keys[slot] <= column * (4 * _FAR) + top:
            if squared_gap(sources.binned, slot, box) <= reach * reach:
                found[count] = sources.members[slot]
                count += 1
            slot += 1
        column += 1
    return count


@compiled(inner=True)
def squared_gap(points: Floats, i: int, box: Floats) -> float:
    du = max(box[0] - points[i, 0], points[i, 0] - box[2], 0.0)
    dv = max(box[1] - points[i, 1], points[i, 1] - box[3], 0.0)
    return du * du + dv * dv


@compiled(inner=True)
def sum_at(
    sources: Sources, active: Floats, u: float, v: float, before: float, beta: float
) -> tuple[float, float, float, float]:
    """Σ k over active events with t_i < `before`, and its three shape derivatives."""
    total = by_beta = by_u = by_v = 0.0
    column = _bin(u, sources.width)
    row = _bin(v, sources.width)
    binned = sources.binned
    for neighbour in range(9):
        key = (column + neighbour // 3 - 1) * (4 * _FAR) + row + neighbour % 3 - 1
        first = _first_key(sources.keys, key)
        high = _first_key(sources.keys, key + 1)
        low = first
        while low < high:
            middle = (low + high) // 2
            if binned[middle, 2] < before:
                low = middle + 1
            else:
                high = middle
        for slot in range(low - 1, first - 1, -1):
            age = beta * (before - binned[slot, 2])
            if age > DEPTH:
                break
            uu = (u - binned[slot, 0]) ** 2
            vv = (v - binned[slot, 1]) ** 2
            if age + (uu + vv) / 2 <= DEPTH:
                k = active[sources.members[slot]] * np.exp(-age - (uu + vv) / 2)
                total += k
                by_beta -= k * age
                by_u += k * uu
                by_v += k * vv
    return total, by_beta, by_u, by_v
