"""Rows that list an event for a second time, exactly or nearly."""

import re

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import bdtr

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde.data.ties import MANY_REPEATS, repeated_share

_FEWEST_TWINS = 16
#: Twins are a class apart if twice the distance and twice the lag add under this share of pairs.
#: Among unrelated events they add 7 times as many.
_APART = 0.4
_PARTLY_APART = 2.0
_SDS = 0.6  # over that share. Many boxes are tried, so a class of few pairs must be the cleaner.
#: The lags' interquartile range over their median. It is 1.6 for an exponential decay.
_ONE_LAG = 0.5
_AT_ONCE = 0.25  # of the mean gap between any two events in a row
_FEW_BROODS = 0.1  # for each pair of twins. A branching ratio of 0.07 gives as many.
_LEVEL = 0.01
_OCTAVES = 40
_IDENTIFIER = re.compile(r"(event|ev|case|record|occurrence|gbif|object|uu)?[ _]?id", re.IGNORECASE)


def listed_twice(
    table: pd.DataFrame, places: Floats | None, times: Floats | None, marks: str | None
) -> Booleans:
    """The rows to leave out. Of each event's rows, the earliest is kept.

    Rounding makes distinct events coincide. So where both the places and the times repeat, rows
    must also agree in a column that tells events apart. Rows that differ in the column of modelled
    `marks` are distinct events.
    """
    parts = [part for part in (places, times) if part is not None]
    coordinates = np.column_stack(parts)
    keys = pd.DataFrame(coordinates)
    if marks in table:
        keys["mark"] = pd.factorize(table[marks].to_numpy())[0]
    again = keys.duplicated().to_numpy(copy=True)
    if places is None or times is None:
        return _copies(table, again, parts)
    if again.any() and min(repeated_share(k[~again]) for k in (places, times)) > MANY_REPEATS:
        return _copies(table, again, parts)
    if again.any() and _is_a_burst(places, times, again):
        again = _copies(table, again, parts)
    rows = np.flatnonzero(~pd.DataFrame(coordinates).duplicated().to_numpy())
    again[rows[_later_twins(places[rows], times[rows], _APART)]] = True
    return again


def _copies(table: pd.DataFrame, again: Booleans, parts: list[Floats]) -> Booleans:
    """Those of `again` that repeat a row in every column, if some column is an identifier.

    An identifier alone tells all the other rows apart. So would a date or a site's name, if
    there is nothing else. So it must differ between some events of one time, and some of one
    place, as far as the `parts` have those, unless its name says what it is.
    """
    if not again.any():
        return again
    codes = pd.DataFrame(dict(enumerate(pd.factorize(k.astype(str))[0] for _, k in table.items())))
    copies = codes.duplicated().to_numpy()
    groups = [np.unique(part[~copies], axis=0, return_inverse=True)[1].ravel() for part in parts]
    for name, (_, cells) in zip(table.columns, codes[~copies].items(), strict=True):
        if not cells.is_unique:
            continue
        differs = all(cells.groupby(group).nunique().max() > 1 for group in groups)
        if differs or _IDENTIFIER.fullmatch(str(name)):
            return again & copies
    return np.zeros(len(again), bool)


def _is_a_burst(places: Floats, times: Floats, again: Booleans) -> bool:
    """Whether the times are rounded and the places also recur at other times, a tenth as often as
    within one. Then the rows that coincide may be offspring at their parent's address."""
    if repeated_share(times[~again]) <= MANY_REPEATS:
        return False
    recurrences = (~again).sum() - len(np.unique(places, axis=0))
    return bool(recurrences > again.sum() / 10)


def may_be_copies(places: Floats, times: Floats) -> bool:
    """Whether some pairs are like twins, but too mixed with other pairs to be left out."""
    return len(_later_twins(places, times, _PARTLY_APART)) > 0


