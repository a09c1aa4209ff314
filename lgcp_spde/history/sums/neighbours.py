"""Past events indexed in space and time."""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.lanes import LANES, decayed, filled, larger, load, store, where_positive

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
def _bins_around(sources: Sources, u: float, v: float, spans: Integers) -> None:
    """Put in `spans` where each of the nine bins around a place begins and ends."""
    column = _bin(u, sources.width)
    row = _bin(v, sources.width)
    for neighbour in range(9):
        key = (column + neighbour // 3 - 1) * (4 * _FAR) + row + neighbour % 3 - 1
        spans[neighbour, 0] = _first_key(sources.keys, key)
        spans[neighbour, 1] = _first_key(sources.keys, key + 1)


@compiled(inner=True)
def _first_from(binned: Floats, low: int, high: int, time: float) -> int:
    """The first event of a bin that is not before `time`."""
    while low < high:
        middle = (low + high) // 2
        if binned[middle, 2] < time:
            low = middle + 1
        else:
            high = middle
    return low


@compiled(inner=True)
def sum_at(
    sources: Sources, active: Floats, u: float, v: float, before: float, beta: float
) -> float:
    """Σ k over active events with t_i < `before`."""
    total = 0.0
    binned = sources.binned
    spans = np.empty((9, 2), np.int64)
    _bins_around(sources, u, v, spans)
    for neighbour in range(9):
        first = spans[neighbour, 0]
        latest = _first_from(binned, first, spans[neighbour, 1], before) - 1
        for slot in range(latest, first - 1, -1):
            age = beta * (before - binned[slot, 2])
            if age > DEPTH:
                break
            depth = age + ((u - binned[slot, 0]) ** 2 + (v - binned[slot, 1]) ** 2) / 2
            if depth <= DEPTH:
                total += active[sources.members[slot]] * np.exp(-depth)
    return total


@compiled(nogil=True)
def sums_at(
    start: int,
    stop: int,
    sources: Sources,
    keys: Integers,
    targets: Floats,
    beta: float,
    out: Floats,
) -> None:
    """Σ k over the events with t_i < `before`, and its three shape derivatives.

    `targets` has rows (u, v, before), in order of their bins' `keys` and then of time. Those that
    are close in both see nearly the same events, so they go together, one in each lane.
    """
    spans = np.empty((9, 2), np.int64)
    group = np.empty((4, LANES))
    k = start
    while k < stop:
        if k == start or keys[k] != keys[k - 1]:
            _bins_around(sources, targets[k, 0], targets[k, 1], spans)
        end = k + 1
        while end < min(k + LANES, stop) and keys[end] == keys[k]:
            if not beta * (targets[end, 2] - targets[k, 2]) < DEPTH:
                break
            end += 1
        for lane in range(LANES):
            for axis in range(3):
                group[axis, lane] = targets[min(k + lane, end - 1), axis]
        _sum_in_lanes(sources.binned, spans, beta, group)
        for lane in range(end - k):
            for column in range(4):
                out[k + lane, column] = group[column, lane]
        k = end


@compiled(inner=True)
def _sum_in_lanes(binned: Floats, spans: Integers, beta: float, group: Floats) -> None:
    """Replace the rows u, v and before of a `group` by its four sums."""
    u = load(group, 0)
    v = load(group, 1)
    before = load(group, 2)
    total = filled(0.0)
    by_beta = filled(0.0)
    by_u = filled(0.0)
    by_v = filled(0.0)
    for neighbour in range(9):
        first = spans[neighbour, 0]
        latest = _first_from(binned, first, spans[neighbour, 1], group[2, LANES - 1]) - 1
        for slot in range(latest, first - 1, -1):
            at = np.uint64(slot)
            if beta * (group[2, 0] - binned[at, 2]) > DEPTH:
                break
            lag = before - binned[at, 2]
            du = u - binned[at, 0]
            dv = v - binned[at, 1]
            age = larger(lag * beta, 0.0)
            depth = age + (du * du + dv * dv) * 0.5
            k = where_positive(lag, where_positive(DEPTH - depth, decayed(depth)))
            total += k
            by_beta -= k * age
            by_u += k * (du * du)
            by_v += k * (dv * dv)
    store(group, 0, total)
    store(group, 1, by_beta)
    store(group, 2, by_u)
    store(group, 3, by_v)
