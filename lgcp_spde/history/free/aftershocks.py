"""A start for a kernel that spans decades of lag, as that of aftershocks does.

Its heights run to many thousands, which Newton's method would be slow to reach from 0. With the
background's shape μ held, the rate at event i is μᵢ (b + hᵢ·c), and the EM algorithm repeats

    c_k ← c_k Σᵢ h_ik / (b + hᵢ·c) / E_k,        b ← b meanᵢ 1 / (b + hᵢ·c)

where E_k is the background's integral under tent k, summed over the events.
"""

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.history.free.basis import Basis

_DECADES = 3
_ITERATIONS = 40


def spans_decades(basis: Basis) -> bool:
    return bool(basis.span > 10**_DECADES * basis.lags[1])


def offspring_heights(basis: Basis, catalogue: Catalogue, log_rates: Floats) -> Floats:
    """c / b, from the background's `log_rates` at the events."""
    sums = basis.sums(catalogue.past, catalogue.places, catalogue.times)
    expected = np.exp(log_rates).sum() * basis.tent_volumes
    heights = np.ones(basis.size)
    level = 1.0
    for _ in range(_ITERATIONS):
        inverses = 1 / (level + sums @ heights)
        heights *= inverses @ sums / expected
        level *= inverses.mean()
    return heights / level