def _later_twins(places: Floats, times: Floats, apart: float) -> Integers:
    """Two sources give one event at slightly different places and times. Such twins are far closer
    than any other pairs. So are some offspring, but those come at all lags, and in broods of three
    or more as well."""
    none = np.zeros(0, int)
    if len(times) < 4 * _FEWEST_TWINS or (box := _isolating_box(places, times, apart)) is None:
        return none
    tree = KDTree(np.column_stack([places, times]) / [box[0], box[0], box[1]])
    close, wider = (tree.count_neighbors(tree, [1.0, 2.0], p=np.inf) - len(times)) / 2
    if wider - close > apart * close - _SDS / apart * np.sqrt(close) or close > len(times):
        return none
    pairs = tree.query_pairs(1.0, p=np.inf, output_type="ndarray")
    lags = times[pairs[:, 1]] - times[pairs[:, 0]]
    later = np.unique(np.where(lags >= 0, pairs[:, 1], pairs[:, 0]))
    low, middle, high = np.quantile(np.abs(lags), [0.25, 0.5, 0.75])
    degrees = np.bincount(pairs.ravel())
    twins = int((degrees[pairs].max(axis=1) == 1).sum())
    broods = round((np.count_nonzero(degrees) - 2 * twins) / 3)
    at_one_lag = high - low <= _ONE_LAG * middle
    at_once = high < _AT_ONCE * np.ptp(times) / len(times)
    if (at_one_lag or at_once) and broods <= _FEW_BROODS * twins:
        return later
    return later if _chance_of_so_few(twins, broods, len(times)) < _LEVEL else none


def _isolating_box(places: Floats, times: Floats, apart: float) -> tuple[float, float] | None:
    """The distance and the lag that set apart the most pairs, among neighbours in space or time.
    Neither is under the step to which the events may have been rounded."""
    order = np.argsort(times, kind="stable")
    distances_to, nearest = KDTree(places).query(places, k=3)
    first = np.concatenate([order[:-1], order[:-2], np.repeat(np.arange(len(times)), 3)])
    second = np.concatenate([order[1:], order[2:], nearest.ravel()])
    codes = np.unique(np.minimum(first, second) * len(times) + np.maximum(first, second))
    first, second = np.divmod(codes[codes % (len(times) + 1) > 0], len(times))
    distances = np.abs(places[first] - places[second]).max(axis=1)
    lags = np.abs(times[first] - times[second])
    if not (distances.any() and lags.any()):
        return None
    ladders = [
        _half_octaves(distances[distances > 0].min(), np.ptp(places, axis=0).max() / 20),
        _half_octaves(lags[lags > 0].min(), float(np.ptp(times)) / 20),
    ]
    if min(map(len, ladders)) < 3:
        return None
    edges = [np.append(0, ladder) for ladder in ladders]
    within = np.histogram2d(distances, lags, edges)[0].cumsum(axis=0).cumsum(axis=1)
    close = within[:-2, :-2]
    added = within[2:, 2:] - close
    isolated = (close >= _FEWEST_TWINS) & (added <= apart / 2 * close)
    # Farther out, the nearest neighbours are not all the pairs.
    spacing = np.median(distances_to[:, 1])
    gap = np.ptp(times) / len(times)
    isolated &= (2 * ladders[0][:-2, None] < spacing) | (2 * ladders[1][:-2] < gap)
    if not isolated.any():
        return None
    best = np.unravel_index(np.where(isolated, close - added / 2, 0).argmax(), close.shape)
    return float(ladders[0][best[0]]), float(ladders[1][best[1]])


def _half_octaves(least: float, most: float) -> Floats:
    rungs = most * 0.5 ** np.arange(_OCTAVES, -0.1, -0.5)
    return rungs[rungs > least]


def _chance_of_so_few(twins: int, broods: int, count: int) -> float:
    """The chance that triggering would give so few `broods` of three or more, among `count` events.

    If each event has m offspring, a share 1 - exp(-m) of the families have two or more members, and
    m exp(-2m) have just two (Borel's distribution).
    """
    share = min((twins + broods) / (count - twins - 2 * broods), 0.99)
    offspring = -np.log1p(-share)
    return float(bdtr(broods, twins + broods, 1 - offspring * np.exp(-2 * offspring) / share))
