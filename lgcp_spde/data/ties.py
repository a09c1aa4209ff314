"""Ties, and those that someone has broken: times moved by an instant, and places jittered."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import Delaunay

from lgcp_spde._util.arrays import Floats, Integers, Numbers, group_sums
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.window import Window

#: The share of events with a rounded place or time, above which a fine field would fit only that.
MANY_REPEATS = 0.2
#: The share of events with a repeated time or place, above which a history would fit that.
MOST_REPEATS = 0.02
_LASTING = 0.5  # the lags within clumps, over those between them
_FEWEST = 10
_VOID = 8.0
_INSTANT = 0.05  # of the mean gap
_MOST_PLACES = 20_000
_FEWEST_SITES = 20  # fewer clumps are more likely plots, islands or towns than addresses
#: Of the window, within two sds of the sites. Jitter only parts the dots on a map.
_MOST_COVERED = 0.015
#: The clumps' sd at the 80th centile over that at the 20th. Chance gives 1.55, among five events.
_ALIKE = 2.0


class Rounding(NamedTuple):
    """The `share` of events whose places stand for sites, which lie about `spacing` apart.
    `scatter` is the distance between neighbours at one site, or 0 if they share its exact place.
    `reach` is a distance that such neighbours are within, and that sites are beyond."""

    share: float = 0.0
    spacing: float = 0.0
    scatter: float = 0.0
    reach: float = 0.0

    def __str__(self) -> str:
        if not self.scatter:
            return f"{self.share:.1%} of events share their exact place with another."
        return (
            f"{self.share:.1%} of events lie in tight, lasting clumps, as jittered places do. "
            f"Neighbours in one are about {self.scatter:.2g} apart."
        )


def repeated_share(values: Numbers) -> float:
    """The share of rows that equal some other row.

    >>> repeated_share(np.array([1.0, 2.0, 2.0, 3.0]))
    0.5
    """
    counts = np.unique(values, axis=0, return_counts=True)[1]
    return float(counts[counts > 1].sum() / len(values))


def rounding_of_places(catalogue: Catalogue, window: Window) -> Rounding:
    """By exact repeats or by jitter, whichever takes in more events."""
    exact = Rounding(repeated_share(catalogue.places), float(np.median(catalogue.spacings)))
    jitter = _jitter(catalogue.places, catalogue.times, window)
    return max(exact, jitter, key=lambda each: each.share)


def broken_time_share(catalogue: Catalogue, window: Window) -> float:
    """The share of events that follow another by a mere instant, or 0 if there is no such class."""
    sequences = catalogue.places[:, 0] * (not window.spatial)
    order = np.lexsort((catalogue.times, sequences))
    gaps = np.diff(catalogue.times[order])[np.diff(sequences[order]) == 0]
    gaps = gaps[gaps > 0]
    return float((gaps <= instant_of(gaps, len(order))).sum() / len(order))


def instant_of(gaps: Floats, events: int) -> float:
    """The most by which ties among so many events were moved apart, or 0 if none were.

    The gaps between real events take all sizes. Moved ties leave a void above their own: among
    the sorted gaps, one is `_VOID` times the last. Above the kth, that has a chance near 8⁻ᵏ.
    """
    if len(gaps) <= _FEWEST:
        return 0.0
    gaps = np.sort(gaps)
    void = gaps[1:] > _VOID * gaps[:-1]
    # The mean gap that is left, once the instants are taken out.
    void &= gaps[:-1] < _INSTANT * gaps.sum() / np.arange(len(gaps) - 1, 0, -1)
    void &= np.arange(1, len(gaps)) >= max(_FEWEST, MOST_REPEATS * events)
    void[-_FEWEST:] = False
    return float(gaps[:-1][void].max(initial=0))


def is_lasting(within: Floats, between: Floats) -> bool:
    """Whether the lags `within` clumps are about as long as those `between` them."""
    return bool(np.median(within) >= _LASTING * np.median(between))


def jitter_of(places: Floats, times: Floats, window: Window) -> float:
    """The distance within which places were scattered about one site, or 0 if they were not."""
    return _jitter(places, times, window).reach


def _jitter(places: Floats, times: Floats, window: Window) -> Rounding:
    """The events that lie in tight clumps which last, if there is such a class.

    The shortest tree that joins the places then has edges of two sizes, within clumps and between
    them, with a valley in the histogram of their logs. Aftershocks can give that too, but the two
    ends of their short edges are close in time.
    """
    rows = np.unique(places, axis=0, return_index=True)[1]
    rows = rows[:: len(rows) // _MOST_PLACES + 1]
    if len(rows) < 5 * _FEWEST:
        return Rounding()
    places = places[rows] - places[rows].mean(axis=0)
    starts, ends = Delaunay(places, qhull_options="QJ").vertex_neighbor_vertices
    lengths = np.hypot(*(np.repeat(places, np.diff(starts), axis=0) - places[ends]).T)
    tree = minimum_spanning_tree(
        sparse.csr_matrix((lengths, ends, starts), (len(rows),) * 2)
    ).tocoo()
    bins = (np.log(tree.data / tree.data.min()) / np.log(1.5)).astype(int)
    counts = np.bincount(bins)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    depths = (peaks - counts) / np.sqrt(peaks + counts + 1) * (4 * counts < peaks)
    if depths.max() < 3.5:
        return Rounding()
    short = bins < depths.argmax()
    lags = np.abs(times[rows[tree.row]] - times[rows[tree.col]])
    if not is_lasting(lags[short], lags[~short]) or short.mean() <= MOST_REPEATS:
        return Rounding()
    links = sparse.coo_matrix((tree.data[short], (tree.row[short], tree.col[short])), tree.shape)
    if not _are_jittered(places, connected_components(links, directed=False)[1], window):
        return Rounding()
    share = len(np.union1d(tree.row[short], tree.col[short])) / len(rows)
    spacing, scatter = (float(np.median(tree.data[rows])) for rows in (~short, short))
    return Rounding(share, spacing, scatter, float(tree.data[short].max()))


def _are_jittered(places: Floats, clumps: Integers, window: Window) -> bool:
    """Whether the `clumps`, which number the places, are many, tiny and all of one size. Real ones
    last too, such as towns or a survey's plots, but they differ in size or fill their window."""
    counts = np.bincount(clumps)
    centres = np.column_stack([group_sums(clumps, axis) for axis in places.T]) / counts[:, None]
    squares = group_sums(clumps, ((places - centres[clumps]) ** 2).sum(axis=1))
    sds = np.sqrt(squares / (2 * np.maximum(counts - 1, 1)))
    if (counts > 1).sum() < _FEWEST or len(counts) < _FEWEST_SITES:
        return False
    covered = len(counts) * np.pi * (2 * np.median(sds[counts > 1])) ** 2 / window.area
    measured = sds[counts >= 5]
    narrow, wide = np.quantile(measured, [0.2, 0.8]) if len(measured) >= 5 else (1, 1)
    return bool(covered < _MOST_COVERED and wide < _ALIKE * narrow)
