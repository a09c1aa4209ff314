"""The integral of an additive history: the events that each event is expected to trigger."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.complex_step import STEP
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.data.catalogue import Past
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.shapes import Decay
from lgcp_spde.history.sums.neighbours import REACH

_RULES = [np.polynomial.legendre.leggauss(order) for order in (3, 7)]
_NODES, _WEIGHTS = (np.concatenate(part) for part in zip(*_RULES, strict=True))


def triggered_total(kernel: Kernel, past: Past, window: Window) -> tuple[float, Floats]:
    """∫ G over a window, and its derivatives in `Kernel.working`.

    For each event it is jump × weight × ∫ decay over the time observed × ∫ spread in the outline.
    """
    spans = window.spans_at(past[0]).T
    times = past[1]

    def in_time(decay: Decay) -> Numbers:
        total = decay.integral(*kernel.ages(times, *spans))
        for gap in window.gaps:
            total -= decay.integral(*kernel.ages(times, *(np.clip(end, *spans) for end in gap)))
        return total

    gradient = _gradient(kernel, past, window.outline, in_time)
    return float(kernel.jump * gradient[0]), gradient


def gradient_by_step(kernel: Kernel, past: Past, outline: Any, steps: Floats) -> Floats:
    """The derivatives of `triggered_by_step`, as (derivative, step)."""
    found = np.zeros((len(kernel.working), len(steps) - 1))
    for rows in np.array_split(np.arange(len(past[1])), len(past[1]) * len(steps) // 500_000 + 1):
        young, old = kernel.ages(past[1][rows], steps[:-1, None], steps[1:, None])
        in_time = methodcaller("integral", young, old)
        found += _gradient(kernel, tuple(part[rows] for part in past), outline, in_time)
    return found


def _gradient(
    kernel: Kernel, past: Past, outline: Any, in_time: Callable[[Decay], Numbers]
) -> Floats:
    """The derivatives of ∫ G in `Kernel.working`. The first is ∫ G / jump.

    `in_time(decay)` is the integral of a decay, with the events on its last axis.
    """
    by_rate, *by_shapes = map(in_time, kernel.decay.perturbed())
    within = shares_within(kernel, past[0], outline)
    shares = within * kernel.weights(past)[:, None]
    total, by_u, by_v, by_q = (by_rate.real @ shares).T
    derivatives = [by_rate.imag @ shares[:, 0] / STEP]
    derivatives += [(total + by_width) * kernel.spatial for by_width in (by_u, by_v)]
    derivatives += [moved.imag @ shares[:, 0] / STEP for moved in by_shapes]
    if q := kernel.spread.power:
        derivatives.append(by_q - total / (q - 1))
    if kernel.gamma is not None:
        derivatives.append(by_rate.real * (past[2] - kernel.centre) @ shares[:, 0])
    for number in range(len(kernel.jumps)):
        derivatives.append(by_rate.real * (past[2] == number) @ within[:, 0])
    return kernel.spread.area * np.array([total, *kernel.jump * np.array(derivatives)])


def triggered_by_step(kernel: Kernel, past: Past, outline: Any, steps: Floats) -> Floats:
    """The integral of the history over an outline, or in time only over all of `past`'s
    sequences, between each two `steps`."""
    masses = (
        kernel.spread.area * kernel.weights(past) * shares_within(kernel, past[0], outline)[:, 0]
    )
    some = masses > 1e-10 * masses.max(initial=0)
    found = np.zeros(len(steps) - 1)
    for rows in np.array_split(np.flatnonzero(some), some.sum() * len(steps) // 1_000_000 + 1):
        ages = kernel.ages(past[1][rows, None], steps[:-1], steps[1:])
        found += masses[rows] @ kernel.decay.integral(*ages)
    return kernel.jump * found


def shares_within(kernel: Kernel, places: Floats, outline: Any) -> Floats:
    """The share of φ around each place that is inside the outline, and its derivatives in the
    logs of the two widths and in q.

    >>> from lgcp_spde.history import decays, spreads
    >>> kernel = Kernel(1.0, decays.Exponential(1.0), spreads.Gaussian(0.1, 0.0), 0.0)
    >>> corner = np.zeros((1, 2))
    >>> round(float(shares_within(kernel, corner, shapely.box(0, 0, 1, 1))[0, 0]), 9)
    0.25
    """
    out = np.zeros((len(places), 4))
    if outline is None or not len(places):
        return out + [1, 0, 0, 0]
    # Whitening is a reflection, so clockwise rings come out anticlockwise.
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(outline, exterior_cw=True)))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    corners, points = (kernel.whiten(part - corners[0]) for part in (corners, places))
    edges = np.hstack([corners[:-1], corners[1:]])[ring[:-1] == ring[1:]]
    edges = edges[(edges[:, :2] != edges[:, 2:]).any(axis=1)]
    in_parallel(_shares, len(places), np.array(points, order="C"), edges, kernel.spread.power, out)
    return out / (2 * np.pi)


@compiled(nogil=True, error_model="numpy")
def _shares(start: int, stop: int, points: Floats, edges: Floats, q: float, out: Floats) -> None:
    """The share is ∮ F(r) dθ / 2π, where F is the share within a radius r.

    F is 1 - exp(-r²/2) if q is 0, and otherwise 1 - (1 + r²)^(1 - q).

    Along an edge at distance h, the position is taken as √(1 + h²) sinh w, in which the integrand
    is smooth at every scale. A change of width acts as a flow across the edges.
    """
    for k in range(start, stop):
        for edge in edges:
            du = edge[2] - edge[0]
            dv = edge[3] - edge[1]
            length = np.sqrt(du * du + dv * dv)
            u0 = edge[0] - points[k, 0]
            v0 = edge[1] - points[k, 1]
            du = du / length
            dv = dv / length
            h = u0 * dv - v0 * du
            first = u0 * du + v0 * dv
            if not q and h * h + max(first, -first - length, 0.0) ** 2 > REACH**2:
                out[k, 0] += np.arctan2(h * length, h * h + first * (first + length))
                continue
            scale = np.sqrt(1 + h * h)
            low = np.arcsinh(first / scale)
            high = np.arcsinh((first + length) / scale)
            panels = int(min(high - low, 200.0) / 0.7) + 1
            half = (high - low) / (2 * panels)
            for panel in range(panels):
                for node in range(3) if half < 0.04 else range(3, 10):
                    grown = np.exp(low + half * (2 * panel + 1 + _NODES[node]))
                    along = scale * (grown - 1 / grown) / 2
                    step = _WEIGHTS[node] * half * scale * (grown + 1 / grown) / 2
                    square = h * h + along * along + 1e-300
                    log = np.log1p(square) if q else square / 2
                    within = -np.expm1((1 - q) * log if q else -log)
                    density = (1 - within) * (2 * (q - 1) / (1 + square) if q else 1.0)
                    out[k, 0] += step * h * (within / square)
                    out[k, 1] -= step * density * (h * dv + along * du) * dv
                    out[k, 2] += step * density * (along * dv - h * du) * du
                    out[k, 3] += step * h * (1 - within) * (log / square)
