"""Whether an excess of pairs beside a hole is more than a hidden cause could add.

A hidden cause raises the rate of the closest pairs most. Beside a hole that is narrower, it leaves
a rim too, but a broad one: to be high at some separation and gone soon after, it would have to be
very strong at none. So the heights are matched by sums of holes and of hidden causes, each a
Gaussian in distance times an exponential in lag, with weights that are not negative:

    minimise  (c - ĉ)ᵀ J (c - ĉ) + (Σ the causes' weights / v)² + (Σ the holes' weights / d)²

The second term is a prior on the causes' variance in the log rate, and the third a weak one on the
holes' depth. The score is the root of the fall in that minimum when one ring, of the best place and
width, is added to the terms.

With no hole in sight, the excess must also stand against causes of any strength, and of any shape
that falls with distance and lag. Those are matched without the prior, and with only the holes that
last, as blending leaves them.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.findings import Rim
from lgcp_spde.core.neighbours import Obstacle, Standing
from lgcp_spde.history.free.effect import FreeHistory
from lgcp_spde.history.free.layout import SLIGHT, Layout
from lgcp_spde.history.free.prior import Quadratic

#: v, with which a cause of sd 0.8 that the field has missed is a surprise of 3 sds. At twice that,
#: half of the simulated rims could not be told from inhibition among such clumps.
_VARIANCE = 0.2
_DEPTH = 5.0  # d. Without it, a huge ring and huge holes could cancel to any shape at all
_TRIED = 4  # rings, among the most promising
_SCALES = 2.0 ** np.arange(-4.5, 1.1, 0.25)  # of the reach
_LIVES = 2.0 ** np.arange(-4.0, 3.1, 0.5)  # of the span
_RING_WIDTHS = 0.12, 0.25  # of its radius, or of its lag
#: In the kernel. Means over a crest and over the closest pairs can differ by this much under a
#: hidden cause that recurs, as the two are not averaged alike.
_RISE = 0.25


class _Ring(NamedTuple):
    """Its `spread` and `decay` are at the nodes, and peak at that `distance` and `lag`."""

    distance: float
    lag: float
    spread: Floats
    decay: Floats


def _rings(nodes: Floats) -> list[tuple[float, Floats]]:
    """None is at the last two nodes, where it would not be seen to end."""
    pairs = itertools.product(nodes[1:-2], _RING_WIDTHS)
    return [(at, np.exp(-((nodes / at - 1) ** 2) / (2 * width**2))) for at, width in pairs]


def rim_in(standing: Standing) -> Rim:
    """From the leader's own free kernel, or else from one that is laid out in its place."""
    effect = standing.part.effect
    if effect.frames:  # a free kernel does not follow them
        return Rim()
    free = effect if effect.has_free_shape else FreeHistory(standing.part.window)
    try:
        return rim_of(free.laid_beside(standing))
    except Obstacle:
        return Rim()


def _in_log_rate(layout: Layout) -> Quadratic:
    """The likelihood of one event's effect on the log rate at each node."""
    heights, response = layout.modes.heights, layout.basis.response
    pull, information = layout.likelihood
    slopes = response.log_slope(heights)
    gradient = (pull - information @ heights) / slopes
    information = information / np.outer(slopes, slopes)
    return Quadratic(gradient + information @ response.log(heights), information)


