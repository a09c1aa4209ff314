"""The cell that each rounded place, or each repeated address, stands for."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Floats, Integers, group_sums
from lgcp_spde._util.lattices import lattice_of
from lgcp_spde.data.cells import PlaceCells, Shape
from lgcp_spde.data.ties import MOST_REPEATS, is_lasting, jitter_of, repeated_share
from lgcp_spde.geometry.units import length_name
from lgcp_spde.geometry.window import Window
from lgcp_spde.recording.intervals import CLEARLY_BETTER

#: Without times there is no history to mislead, and a field is misled only by more repeats.
_FEWEST_UNTIMED = 0.1
#: Of a grid's step. The offspring that cross into the next cell still measure such a width.
_NARROWEST_ON_GRID = 1 / 10
#: Of the sd within an address's cell. Two events at one address are drawn √2 of those apart, and a
#: kernel that is no wider would fit only whatever makes that address busy.
_NARROWEST_AT_ADDRESSES = 1.5
#: Of the median spacing. Among scattered places, 2.7% have a neighbour that near.
_SAME_ADDRESS = 0.2
#: Events are drawn one by one, as if each had unseen addresses of its own. Kept nearer to their own
#: address than to others, they have up to 25% too few close pairs, and otherwise 20% too many. With
#: this times the unseen share left unbounded, they are within 3%, at 0.1 to 5 events an address.
_UNBOUNDED = 0.75
_OCCASIONS = 8
_REPEATS_NEEDED = 12  # among the addresses from which their density is estimated
_MOST_ANCHORS = 2000
_HEAP = 5  # events


class Rounded(NamedTuple):
    """`cells` has a row of `data.cells.COLUMNS` for each event. The rest are as in `Reading`."""

    cells: Floats
    words: str
    side: float
    narrowest: float


def cells_of(
    places: Floats,
    times: Floats | None,
    sources: list[tuple[Floats, str]],
    window: Window,
    side: float | None,
) -> Rounded | None:
    """None if the places are exact. `sources` has them in other coordinates, in which they may
    have been rounded, each with its unit. `side` is the user's."""
    unit = length_name(window)
    if side is not None:
        cells = _rows(places, np.tile(side * np.eye(2), (len(places), 1, 1)), Shape.BOX)
        words = f"each place stands for a square of side {side:.3g} {unit}".rstrip()
        return Rounded(cells, words, side, _NARROWEST_ON_GRID * side) if side else None
    share = repeated_share(places[:, 0] + 1j * places[:, 1])
    if times is None and share < _FEWEST_UNTIMED:
        return None
    for source, name in [*sources, (places, unit)] if share else []:
        if grid := _on_grid(places, source, name, window):
            return grid
    return _at_addresses(places, times, window, share)


def _rows(centres: Floats, matrices: Floats, shapes: Integers | int) -> Floats:
    shapes = np.broadcast_to(shapes, len(centres))
    return np.column_stack([centres, matrices.reshape(-1, 4), shapes])


def _on_grid(places: Floats, source: Floats, unit: str, window: Window) -> Rounded | None:
    """Coordinates are always rounded to some last digit. That is the grid only if its cells are
    large enough for the repeats: otherwise those are addresses."""
    lattices = [lattice_of(axis) for axis in source.T]
    if not (lattices[0] and lattices[1]):
        return None
    steps = np.array([lattices[0].step, lattices[1].step])
    rounded = lattices[0].rounded & lattices[1].rounded
    nodes, counts = np.unique((source[rounded] / steps).round(1), axis=0, return_counts=True)
    tied = (counts * (counts - 1) / 2).sum()
    if not tied or len(KDTree(nodes).query_pairs(1.5, output_type="ndarray")) < min(
        tied / 10, len(nodes) / 4
    ):
        return None
    matrices = _jacobians(source, places) * steps * rounded[:, None, None]
    centres = places + matrices @ _anchor(places[rounded], matrices[rounded], window)
    side = float(np.sqrt(np.median(np.abs(np.linalg.det(matrices[rounded])))))
    size = f"{steps[0]:.3g} by {steps[1]:.3g} {unit}".rstrip()
    words = f"each place stands for its cell in a grid of {size}"
    if not rounded.all():
        words = f"{rounded.sum():,} of the places stand for their cells in a grid of {size}"
    side *= rounded.mean() > 0.5  # otherwise the exact places show what is finer
    return Rounded(_rows(centres, matrices, Shape.BOX), words, side, _NARROWEST_ON_GRID * side)


