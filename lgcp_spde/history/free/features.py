"""What a free kernel shows: a hole, a rim, a ridge that moves, and a net effect.

A feature is measured only where the fit found the kernel clearly on that side of 0. Each is a
smooth function of the heights, so that every draw has a value.
"""

import numpy as np
from scipy.ndimage import binary_dilation

from lgcp_spde._util.arrays import Booleans, Floats, Numbers
from lgcp_spde.history.free.basis import Basis, subdivided
from lgcp_spde.history.free.prior import Modes
from lgcp_spde.history.names import HOLE, NET, RIM, SPEED

_CLEAR = 3.5  # sds, which one height among a hundred passes by chance about once in 20
_FLANK = 1.5  # sds, down to which a feature is followed from there
_SPLITS = 2  # of each gap between nodes
#: Of a ridge's offspring, at each end. There the smoothing in lag would flatten its slope.
_ENDS = 0.12
_CHUNK = 1024  # draws


def _middles(nodes: Floats) -> tuple[Floats, Floats]:
    """Those of the split gaps, and their edges."""
    edges = subdivided(nodes, _SPLITS)
    return (edges[1:] + edges[:-1]) / 2, edges


def _region(scores: Floats) -> Booleans:
    """Where they are clearly positive, with the flanks."""
    return np.asarray(binary_dilation(scores > _CLEAR, iterations=0, mask=scores > _FLANK))


class Features:
    """`rate` is the background's mean at the events."""

    def __init__(self, basis: Basis, modes: Modes, rate: float) -> None:
        self._basis = basis
        self._rate = rate
        self._distances, radii = _middles(basis.distances)
        self._lags, ends = _middles(basis.lags)
        areas = np.pi * np.diff(radii**2)
        if not basis.spatial:
            self._distances, areas = np.zeros(1), np.ones(1)
        self._volumes = np.outer(areas, np.diff(ends))
        scores = basis.kernel(modes.scores, self._distances, self._lags)
        typical = self._excess(modes.heights)
        self._hole, self._rim = (_region(sign * scores) & basis.spatial for sign in (-1, 1))
        self._hole_lags = self._hole[: 2 * _SPLITS].any(axis=0)
        by_distance = (typical * self._rim) @ np.diff(ends)
        self._has_rim = by_distance[0] < by_distance.max() / 2
        by_lag = (typical * self._rim * self._volumes).sum(axis=0)
        shares = (by_lag.cumsum() - by_lag / 2) / max(by_lag.sum(), 1e-300)
        self._ridge = by_lag * (np.abs(shares - 0.5) < 0.5 - _ENDS)

    def _excess(self, heights: Numbers) -> Numbers:
        """The factor on the rate, less 1."""
        return self._basis.response.excess(self._basis.kernel(heights, self._distances, self._lags))

    def of(self, heights: Numbers) -> dict[str, Numbers]:
        """From heights (node,), or (draw, node)."""
        if heights.ndim == 2 and len(heights) > _CHUNK:
            parts = [self.of(each) for each in np.array_split(heights, len(heights) // _CHUNK + 1)]
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        excess = self._excess(heights)
        found = {NET: self._rate * (excess * self._volumes).sum(axis=(-2, -1))}
        if self._hole_lags.any():
            found[HOLE] = self._hole_radius(excess)
        if self._has_rim:
            # Squared, the weights keep to the crest.
            crest = (excess * self._rim) ** 2 * self._volumes / self._distances[:, None]
            found[RIM] = crest.sum(axis=-1) @ self._distances / crest.sum(axis=(-2, -1))
            if np.count_nonzero(self._ridge) > _SPLITS:
                found[SPEED] = self._speed(crest)
        return found

    def _hole_radius(self, excess: Numbers) -> Numbers:
        """Where the deficit is half of its deepest."""
        deficit = -excess @ (self._volumes[0] * self._hole_lags)
        deepest = deficit.real[..., : 2 * _SPLITS].argmax(axis=-1)[..., None]
        above = deficit - np.take_along_axis(deficit, deepest, -1) / 2
        past = (above.real < 0) & (np.arange(len(self._distances)) > deepest)
        past[..., -1] = True
        outer = past.argmax(axis=-1)
        high, low = (
            np.take_along_axis(above, k[..., None], -1)[..., 0] for k in (outer - 1, outer)
        )
        share = np.where((high * low).real < 0, high / (high - low + 1e-300), 1.0)
        return self._distances[outer - 1] + share * np.diff(self._distances)[outer - 1]

    def _speed(self, crest: Numbers) -> Numbers:
        """The slope of the crest's distance against the lag, by least squares."""
        used = self._ridge > 0
        weights, lags, crest = self._ridge[used], self._lags[used], crest[..., used]
        radii = self._distances @ crest / crest.sum(axis=-2)
        offsets = lags - np.average(lags, weights=weights)
        return radii @ (weights * offsets) / (weights @ offsets**2)
