"""The least share of the events that others triggered, whatever the hidden cause.

Let each event have offspring at displacements with the density φ, whose integral n is the share of
the events that are triggered. Let the others be Poisson, given any random intensity. The structure
factor is then, at every wavevector and frequency k (Hawkes 1971),

    S(k) = (1 + C(k)) / |1 - φ̂(k)|²  ≥  1 / (1 + n)²

since the hidden cause's spectrum C is not negative, and |φ̂| ≤ n. So n ≥ 1 / √S̄ - 1, for any average
S̄ of S. If W is positive definite with W(0) = 1, then 1 + Σ_{i≠j} W(zᵢ - zⱼ) / N is such an average.
Here W is a Gaussian in distance, times cos(π u / ρ) under a Gaussian in the lag u. It finds the
frequency at which offspring that come about ρ later cancel their parents.

Inhibition and blending lower S too, so the bound holds only where there is neither.
"""

import numpy as np

from lgcp_spde._util.arrays import Floats, group_sums
from lgcp_spde.evidence.contrasts import FLIPS
from lgcp_spde.evidence.neighbours import Neighbours

#: The Gaussian's sd in lag, in delays. The first lets in 0.25% of any slow cause. The second keeps
#: closer to one frequency, and is used if the period and the number of pairs allow it.
_SHORTEST_ENVELOPE, _ENVELOPE = 1.1, 2.3
_CUT = 4.0  # sds, in distance and in lag
_WIDTHS = 1.0, 1.7, 2.9  # of the excess's own
_DELAYS = 2.0 ** np.arange(-3, 2.1, 0.5)  # of its span


def least_share(events: Neighbours, width: float, span: float, rng: np.random.Generator) -> float:
    """A 97.5% lower limit, which pays for the widths and delays that are tried about those of an
    excess."""
    tiles = int(events.tiles.max()) + 1
    widths = width * np.array(_WIDTHS) if events.window.spatial else events.widths()
    found: list[Floats] = []
    for own in widths:
        longest = min(events.affordable_lag(_CUT * own, events.times), events.window.duration)
        delays = span * _DELAYS[_CUT * _SHORTEST_ENVELOPE * span * _DELAYS <= longest]
        envelopes = np.minimum(_ENVELOPE * delays, longest / _CUT)
        sums = np.zeros((len(delays), tiles))
        reach = _CUT * envelopes.max(initial=0)
        for earlier, later, squares in events.pairs(_CUT * own, events.times, reach):
            lags = events.times[later] - events.times[earlier]
            near = np.exp(-squares / (2 * own**2))
            for row, delay, envelope in zip(sums, delays, envelopes, strict=True):
                wave = np.cos(np.pi * lags / delay) * np.exp(-((lags / envelope) ** 2) / 2)
                row -= group_sums(events.tiles[earlier], near * wave, tiles)
        found += [row for row in sums if row.any()]
    if not found:
        return 0.0
    totals = np.sum(found, axis=1)
    # A tile's expected part is in proportion to its events.
    counts = np.bincount(events.tiles)
    departures = found - np.outer(totals, counts / counts.sum())
    sds = np.linalg.norm(departures, axis=1) + 1e-300
    flipped = departures / sds[:, None] @ rng.choice([-1.0, 1.0], (tiles, FLIPS))
    least = (totals - np.quantile(flipped.max(axis=0), 0.975) * sds).max()
    structure = np.clip(1 - 2 * least / len(events.times), 0.25, 1.0)
    return float(structure**-0.5 - 1)
