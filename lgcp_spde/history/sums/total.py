"""Sums of the kernel over past events: pair by pair where they are few, on a grid where many."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.data.catalogue import Past
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.gauss_transform import (
    DENSE,
    DENSE_IN_LANES,
    GaussGrid,
    dense_events,
    empty_grid,
    gather,
    spread,
    tiles_around,
)
from lgcp_spde.history.sums.neighbours import Sources, index_sources, pair_keys, sum_at, sums_at
from lgcp_spde.history.sums.pairs import pair_sums
from lgcp_spde.history.sums.tails import tail_sums
from lgcp_spde.history.sums.tree import TreeLayout


class _Queue(NamedTuple):
    """Whitened events in time order, with the grid's tiles around them."""

    points: Floats
    times: Floats
    tiles: Integers
    rows: Integers


def _queue(grid: GaussGrid, points: Floats, times: Floats) -> _Queue:
    return _Queue(np.array(points, order="C"), np.array(times, float), *tiles_around(grid, points))


def _divide(kernel: Kernel, points: Floats, times: Floats, many: int) -> tuple[Sources, Booleans]:
    """The scattered events, indexed, and which the crowded ones are."""
    sources = index_sources(points, times)
    dense = dense_events(sources, kernel.decay.reach, many)
    return index_sources(points[~dense], times[~dense]) if dense.any() else sources, dense


def history_at(
    kernel: Kernel, past: Past, places: Floats, times: Floats, layout: TreeLayout | None = None
) -> tuple[Floats, Floats]:
    """The history's term at each point, D or G, and its derivatives as (point, derivative)."""
    derivatives = kernel_sums(kernel, past, places, times, layout)
    total = kernel.jump * (derivatives[:, 0].clip(0) if kernel.additive else derivatives[:, 0])
    derivatives[:, 1:] *= kernel.jump
    if not kernel.saturation:
        return total, derivatives
    values = kernel.response(total)
    gain = 1 - (values / kernel.saturation) ** 2
    return values, np.column_stack([derivatives * gain[:, None], values - gain * total])


def kernel_sums(
    kernel: Kernel, past: Past, places: Floats, times: Floats, layout: TreeLayout | None = None
) -> Floats:
    """The sum of the kernel without its jump at each point, and its derivatives in its shape.

    It is (point, derivative), in the order of `Kernel.working`: the sum is that in the jump.
    A `layout` holds still the approximation that a large catalogue's long tails need.

    >>> from lgcp_spde.history import decays, spreads
    >>> kernel = Kernel(1.0, decays.Exponential(np.log(2)), spreads.Gaussian(1, 0), recovery=1.0)
    >>> place = np.zeros((1, 2))
    >>> kernel_sums(kernel, (place, np.array([0.0])), place, np.array([3.0]))[:, 0]
    array([0.25])
    """
    past_places, past_times = past[:2]
    out = np.zeros((len(times), len(kernel.working) - bool(kernel.saturation)))
    if not len(past_times) or not len(times):
        return out
    if kernel.jumps:
        plain = replace(kernel, jumps=())
        first = out.shape[1] - len(kernel.jumps)
        for number, jump in enumerate(kernel.jumps):
            own = past[2] == number
            sums = kernel_sums(plain, (past_places[own], past_times[own]), places, times, layout)
            out[:, :first] += jump * sums
            out[:, first + number] = sums[:, 0]
        return out
    if not kernel.compiled:
        return pair_sums(kernel, past, places, times)
    if not kernel.gaussian:
        return tail_sums(kernel, past, places, times, layout)
    if frames := kernel.frames:
        numbers = frames.number(times)
        still = replace(kernel, frames=None)
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            span = times[rows].min() - kernel.recovery - kernel.decay.reach, times[rows].max()
            acting = slice(*np.searchsorted(past_times, span))
            frame = numbers[rows[0]]
            earlier, later = (frames.then(p, frame) for p in (past_places[acting], places[rows]))
            out[rows] = kernel_sums(still, (earlier, past_times[acting]), later, times[rows])
        return out
    whitened, points = (kernel.whiten(p - past_places[0]) for p in (past_places, places))
    sources, dense = _divide(kernel, whitened, past_times, DENSE_IN_LANES)
    before = np.asarray(times, float) - kernel.recovery
    beta = float(kernel.decay.rate)
    keys = pair_keys(points / sources.width)
    order = np.lexsort((before, keys))
    targets = np.column_stack([points, before]).take(order, axis=0)
    sums = np.empty((len(times), 4))
    in_parallel(sums_at, len(times), sources, keys[order], targets, beta, sums)
    out[order, :4] = sums
    if dense.any():
        grid = empty_grid(whitened[dense])
        order = np.argsort(before, kind="stable")
        events = _queue(grid, whitened[dense], past_times[dense])
        _grid_sums(grid, events, _queue(grid, points[order], before[order]), beta, order, out)
    return out


@compiled(nogil=True)
def _grid_sums(
    grid: GaussGrid, events: _Queue, targets: _Queue, beta: float, order: Integers, out: Floats
) -> None:
    waiting = np.int64(0)
    active = np.ones(len(events.times))
    for k in range(len(order)):
        waiting, sums = _advance(grid, events, active, waiting, targets, k, beta)
        for column, value in enumerate(sums):
            out[order[k], column] += value


@compiled(inner=True)
def _advance(
    grid: GaussGrid,
    events: _Queue,
    active: Floats,
    waiting: Any,
    targets: _Queue,
    k: int,
    beta: float,
) -> tuple[Any, tuple[float, float, float, float]]:
    """Spread the active events that come before target k. Return the next event, and k's sums."""
    while waiting < len(events.times) and events.times[waiting] < targets.times[k]:
        if active[waiting]:
            clock = beta * (events.times[waiting] - events.times[0])
            tiles = events.tiles[events.rows[waiting]]
            spread(grid, tiles, events.points[waiting, 0], events.points[waiting, 1], clock)
        waiting += 1
    if not waiting:
        return waiting, (0.0, 0.0, 0.0, 0.0)
    clock = beta * (targets.times[k] - events.times[0])
    tiles = targets.tiles[targets.rows[k]]
    return waiting, gather(grid, tiles, targets.points[k, 0], targets.points[k, 1], clock)


def survivors(kernel: Kernel, places: Floats, times: Floats, limits: Floats) -> Booleans:
    """Going in time order, the events whose sum over earlier survivors is under their limit."""
    points = kernel.whiten(places - places[:1])
    sources, dense = _divide(kernel, points, times, DENSE)
    grid = empty_grid(points[dense])
    events = _queue(grid, points[dense], times[dense])
    targets = _queue(grid, points, times - kernel.recovery)
    return _survivors(sources, grid, events, targets, dense, limits, float(kernel.decay.rate))


@compiled()
def _survivors(
    sources: Sources,
    grid: GaussGrid,
    events: _Queue,
    targets: _Queue,
    dense: Booleans,
    limits: Floats,
    beta: float,
) -> Booleans:
    kept = np.zeros(len(limits), np.bool_)
    waiting = np.int64(0)
    seen = 0
    scattered = np.zeros(len(sources.times))
    in_grid = np.zeros(len(events.times))
    for k, limit in enumerate(limits):
        waiting, sums = _advance(grid, events, in_grid, waiting, targets, k, beta)
        u = targets.points[k, 0]
        v = targets.points[k, 1]
        kept[k] = sums[0] + sum_at(sources, scattered, u, v, targets.times[k], beta) < limit
        if dense[k]:
            in_grid[seen] = kept[k]
            seen = seen + 1
        else:
            scattered[k - seen] = kept[k]
    return kept
