"""How the data lay out a free kernel: its reach and span, its nodes, and its prior.

A first basis has nodes that double, out to as far as is affordable. It shows where the effect is.
An even basis is then laid over that, and laid again until it fits the effect.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.component import Subgrid
from lgcp_spde.core.neighbours import Expanded, Obstacle
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.free.basis import OWN_SEQUENCE, Basis
from lgcp_spde.history.free.prior import Modes, Quadratic, likeliest_modes
from lgcp_spde.history.free.response import ADDING, MULTIPLYING, Response

#: The log likelihood about any heights on one basis, with the field integrated out.
Expander = Callable[[Floats], Expanded | None]
#: It makes one for a basis, and for heights near some first ones.
Expanders = Callable[[Basis, Floats], Expander]

_WIDEST = 1 / 8  # of the window's size. A wider effect could not be told from a field
LONGEST = 1 / 3  # of the period
_MOST_NEIGHBOURS = 60  # of a typical event within the first basis, so that the cost is linear
_SAMPLE = 2000  # events whose neighbours are counted
_DOUBLINGS = 7
_EVEN = 12  # gaps along each axis, or twice as many in time only
_MOST_LAYINGS = 3
_AS_IT_IS = 0.22  # in the log of the reach or span: a change that is not worth another laying
#: The basis reaches this far past the given share of the signal. For a Gaussian, that is 3 sds.
_SHARE, _MARGIN = 0.99, 1.5
_LEAST_MARGIN = 1.4  # where a small window leaves no room, so that a rim is still seen to end
_IN_LAG = 1.3  # times that margin, since a decay has a longer tail
#: The last node, where the kernel is 0, is this many times as far. Without that, the intervals
#: close on 0 while a weak effect still has a tail.
_TAIL = 1.6
_FIRST_MARGIN = 2.2  # since nodes that double can average a thin rim away
#: A height that the field's variation below its mesh and knots could give. Over a wide ring it can
#: still be many sds.
SLIGHT = 0.08
CLEAR = 3.0  # in log evidence
#: Towards 0, a node is added at a third of the first one's distance or lag, while pairs within it
#: are this many, and this much denser than those beyond.
_FEWEST_PAIRS, _DENSER = 50, 1.8
_MOST_ADDED = 12
_EXCITES = 3.0  # sds of some height. Without excitation the two responses are the same
#: A factor on the rate. Where offspring add up to more, the prior's sd grows in proportion, so that
#: a kernel can fall through many decades.
_TALL = 10.0
_MOST_STEPS = 15
_LONGEST_STEP = 2.0  # in one event's effect on the log rate
_DONE = 0.03  # of a step's squared length in sds, for each height


class Layout(NamedTuple):
    """A `basis`, the `likelihood` of its heights near their best, and the `modes` of both.

    evidence: in log, by Laplace's method.
    """

    basis: Basis
    modes: Modes
    likelihood: Quadratic
    evidence: float = np.nan


class _Pairs:
    """The distances and lags from a sample of events back to the earlier ones."""

    def __init__(self, catalogue: Catalogue, reach: float, span: float) -> None:
        rows = slice(None, None, len(catalogue) // _SAMPLE + 1)
        scales = np.array([reach, reach, span / 2])
        earlier = np.column_stack([catalogue.past[0], catalogue.past[1]])
        later = np.column_stack([catalogue.places[rows], catalogue.times[rows]])
        trees = KDTree((later - [0, 0, span / 2]) / scales), KDTree(earlier / scales)
        near = trees[0].sparse_distance_matrix(trees[1], 1.0, np.inf, output_type="ndarray")
        moves = later[near["i"]] - earlier[near["j"]]
        distances = np.hypot(moves[:, 0], moves[:, 1])
        kept = (moves[:, 2] > 0) & (distances < reach)
        self.distances, self.lags = distances[kept], moves[kept, 2]
        self.typical = float(np.median(np.bincount(near["i"][kept], minlength=len(later))))


def _deepened(nodes: Floats, values: Floats, dimensions: int) -> Floats:
    """With more nodes towards 0, for as long as the pairs at these `values` crowd there."""
    added = [nodes[1]]
    while len(added) <= _MOST_ADDED:
        inner = np.sum(values < added[-1] / 3)
        outer = (np.sum(values < added[-1]) - inner) / (3**dimensions - 1)
        if inner < max(_FEWEST_PAIRS, _DENSER * outer):
            break
        added.append(added[-1] / 3)
    return np.union1d(nodes, added)


def _basis(
    window: Window, catalogue: Catalogue, distances: Floats, lags: Floats, response: Response
) -> Basis:
    if not window.spatial:
        pairs = _Pairs(catalogue, OWN_SEQUENCE[-1], lags[1])
        return Basis(OWN_SEQUENCE, _deepened(lags, pairs.lags, 1), response)
    soon = _Pairs(catalogue, distances[-1], lags[1])
    return Basis(_deepened(distances, soon.distances, 2), _deepened(lags, soon.lags, 1), response)


def _limits(window: Window) -> Floats:
    reach = _WIDEST * window.size if window.spatial else OWN_SEQUENCE[-1]
    return np.array([reach, LONGEST * window.duration])


def first_basis(window: Window, catalogue: Catalogue) -> Basis:
    """The events that would lie in it by chance set its first size, and those that do its last."""
    dimensions = np.array([2 * window.spatial, 1])
    extent = _limits(window)
    volume = extent[1] * (np.pi * extent[0] ** 2 if window.spatial else 1)
    typical = len(catalogue) * volume / (window.area * window.duration)
    for _ in range(3):
        share = min(_MOST_NEIGHBOURS / (typical + 1e-9), 1.0)
        extent *= share ** ((dimensions > 0) / dimensions.sum())
        typical = _Pairs(catalogue, *extent).typical
    doubling = np.append(0, 0.5 ** np.arange(_DOUBLINGS)[::-1])
    distances, lags = np.outer(extent, doubling)
    return _basis(window, catalogue, distances, lags, MULTIPLYING)


def _signal_extent(layout: Layout, subgrid: Subgrid) -> Floats:
    """The distance and the lag that hold the signal, which at each node is its squared height times
    its information. Heights that are slight or not clear count for little, as do those that the
    field below its mesh accounts for."""
    basis, modes, likelihood, _ = layout
    owed = -np.log1p(-subgrid.shares(*basis.centroids).ravel())
    heights = modes.heights - np.clip(modes.heights, np.minimum(owed, 0), np.maximum(owed, 0))
    signal = (heights**2 - SLIGHT**2).clip(0) * np.diag(likelihood.information).clip(0)
    signal = (signal * (1 - 4 / np.maximum(modes.scores**2, 4))).reshape(basis.shape)
    if not signal.any():
        return np.zeros(2)
    found = []
    for nodes, own in (basis.distances, signal.sum(axis=1)), (basis.lags, signal.sum(axis=0)):
        shares = np.append(0, own.cumsum()) / own.sum()
        found.append(np.interp(_SHARE, shares, np.append(0, (nodes[1:] + nodes[:-1]) / 2)))
    return np.array(found)


def _even_nodes(window: Window, signal: Floats, margin: float) -> list[Floats]:
    """The distances and the lags. At the limits the margin gives way first, and then the tail."""
    limits = _limits(window)
    ends = np.minimum(_TAIL * margin * signal * [1, _IN_LAG], limits)
    evens = np.clip(_LEAST_MARGIN * signal, ends / _TAIL, ends)
    steps = np.linspace(0, 1, _EVEN * (2 - window.spatial), endpoint=False)
    return [np.append(even * steps, end) for even, end in zip(evens, ends, strict=True)]


def climbed(basis: Basis, expanders: Expanders, heights: Floats) -> Layout:
    """Newton's method from these `heights`, with the prior chosen again at each step."""
    expand = expanders(basis, heights)
    here = expand(heights)
    if here is None:
        heights = np.zeros(basis.size)
        here = expand(heights)
    if here is None:
        raise Obstacle("Its likelihood could not be computed.")
    settings = None
    for _ in range(_MOST_STEPS):
        information = here.information()
        likelihood = Quadratic(here.gradient + information @ heights, information)
        units = np.maximum(1 / basis.response.log_slope(heights) / _TALL, 1)
        modes, settings = likeliest_modes(basis, likelihood.in_units(units), settings)
        modes = replace(modes, vectors=units[:, None] * modes.vectors)
        step = modes.heights - heights
        at_zero = here.value - likelihood.pull @ heights + heights @ information @ heights / 2
        if step @ information @ step < _DONE * basis.size:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step * basis.response.log_slope(heights)).max())
        for _ in range(6):
            there = expand(heights + step)
            bend = step @ information @ step / 2
            if there and there.value - here.value > here.gradient @ step - 1.7 * bend - 1:
                break
            step /= 3
        else:
            break
        heights, here = heights + step, there
    return Layout(basis, modes, likelihood, float(at_zero + modes.gain))


