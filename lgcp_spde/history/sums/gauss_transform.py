"""A fast Gauss transform: sums over dense events, at a cost that does not grow with their number.

exp(-|u - v|²/2) is a multiple of ∫ exp(-|u - g|²) exp(-|v - g|²) dg, and a sum over a regular
grid of g gives that integral to 5e-8. So events are spread onto the grid in time order, where
they all decay alike, and a sum is gathered from it. Only tiles of the grid near an event exist.
"""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.lanes import LANES, decayed, filled, larger, largest, load, store, total
from lgcp_spde.history.sums.neighbours import Sources, pair_keys, shifted_keys

_SPACING = 0.52
_TILE = LANES * _SPACING
_EPOCH = 30.0  # decay times; within one, weights grow instead of the grid decaying
#: The events in a bin beyond which the grid is the quicker, if pairs go one by one, or in lanes.
DENSE = 64
DENSE_IN_LANES = 256


class GaussGrid(NamedTuple):
    """`values` is (tile, 2, row, lane): the sum of weights, and of weights times their times."""

    keys: Integers
    epochs: Floats
    values: Floats
    scratch: Floats


def dense_events(sources: Sources, horizon: float, many: int = DENSE) -> Booleans:
    """Which events follow `many` others in their bin within `horizon`."""
    keys = sources.keys
    times = sources.binned[:, 2]
    flags = np.zeros(len(sources.keys), bool)
    close = (keys[many:] == keys[:-many]) & (times[many:] - times[:-many] < horizon)
    flags[sources.members[many:]] = close
    return flags


def empty_grid(points: Floats) -> GaussGrid:
    """Room for events at the whitened `points`."""
    keys = np.unique(shifted_keys(np.unique(pair_keys(points / _TILE)), 1))
    values = np.zeros((len(keys), 2, LANES, LANES))
    return GaussGrid(keys, np.full(len(keys), -np.inf), values, np.zeros((2, 2, 3, LANES)))


def tiles_around(grid: GaussGrid, points: Floats, reach: int = 1) -> tuple[Integers, Integers]:
    """Rows of the tiles within `reach` of a tile, with -1 for none, and each point's row."""
    centres, row = np.unique(pair_keys(points / _TILE), return_inverse=True)
    wanted = shifted_keys(centres, reach)
    found = np.searchsorted(grid.keys, wanted)
    return np.where(np.isin(wanted, grid.keys), found, -1), row


@compiled(inner=True)
def _shape(grid: GaussGrid, u: float, v: float) -> None:
    """Put exp(-d²), and d² times that, in `scratch`, for the nodes' distances along each axis."""
    scratch = grid.scratch
    for axis, place in enumerate((u, v)):
        first = (np.floor(place / _TILE) - 1) * _TILE - place
        for k in range(3 * LANES):
            scratch[axis, 1, k // LANES, k % LANES] = (first + k * _SPACING) ** 2
        for k in range(3):
            squares = load(scratch, (axis, 1, k))
            weights = decayed(squares)
            store(scratch, (axis, 0, k), weights)
            store(scratch, (axis, 1, k), weights * squares)


@compiled(inner=True)
def _catch_up(grid: GaussGrid, tile: int, epoch: float) -> None:
    values = grid.values
    lag = epoch - grid.epochs[tile]
    grid.epochs[tile] = epoch
    left = np.exp(-_EPOCH) if lag == 1 else 0.0
    for row in range(LANES):
        weights = load(values, (tile, 0, row))
        store(values, (tile, 1, row), (load(values, (tile, 1, row)) - _EPOCH * weights) * left)
        store(values, (tile, 0, row), weights * left)


@compiled(inner=True)
def spread(grid: GaussGrid, tiles: Integers, u: float, v: float, clock: float) -> None:
    """Add an event. `clock` is β times the time, and never runs backwards."""
    epoch, age = divmod(clock, _EPOCH)
    values = grid.values
    scratch = grid.scratch
    weight = np.exp(age)
    _shape(grid, u, v)
    for k, tile in enumerate(tiles):
        if grid.epochs[tile] < epoch:
            _catch_up(grid, tile, epoch)
        along = load(scratch, (1, 0, k % 3)) * weight
        for row in range(LANES):
            added = along * scratch[0, 0, k // 3, row]
            store(values, (tile, 0, row), load(values, (tile, 0, row)) + added)
            store(values, (tile, 1, row), load(values, (tile, 1, row)) + added * age)


@compiled(inner=True)
def gather(
    grid: GaussGrid, tiles: Integers, u: float, v: float, clock: float
) -> tuple[float, float, float, float]:
    """Σ k over the events so far, and its three shape derivatives."""
    highest = -1
    for tile in tiles:
        highest = max(highest, tile)
    if highest < 0:
        return 0.0, 0.0, 0.0, 0.0
    epoch, age = divmod(clock, _EPOCH)
    values = grid.values
    scratch = grid.scratch
    _shape(grid, u, v)
    plain = filled(0.0)
    timed = filled(0.0)
    by_u = filled(0.0)
    by_v = filled(0.0)
    for k, tile in enumerate(tiles):
        if tile < 0:
            continue
        if grid.epochs[tile] < epoch:
            _catch_up(grid, tile, epoch)
        a = filled(0.0)
        b = filled(0.0)
        c = filled(0.0)
        for row in range(LANES):
            a += load(values, (tile, 0, row)) * scratch[0, 0, k // 3, row]
            b += load(values, (tile, 1, row)) * scratch[0, 0, k // 3, row]
            c += load(values, (tile, 0, row)) * scratch[0, 1, k // 3, row]
        along = load(scratch, (1, 0, k % 3))
        plain = plain + a * along
        timed = timed + b * along
        by_u = by_u + c * along
        by_v += a * load(scratch, (1, 1, k % 3))
    scale = 2 * _SPACING**2 / np.pi * np.exp(-age)
    summed = scale * total(plain)
    # Over g, the mean of (u - g)² is (1 + (u - v)²) / 4.
    return (
        summed,
        scale * total(timed) - age * summed,
        4 * scale * total(by_u) - summed,
        4 * scale * total(by_v) - summed,
    )


def ceilings(points: Floats, clocks: Floats, centres: Floats) -> Floats:
    """A bound, over all time and 8 widths around each centre, on Σ k from events in time order."""
    grid = empty_grid(points)
    tops = np.zeros(len(grid.keys) + 1)
    _tile_tops(grid, *tiles_around(grid, points), points, clocks, tops)
    tiles, row = tiles_around(grid, centres, int(8 / _TILE) + 2)
    return 2.000001 * tops[tiles].max(axis=1)[row]


@compiled(nogil=True)
def _tile_tops(
    grid: GaussGrid, tiles: Integers, rows: Integers, points: Floats, clocks: Floats, tops: Floats
) -> None:
    for i, clock in enumerate(clocks):
        spread(grid, tiles[rows[i]], points[i, 0], points[i, 1], clock)
        scale = np.exp(-(clock % _EPOCH))
        for tile in tiles[rows[i]]:
            top = filled(0.0)
            for row in range(LANES):
                top = larger(top, load(grid.values, (tile, 0, row)))
            tops[tile] = max(tops[tile], scale * largest(top))
