"""The hidden field that would give an excess of close pairs, by the method of moments.

A log-Gaussian field with sd σ makes pairs at a distance r and a lag u more common by about

    A exp(-r² / 2w²) exp(-u / lifetime),    A = exp(σ²) - 1

Under a kernel of width s, decay rate β and delay ρ, that is an excess of

    A w² / (w² + s²) × exp(-ρ / lifetime) F(β + 1 / lifetime) / F(β)

F(b) = ∫ exp(-b a) (T - ρ - a) da counts the pairs that a period of length T can hold. These
excesses are matched to those of the scan's kernels by weighted least squares.
"""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.triggering.kernel_scan import Scan

_GRID = np.geomspace(1 / 30, 30, 61)
_WIDEST = 3.0  # times the clearest kernel. The fitted field takes up what is wider.


class HiddenCause(NamedTuple):
    """`size` is 2w, the distance at which the correlation is 0.14, like a field's range."""

    sigma: float = np.nan
    size: float = np.nan
    lifetime: float = np.nan


def hidden_cause(scan: Scan, top: int, duration: float) -> HiddenCause:
    """`top` is the clearest kernel. A lifetime beyond the `duration` is given as infinite."""
    best = scan.kernels[top]
    widths, rates, delays = np.array(
        [(each.width, each.rate, each.delay) for each in scan.kernels]
    ).T
    weights = (widths <= _WIDEST * best.width) / scan.excess_sds**2
    sizes = best.width * _GRID[:, None, None]
    lifetimes = _GRID[:, None] / best.rate
    in_space = sizes**2 / (sizes**2 + widths**2 * best.spatial)
    spans = np.maximum(duration - delays, 1e-3 * duration)
    in_time = _pairs_under(rates + 1 / lifetimes, spans) / _pairs_under(rates, spans)
    shapes = in_space * in_time * np.exp(-delays / lifetimes)
    overlaps = shapes @ (weights * scan.excesses)
    norms = shapes**2 @ weights + 1e-300
    size, lifetime = np.unravel_index((overlaps / np.sqrt(norms)).argmax(), norms.shape)
    height = max(overlaps[size, lifetime] / norms[size, lifetime], 0.0)
    time = float(lifetimes[lifetime, 0])
    return HiddenCause(
        float(np.sqrt(np.log1p(height))),
        2 * float(sizes[size, 0, 0]) if best.spatial else np.nan,
        time if time < duration else np.inf,
    )


def _pairs_under(rates: Floats, spans: Floats) -> Floats:
    """F."""
    return (rates * spans + np.expm1(-rates * spans)) / rates**2