def laid_out(
    window: Window,
    catalogue: Catalogue,
    expanders: Expanders,
    subgrid: Subgrid,
    basis: Basis,
    heights: Floats,
    even: bool,
) -> Layout:
    """From the kernel with those `heights` on that `basis`, which may be `even` already. The
    last step tries the other response."""
    found = climbed(basis, expanders, heights)
    for _ in range(_MOST_LAYINGS):
        signal = _signal_extent(found, subgrid)
        if found.modes.gain < CLEAR or not signal.all():
            break
        distances, lags = _even_nodes(window, signal, _MARGIN if even else _FIRST_MARGIN)
        changes = [distances[-1] / basis.reach] * window.spatial + [lags[-1] / basis.span]
        if even and np.abs(np.log(changes)).max() < _AS_IT_IS:
            break
        basis, even = _basis(window, catalogue, distances, lags, basis.response), True
        found = climbed(basis, expanders, basis.heights_from(found.basis, found.modes.heights))
    if found.modes.gain < CLEAR or not (found.modes.scores > _EXCITES).any():
        return found
    other = replace(basis, response=ADDING if basis.response == MULTIPLYING else MULTIPLYING)
    rival = climbed(other, expanders, other.heights_from(basis, found.modes.heights))
    return max(found, rival, key=lambda each: each.evidence)
