"""Two arrows of time: ways in which the events would look different if time ran backwards.

Each weighs an event's neighbours by k = exp(-r² / 2s²) (1 - u / τ)², out to the lag u = τ. Lags
are counted in ranks of the times, so that a catalogue which fades with age points neither way.

The arrow of time sums (Σ k)² - Σ k² over each event's later neighbours, less the same over its
earlier ones. That is positive if crowds of events begin suddenly and thin out slowly.

The arrow with marks asks whether a larger event has more later neighbours, less earlier ones, than
a smaller event of about the same time. It does if larger events trigger more.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Integers, group_sums
from lgcp_spde._util.compiled import compiled
from lgcp_spde.evidence.contrasts import Contrast
from lgcp_spde.evidence.neighbours import Neighbours

_RADIUS = 3.0  # widths
_BLOCK = 16.0  # widths
_STEP = 4  # between lags
_FEWEST_PAIRS = 20.0
#: Marks are compared within runs of this many events. Old clusters are seen only if massive.
_RUN = 16


class Arrows(NamedTuple):
    of_time: list[Contrast]
    with_marks: list[Contrast]


def arrow_contrasts(events: Neighbours, marks: Floats | None) -> Arrows:
    """Tied times must be in random order. A contrast's `lag` is the time that its ranks span."""
    count = len(events.times)
    ranks = np.arange(float(count))
    tiles = events.tiles.max() + 1
    found = Arrows([], [])
    sizes = None if marks is None else _within_runs(pd.Series(marks).rank().to_numpy())
    for width in events.widths():
        longest = min(events.affordable_lag(_RADIUS * width, ranks), count / 8)
        lags = (count / 8 / _STEP ** np.arange(12.0))[::-1].astype(int)
        if not len(lags := np.unique(lags[(lags >= 4) & (lags <= longest)])):
            continue
        sums = np.zeros((2, 2, len(lags), count))
        for pairs in events.pairs(_RADIUS * width, ranks, lags[-1]):
            _add_neighbours(*pairs, width, lags, sums)
        (after, before), (after_squares, before_squares) = sums
        if after[-1].sum() < _FEWEST_PAIRS:
            break
        blocks = _blocks(events, width)
        ahead = after**2 - after_squares
        behind = before**2 - before_squares
        for k, lag in enumerate(lags):
            span = float(np.median(events.times[lag:] - events.times[:-lag]))
            if (ahead[k] + behind[k]).sum() / 4 >= _FEWEST_PAIRS:
                by_tile = group_sums(blocks, ahead[k] - behind[k], tiles)
                # A weight that is the same backwards, so that the largest burst does not decide.
                by_tile /= (1 + group_sums(blocks, ahead[k] + behind[k], tiles)) ** 0.75
                found.of_time.append(Contrast(by_tile, width, span))
            if sizes is not None and after[k].sum() >= _FEWEST_PAIRS:
                # In sds, so that the largest burst does not decide alone.
                lead = (after[k] - before[k]) / np.sqrt(1 + after[k] + before[k])
                by_tile = group_sums(events.tiles, sizes * _within_runs(lead))
                found.with_marks.append(Contrast(by_tile, width, span))
    return found


def _blocks(events: Neighbours, width: float) -> Integers:
    """Squares many widths across, dealt out among the tiles' numbers.

    The tiles themselves cut through the densest crowds, whose parts have large sums that cancel.
    """
    if not events.window.spatial:
        return events.tiles
    side = min(_BLOCK * width, events.window.size / 8)
    squares = np.unique((events.places // side) @ [1, 1j], return_inverse=True)[1]
    return squares % (events.tiles.max() + 1)


def _within_runs(values: Floats) -> Floats:
    """Each value, less the mean of its run of consecutive events."""
    runs = np.arange(len(values)) // _RUN
    return values - (group_sums(runs, values) / np.bincount(runs))[runs]


@compiled(nogil=True)
def _add_neighbours(
    earlier: Integers, later: Integers, squares: Floats, width: float, lags: Integers, sums: Floats
) -> None:
    """`sums` is (k or k², after or before, lag, event)."""
    for pair in range(len(squares)):
        i = earlier[pair]
        j = later[pair]
        in_space = np.exp(-squares[pair] / (2 * width**2))
        for lag in range(np.searchsorted(lags, j - i), len(lags)):
            weight = in_space * (1 - (j - i) / lags[lag]) ** 2
            for power, term in enumerate((weight, weight**2)):
                sums[power, 0, lag, i] += term
                sums[power, 1, lag, j] += term