def _jacobians(source: Floats, places: Floats) -> Floats:
    """d place / d source at each event, as (event, place, source), from a quadratic fit."""
    scales = source.std(axis=0)
    u, v = ((source - source.mean(axis=0)) / scales).T
    zero, one = np.zeros(len(u)), np.ones(len(u))
    terms = np.column_stack([one, u, v, u * u, u * v, v * v])
    coefficients = np.linalg.lstsq(terms, places, rcond=None)[0]
    by_u = np.column_stack([zero, one, zero, 2 * u, v, zero]) @ coefficients
    by_v = np.column_stack([zero, zero, one, zero, u, 2 * v]) @ coefficients
    return np.stack([by_u, by_v], axis=-1) / scales


def _anchor(places: Floats, matrices: Floats, window: Window) -> Floats:
    """From a place to its cell's centre, in steps. A place is the centre, unless taking it for a
    corner puts clearly more of the cells in the window."""
    rows = np.arange(0, len(places), len(places) // _MOST_ANCHORS + 1)
    probes = np.array(list(itertools.product([-0.375, -0.125, 0.125, 0.375], repeat=2)))

    def log_likelihood(shift: Floats) -> float:
        points = places[rows, None] + np.einsum("kij,pj->kpi", matrices[rows], probes + shift)
        shares = window.contains(*points.reshape(-1, 2).T).reshape(len(rows), -1).mean(axis=1)
        return float(np.log(shares.clip(1 / 32)).sum())

    if window.contains(*places[rows].T).mean() < 0.75:  # the catalogue goes on past the window
        return np.zeros(2)
    corner = max(np.array(list(itertools.product([0.5, -0.5], repeat=2))), key=log_likelihood)
    clear = log_likelihood(corner) > log_likelihood(np.zeros(2)) + 5 * CLEARLY_BETTER
    return corner if clear else np.zeros(2)


def _at_addresses(
    places: Floats, times: Floats | None, window: Window, share: float
) -> Rounded | None:
    """Each event was moved to its nearest address, and only some addresses have events.

    If the unseen ones have the density ν, none is nearer to a place at the distance r with the
    chance exp(-ν π r²). So the event lay at a normal displacement, of variance 1 / (2πν), and
    nearer to its own address than to any other that was seen.
    """
    owners = _addresses(places, times, window, share)
    counts = np.bincount(owners)
    visits = counts if times is None else _occasions(owners, times)
    if (visits - 1).sum() < 2 or len(counts) < 3:
        return None
    centres = np.column_stack([group_sums(owners, axis) for axis in places.T]) / counts[:, None]
    tree = KDTree(centres)
    # A cell reaches no farther than the addresses around it.
    sds = tree.query(centres, k=[min(7, len(centres))])[0][:, 0]
    from_unseen, unseen_share = _unseen(tree, visits)
    sds = np.minimum(sds, from_unseen)
    free = np.random.default_rng(0).random(len(centres)) < _UNBOUNDED * unseen_share
    shapes = np.where(free, Shape.NORMAL, Shape.ADDRESS)
    heaps = _heaps(counts)
    for heap in heaps:
        # Spread over 4 times its own number of places, it adds a quarter to their density.
        reach = tree.query(centres[heap], k=[min(4 * counts[heap], len(centres))])[0][0]
        sds[heap] = reach / np.sqrt(2)
        shapes[heap] = Shape.NORMAL
    repeated = (counts > 1)[owners]
    few = repeated.mean() <= MOST_REPEATS or repeated[~np.isin(owners, heaps)].mean() < 0.01
    if few:  # then the other places may well be exact
        sds[counts == 1] = 0.0
    cells = _rows(centres[owners], sds[owners, None, None] * np.eye(2), shapes[owners])
    moves = PlaceCells(cells, window).draw(np.random.default_rng(0), False)[0] - cells[:, :2]
    sd = float(np.sqrt(np.median((moves[sds[owners] > 0] ** 2).sum(axis=1)) / (2 * np.log(2))))
    side = np.sqrt(2 * np.pi) * sd
    size = f"about {side:.2g} {length_name(window)}".rstrip() + " across"
    words = f"{repeated.sum():,} events share an address, so "
    if few:
        return Rounded(cells, f"{words}each of those stands for a cell {size}", 0.0, 0.0)
    words += f"each place stands for a cell {size}"
    return Rounded(cells, words, side, _NARROWEST_AT_ADDRESSES * sd)


def _addresses(places: Floats, times: Floats | None, window: Window, share: float) -> Integers:
    """Each event's address, by number. Places that were scattered a little about one are joined,
    if the times show that their clumps last, as a brood of offspring would not."""
    distinct, first, owners = np.unique(places, axis=0, return_index=True, return_inverse=True)
    owners = owners.ravel()
    if times is None or len(distinct) < 3:
        return owners
    tree = KDTree(distinct)
    reach = jitter_of(distinct, times[first], window)
    if not reach and share > MOST_REPEATS:
        spacings, nearest = (part[:, 1] for part in tree.query(distinct, k=2))
        close = spacings < _SAME_ADDRESS * np.median(spacings)
        lags = np.abs(times[first] - times[first[nearest]])
        if close.mean() > 2 * 0.027 and is_lasting(lags[close], lags[~close]):
            reach = _SAME_ADDRESS * np.median(spacings)
    if not reach:
        return owners
    pairs = tree.query_pairs(reach, output_type="ndarray")
    links = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (len(distinct),) * 2)
    return np.asarray(connected_components(links, directed=False)[1][owners])


