"""The Cox bound: under any hidden cause, pairs of events are most common at no separation.

Let the events be Poisson given some random intensity, on any window. If w is a positive-definite
weight on differences z in space and time, Cauchy-Schwarz gives, for every displacement d,

    E Σ_{i≠j} w(zᵢ - zⱼ - d)  ≤  E Σ_{i≠j} w(zᵢ - zⱼ)

Here w is exp(-r² / 2s²) in the distance r, times the tent max(1 - |u| / τ, 0) in the lag u. It is
compared with itself moved in time by ±kτ, and with a Gaussian twice as wide of the same mass,
which is a mixture of moves in space.
"""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde.evidence.contrasts import Contrast
from lgcp_spde.evidence.neighbours import Neighbours

_SHIFTS = (1.5, 2.0, 4.0)  # k
_RADIUS = 7.0  # widths. Cutting the wide Gaussian there takes 0.2% from it, on the safe side.
_OCTAVES = 30
#: With fewer weighted pairs on its two sides, a contrast is too skewed for random signs.
_FEWEST_PAIRS = 20.0
_FLOOR = 0.7


class CoxContrasts(NamedTuple):
    """Those that move w `in_time`, and those that widen it `in_space`."""

    in_time: list[Contrast]
    in_space: list[Contrast]

    @property
    def both(self) -> list[Contrast]:
        return [*self.in_time, *self.in_space]


def cox_contrasts(events: Neighbours) -> CoxContrasts:
    """At every width s and lag τ, in steps of two, that has enough pairs and is affordable.

    A contrast's variance is at least `_FLOOR` of that of Poisson pairs at the mean rate of its two
    sides. That is their weighted number times ∫ contrast² / ∫ w: about 1 for a move in time, or
    half of that with a Gaussian in space, and 0.15 for the widening.
    """
    found = CoxContrasts([], [])
    spatial = events.window.spatial
    for width in events.widths():
        longest = events.window.duration / 10
        affordable = events.affordable_lag(_RADIUS * width, events.times) / (_SHIFTS[-1] + 1)
        lags = longest * 0.5 ** np.arange(_OCTAVES)
        if not len(lags := lags[lags <= affordable]):
            continue
        knots, (narrow, wide) = _by_lag(events, width, lags)
        if narrow.sum() < _FEWEST_PAIRS:
            break
        for lag in lags:
            tent = _tent(knots / lag)
            centred = narrow @ tent
            for shift in _SHIFTS:
                moved = narrow @ _tent(knots / lag - shift) / 2
                if (pairs := (centred + moved).sum() / 2) >= _FEWEST_PAIRS:
                    least = _FLOOR * (pairs / 2 if spatial else pairs)
                    found.in_time.append(Contrast(moved - centred, width, shift * lag, least))
            widened = wide @ tent / 4
            if spatial and (pairs := (centred + widened).sum() / 2) >= _FEWEST_PAIRS:
                least = _FLOOR * 0.15 * pairs
                found.in_space.append(Contrast(widened - centred, width, lag, least))
    return found


def _tent(offsets: Floats) -> Floats:
    return np.maximum(1 - np.abs(offsets), 0)


def _by_lag(events: Neighbours, width: float, lags: Floats) -> tuple[Floats, Floats]:
    """Knots in the lag, and the pairs' two Gaussian weights shared out linearly between them.

    The shape is (2, tile, knot). Every corner of every tent is a knot, so sums over it are exact.
    """
    corners = np.add.outer([0, *_SHIFTS], [-1, 0, 1]).clip(0)
    knots = np.unique(np.outer(lags, corners))
    table = np.zeros((2, events.tiles.max() + 1, len(knots)))
    for pairs in events.pairs(_RADIUS * width, events.times, knots[-1]):
        _share_out(*pairs, events.times, events.tiles, width, knots, table)
    return knots, table


@compiled(nogil=True)
def _share_out(
    earlier: Integers,
    later: Integers,
    squares: Floats,
    times: Floats,
    tiles: Integers,
    width: float,
    knots: Floats,
    table: Floats,
) -> None:
    """A pair belongs to the tile of its earlier event."""
    for pair in range(len(squares)):
        lag = times[later[pair]] - times[earlier[pair]]
        knot = len(knots) - 2
        while knots[knot] > lag:
            knot -= 1
        share = (lag - knots[knot]) / (knots[knot + 1] - knots[knot])
        wide = np.exp(-squares[pair] / (8 * width**2))
        tile = tiles[earlier[pair]]
        for side, weight in enumerate((wide**4, wide)):
            table[side, tile, knot] += weight * (1 - share)
            table[side, tile, knot + 1] += weight * share
