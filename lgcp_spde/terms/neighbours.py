"""Past events indexed in space and time, and sums of the kernel over them."""

from typing import NamedTuple

import numba
import numpy as np

from lgcp_spde.arrays import Floats, Integers
from lgcp_spde.terms.hawkes import Kernel
from lgcp_spde.threads import in_parallel

#: An event is left out of a sum once its kernel has fallen below exp(-DEPTH), or 8e-10.
DEPTH = 21.0
REACH = float(np.sqrt(2 * DEPTH))
_FAR = 2**30


class Sources(NamedTuple):
    """Events in time order, with whitened places, on a grid that stores its occupied bins only."""

    points: Floats
    times: Floats
    width: float
    keys: Integers  # the bin of each event, sorted
    members: Integers  # the events in that order, and in time order within a bin


def index_sources(points: Floats, times: Floats, width: float = REACH) -> Sources:
    """`times` must be sorted, and `points` measured from an origin near them."""
    bins = np.clip(np.floor(points / width), -_FAR, _FAR).astype(np.int64)
    keys = bins[:, 0] * (4 * _FAR) + bins[:, 1]
    members = np.argsort(keys, kind="stable")
    return Sources(np.array(points, order="C"), np.array(times), width, keys[members], members)


@numba.njit(cache=True, nogil=True)
def _bin(value: float, width: float) -> int:
    return int(min(max(np.floor(value / width), -_FAR), _FAR))


@numba.njit(cache=True, nogil=True)
def _first_key(keys: Integers, key: int) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low


@numba.njit(cache=True, nogil=True)
def sort_in_place(values: Integers) -> Integers:
    """Shell's sort. It compiles in a small part of the time that numba's own sort takes."""
    gap = len(values)
    while gap > 1:
        gap = max(1, (5 * gap - 1) // 11)
        for i in range(gap, len(values)):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
    return values


@numba.njit(cache=True, nogil=True)
def near_box(sources: Sources, box: Floats, reach: float, found: Integers) -> int:
    """List in `found` the events within `reach` of a box (u0, v0, u1, v1), and count them."""
    count, width = 0, sources.width
    bottom, top = _bin(box[1] - reach, width), _bin(box[3] + reach, width)
    column, last = _bin(box[0] - reach, width), _bin(box[2] + reach, width)
    while column <= last:
        slot = _first_key(sources.keys, column * (4 * _FAR) + bottom)
        while slot < len(sources.keys) and sources.keys[slot] <= column * (4 * _FAR) + top:
            if squared_gap(sources.points, sources.members[slot], box) <= reach * reach:
                found[count] = sources.members[slot]
                count += 1
            slot += 1
        column += 1
    return count


@numba.njit(cache=True, nogil=True)
def squared_gap(points: Floats, i: int, box: Floats) -> float:
    du = max(box[0] - points[i, 0], points[i, 0] - box[2], 0.0)
    dv = max(box[1] - points[i, 1], points[i, 1] - box[3], 0.0)
    return du * du + dv * dv


@numba.njit(cache=True, nogil=True)
def sum_at(
    sources: Sources, active: Floats, u: float, v: float, t: float, beta: float, recovery: float
) -> tuple[float, float, float, float]:
    """Σ k over active events with t_i < t - recovery, and its three shape derivatives."""
    total = by_beta = by_u = by_v = 0.0
    column, row, before = _bin(u, sources.width), _bin(v, sources.width), t - recovery
    for neighbour in range(9):
        key = (column + neighbour // 3 - 1) * (4 * _FAR) + row + neighbour % 3 - 1
        first, high = _first_key(sources.keys, key), _first_key(sources.keys, key + 1)
        low = first
        while low < high:
            middle = (low + high) // 2
            if sources.times[sources.members[middle]] < before:
                low = middle + 1
            else:
                high = middle
        for slot in range(low - 1, first - 1, -1):
            i = sources.members[slot]
            age = beta * (before - sources.times[i])
            if age > DEPTH:
                break
            uu, vv = (u - sources.points[i, 0]) ** 2, (v - sources.points[i, 1]) ** 2
            if age + (uu + vv) / 2 <= DEPTH:
                k = active[i] * np.exp(-age - (uu + vv) / 2)
                total += k
                by_beta -= k * age
                by_u += k * uu
                by_v += k * vv
    return total, by_beta, by_u, by_v


@numba.njit(cache=True, nogil=True)
def _sums(
    start: int,
    stop: int,
    sources: Sources,
    active: Floats,
    points: Floats,
    times: Floats,
    beta: float,
    recovery: float,
    out: Floats,
) -> None:
    for i in range(start, stop):
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = sum_at(
            sources, active, points[i, 0], points[i, 1], times[i], beta, recovery
        )


def kernel_sums(
    kernel: Kernel, past_places: Floats, past_times: Floats, places: Floats, times: Floats
) -> Floats:
    """D / jump at each point, and its derivatives in the kernel's shape: four columns.

    `past_times` must be sorted.

    >>> kernel, place = Kernel(1.0, np.log(2), 1.0, 0.0, recovery=1.0), np.zeros((1, 2))
    >>> kernel_sums(kernel, place, np.array([0.0]), place, np.array([3.0]))[:, 0]
    array([0.25])
    """
    out = np.zeros((len(times), 4))
    if len(past_times):
        origin = past_places[0]
        sources = index_sources(kernel.whiten(past_places - origin), past_times)
        targets = np.array(kernel.whiten(places - origin), order="C"), np.array(times, float)
        shape = float(kernel.beta), float(kernel.recovery)
        in_parallel(_sums, len(times), sources, np.ones(len(past_times)), *targets, *shape, out)
    return out