def _occasions(owners: Integers, times: Floats) -> Integers:
    """In how many parts of the period each address has events. A brood counts once."""
    parts = (pd.Series(times).rank(method="min").to_numpy() - 1) * _OCCASIONS // len(times)
    return np.bincount(np.unique(owners * _OCCASIONS + parts.astype(int)) // _OCCASIONS)


def _unseen(tree: KDTree, visits: Integers) -> tuple[Floats, Floats]:
    """At each address, 1 / √(2πν), and the share of addresses that were not seen. Of those nearby,
    if f₁ were seen once and f₂ twice, about f₁ (f₁ - 1) / (2 f₂ + 2) were not.
    That is Chao's estimator."""
    count = len(visits)
    nearby = int(min(np.clip(_REPEATS_NEEDED / np.mean(visits > 1), 30, 1000), count))
    anchors = tree.data[:: count // _MOST_ANCHORS + 1]
    distances, rows = tree.query(anchors, k=nearby)
    once, twice = ((visits[rows] == k).sum(axis=1) for k in (1, 2))
    unseen = once * (once - 1) / (2 * twice + 2)
    # Half of them lie within the median distance, which an edge or a straggler moves less.
    sds = distances[:, nearby // 2] / np.sqrt(unseen + 1e-12)
    nearest = KDTree(anchors).query(tree.data)[1]
    return sds[nearest], (unseen / (unseen + nearby))[nearest]


def _heaps(counts: Integers) -> Integers:
    """Where most places have one event, a place with many stands for a whole district."""
    if np.mean(counts == 1) < 0.9:
        return np.zeros(0, int)
    return np.flatnonzero(counts >= _HEAP)