def rim_of(layout: Layout) -> Rim:
    basis = layout.basis
    pull, information = _in_log_rate(layout)
    distances, lags = basis.distances[:-1], basis.lags[:-1]
    values, vectors = np.linalg.eigh(information)
    known = values > 1e-6 * values.max()
    whiten = np.sqrt(values[known])[:, None] * vectors.T[known]
    wanted = pull @ vectors[:, known] / np.sqrt(values[known])
    # The last nodes stand in for all that lies beyond them, so their heights may be anything.
    last = np.add.outer((distances == distances[-1]) & basis.spatial, lags == lags[-1]).ravel()
    rest = null_space(whiten[:, last].T).T
    whiten, wanted = rest @ whiten, np.append(rest @ wanted, [0.0, 0.0])

    def column(
        in_space: Floats, in_time: Floats, variance: float = 0.0, depth: float = 0.0
    ) -> Floats:
        penalties = variance / _VARIANCE, depth / _DEPTH
        return np.append(whiten @ np.kron(in_space, in_time), penalties)

    scales = _SCALES if basis.spatial else [1.0]
    spreads = [np.exp(-((distances / (scale * basis.reach)) ** 2) / 2) for scale in scales]
    decays = [np.exp(-lags / (life * basis.span)) for life in _LIVES]
    # A hole may have steep sides, and may last for a fixed time or begin late.
    walls = [1.0 * (distances <= each) for each in distances]
    waits = [1.0 * (lags <= each) for each in lags]
    late = [each for _, each in _rings(lags)] * basis.spatial
    holes = [
        -column(*k, depth=1.0) for k in itertools.product(spreads + walls, decays + waits + late)
    ]
    causes = [column(*k, variance=1.0) for k in itertools.product(spreads, decays)]
    blends = [-column(each, np.ones(len(lags))) for each in spreads + walls]
    unlimited = [column(*k) for k in itertools.product(spreads + walls, decays + waits)]

    in_time = [(0.0, each) for each in decays[::2]] * basis.spatial + _rings(lags)
    in_space = _rings(distances) + [(0.0, each) for each in spreads[::2]]
    rings = [
        _Ring(float(distance), float(lag), spread, decay)
        for (distance, spread), (lag, decay) in itertools.product(in_space, in_time)
        if (distance or lag) and _level(layout, np.kron(spread, decay)) > 2
    ]
    if not rings:
        return Rim()
    columns = np.array([column(ring.spread, ring.decay) for ring in rings])
    score, best = _best_addition(np.transpose(holes + causes), columns, wanted)
    outright = _best_addition(np.transpose(blends + unlimited), columns, wanted)[0]
    return _described(layout, rings[best], spreads[::2])._replace(score=score, outright=outright)


def _best_addition(terms: Floats, additions: Floats, wanted: Floats) -> tuple[float, int]:
    """The score and the number of one of those rows. The few that are tried are those that would
    do best if the terms in use stayed so."""
    weights, before = _matched(terms, wanted)
    used = np.linalg.qr(terms[:, weights > 0])[0]
    own = additions - additions @ used @ used.T
    promises = own @ (wanted - terms @ weights) / (np.linalg.norm(own, axis=1) + 1e-9)
    after, best = min(
        (_matched(np.column_stack([terms, additions[k]]), wanted)[1], int(k))
        for k in np.argsort(promises)[-_TRIED:]
    )
    return float(np.sqrt(max(before**2 - after**2, 0.0))), best


def _matched(terms: Floats, wanted: Floats) -> tuple[Floats, float]:
    """The weights, and the length of what is left."""
    weights, length = nnls(terms, wanted, maxiter=50 * len(wanted))
    return weights, float(length)


def _described(layout: Layout, ring: _Ring, spreads: list[Floats]) -> Rim:
    """A hole before a band in lag alone may have any of the `spreads`."""
    distances, lags = layout.basis.distances[:-1], layout.basis.lags[:-1]
    within = [1.0 * (distances < ring.distance / 2)] if ring.distance else spreads
    before = lags < ring.lag / 2 if ring.lag else ring.decay
    hole = max(0.0, *(-_level(layout, np.kron(each, before)) for each in within))

    width = _width(layout, ring.decay)
    soonest = lags <= ring.lag / 4 if ring.lag else ring.decay
    closest = np.kron(within[0] if ring.distance else distances <= width, soonest)
    crest = np.kron(ring.spread, ring.decay) * layout.modes.scores.clip(0) ** 2
    rise = _score(layout, _averaging(layout, crest) - _averaging(layout, closest), _RISE)
    return Rim(distance=ring.distance, lag=ring.lag, hole=hole, rise=rise, width=width)


def _width(layout: Layout, decay: Floats) -> float:
    """That of the fitted excess, at the lags under a `decay`."""
    basis = layout.basis
    heights = layout.modes.heights * (layout.modes.scores > 2)
    excess = (basis.response.excess(heights).reshape(basis.shape) * basis.volumes) @ decay
    return float(np.sqrt(np.average(basis.centroids[0] ** 2, weights=excess + 1e-300) / 2))


def _averaging(layout: Layout, shape: Floats) -> Floats:
    """The weights of a mean under that `shape`, in which nodes count by their information."""
    weights = shape * np.diag(layout.likelihood.information).clip(1e-12)
    return np.asarray(weights / weights.sum())


def _score(layout: Layout, weights: Floats, slight: float) -> float:
    """The sds by which that sum of the fitted heights is past `slight` on either side of 0."""
    modes = layout.modes
    weights = weights @ modes.vectors
    means, sds = modes.posterior(modes.sd)
    mean = weights @ means
    return float(np.sign(mean) * max(abs(mean) - slight, 0) / np.linalg.norm(weights * sds))


def _level(layout: Layout, shape: Floats) -> float:
    return _score(layout, _averaging(layout, shape), SLIGHT)
