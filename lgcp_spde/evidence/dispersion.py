"""Counts in quadrats that are more even than chance, which no hidden cause can make them.

A block of space and time is cut into cells, which hold the shares p of its area in the window. Of
its N events, n lie in a cell. Given any intensity, Poisson events have

    E [ Σ (n - N p)² - Σ_events Σ_cells (1 - p if it is the event's cell, or else -p)² ]  ≥  0

since that is the sum of squares of the expected counts' own departures. It is the Cox bound for a
weight that the window's edges do not bias, and that reaches well past a delay.
"""

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats, group_sums
from lgcp_spde.evidence.contrasts import Contrast
from lgcp_spde.evidence.neighbours import Neighbours

_OFFSETS = 12  # of the blocks. Averaging over them finds the pairs that any one would part.
_PROBES = 3  # across a cell, to measure its area
_FEWEST_PAIRS = 20.0


def evenness(events: Neighbours, side: float, cells: int, durations: Floats) -> list[Contrast]:
    """Minus that sum, for blocks of `cells` by `cells` squares of that `side`, at each duration."""
    rng = np.random.default_rng(0)
    terms = np.zeros((len(durations), len(events.times)))
    pairs = np.zeros(len(durations))
    for _ in range(_OFFSETS):
        origin = events.places.min(axis=0) - rng.random(2) * side * cells
        squares, within = np.divmod(((events.places - origin) // side).astype(int), cells)
        corners, square = np.unique(squares @ [1, 1j], return_inverse=True)
        cell = within @ [cells, 1]
        shares = _shares(events, origin, corners, side, cells)
        for k, duration in enumerate(durations):
            slab = ((events.times - events.times[0]) / duration + rng.random()).astype(int)
            block = np.unique(square * (slab.max() + 1) + slab, return_inverse=True)[1]
            quadrat = np.unique(block * cells**2 + cell, return_inverse=True)[1]
            in_block, in_cell = (np.bincount(each)[each] - 1 for each in (block, quadrat))
            expected = in_block * (2 * shares[square, cell] - (shares**2).sum(axis=1)[square])
            terms[k] += (expected - in_cell) / _OFFSETS
            pairs[k] += expected.sum() / 2 / _OFFSETS
    return [
        Contrast(group_sums(events.tiles, row), side, duration)
        for row, duration, count in zip(terms, durations, pairs, strict=True)
        if count >= _FEWEST_PAIRS
    ]


def _shares(events: Neighbours, origin: Floats, corners: Floats, side: float, cells: int) -> Floats:
    """p, as (square, cell). Any p keeps the bound, so a rough one only costs power."""
    steps = (np.arange(cells * _PROBES) + 0.5) / _PROBES
    x = origin[0] + side * (cells * corners.real[:, None, None] + steps[:, None])
    y = origin[1] + side * (cells * corners.imag[:, None, None] + steps)
    x, y = np.broadcast_arrays(x, y)
    inside = shapely.intersects_xy(events.window.outline, x, y) + 1e-9  # never 0 throughout
    areas = inside.reshape(-1, cells, _PROBES, cells, _PROBES).sum(axis=(2, 4)).reshape(len(x), -1)
    return np.asarray(areas / areas.sum(axis=1, keepdims=True))
