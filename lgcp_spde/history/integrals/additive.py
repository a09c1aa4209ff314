"""The integral of an additive history: the events that each event is expected to trigger."""

from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import Any

import numba
import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde._util.complex_step import STEP
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.data.catalogue import Past
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.shapes import Decay
from lgcp_spde.history.sums.elementary import exp, log, vectorised
from lgcp_spde.history.sums.exponentials import integrals_by_step
from lgcp_spde.history.sums.neighbours import REACH

_RULES = [np.polynomial.legendre.leggauss(order) for order in (3, 7)]
_NODES, _WEIGHTS = (np.concatenate(part) for part in zip(*_RULES, strict=True))
_MOST_PAIRS = 300_000  # of events and steps, beyond which a power law is taken as exponentials
_RUN = 512  # nodes at a time


def triggered_total(kernel: Kernel, past: Past, window: Window) -> tuple[float, Floats]:
    """∫ G over a window, and its derivatives in `Kernel.working`.

    For each event it is jump × weight × ∫ decay over the time observed × ∫ spread in the outline.
    """
    gradient = _gradient(
        kernel, past, window.plain_outline, partial(_in_time, kernel, past, window)
    )
    return float(kernel.jump * gradient[0]), gradient


def expected_offspring(kernel: Kernel, past: Past, window: Window) -> Floats:
    """Each event's term of `triggered_total`, if all of its spread were inside the outline."""
    masses = kernel.jump * kernel.spread.area * kernel.weights(past)
    return masses * _in_time(kernel, past, window, kernel.decay)


def _in_time(kernel: Kernel, past: Past, window: Window, decay: Decay) -> Numbers:
    spans = window.spans_at(past[0]).T
    total = decay.integral(*kernel.ages(past[1], *spans))
    for gap in window.gaps:
        total -= decay.integral(*kernel.ages(past[1], *(np.clip(end, *spans) for end in gap)))
    return total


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
    within = shares_within(kernel, past, outline)
    shares = within * kernel.weights(past)[:, None]
    total, by_u, by_v, by_q = (by_rate.real @ shares).T
    derivatives = [by_rate.imag @ shares[:, 0] / STEP]
    derivatives += [(total + by_width) * kernel.spatial for by_width in (by_u, by_v)]
    derivatives += [moved.imag @ shares[:, 0] / STEP for moved in by_shapes]
    if q := kernel.spread.power:
        derivatives.append(by_q - total / (q - 1))
    if kernel.gamma is not None:
        derivatives.append(by_rate.real * kernel.centred(past) @ shares[:, 0])
    if kernel.widening is not None:
        derivatives.append(by_rate.real * kernel.centred(past) @ (shares[:, 1] + shares[:, 2]))
    for number in range(len(kernel.jumps)):
        derivatives.append(by_rate.real * (past[2] == number) @ within[:, 0])
    return kernel.spread.area * np.array([total, *kernel.jump * np.array(derivatives)])


def triggered_by_step(kernel: Kernel, past: Past, outline: Any, steps: Floats) -> Floats:
    """The integral of the history over an outline, or in time only over all of `past`'s
    sequences, between each two `steps`."""
    masses = kernel.spread.area * kernel.weights(past) * shares_within(kernel, past, outline)[:, 0]
    some = masses > 1e-10 * masses.max(initial=0)
    if kernel.decay.power and some.sum() * len(steps) > _MOST_PAIRS:
        onsets = past[1][some] + kernel.recovery
        return kernel.jump * integrals_by_step(kernel.decay, onsets, masses[some], steps)
    found = np.zeros(len(steps) - 1)
    for rows in np.array_split(np.flatnonzero(some), some.sum() * len(steps) // 1_000_000 + 1):
        ages = kernel.ages(past[1][rows, None], steps[:-1], steps[1:])
        found += masses[rows] @ kernel.decay.integral(*ages)
    return kernel.jump * found


def shares_within(kernel: Kernel, past: Past, outline: Any) -> Floats:
    """The share of φ around each event that is inside the outline, and its derivatives in the
    logs of the two widths and in q.

    >>> from lgcp_spde.history import decays, spreads
    >>> kernel = Kernel(1.0, decays.Exponential(1.0), spreads.Gaussian(0.1, 0.0), 0.0)
    >>> corner = np.zeros((1, 2)), np.zeros(1)
    >>> round(float(shares_within(kernel, corner, shapely.box(0, 0, 1, 1))[0, 0]), 9)
    0.25
    """
    places = past[0]
    out = np.zeros((len(places), 4))
    if outline is None or not len(places):
        return out + [1, 0, 0, 0]
    # Whitening is a reflection, so clockwise rings come out anticlockwise.
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(outline, exterior_cw=True)))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    corners, points = (kernel.whiten(part - corners[0]) for part in (corners, places))
    sides = np.diff(corners, axis=0)
    lengths = np.hypot(*sides.T)
    real = (ring[:-1] == ring[1:]) & (lengths > 0)
    edges = np.array([*corners[:-1][real].T, *(sides[real].T / lengths[real]), lengths[real]])
    points = np.column_stack([points, 1 / kernel.scales(past)])
    in_parallel(_shares, len(places), points, edges, kernel.spread.power, out)
    return out / (2 * np.pi)


@vectorised
def _shares(start: int, stop: int, points: Floats, edges: Floats, q: float, out: Floats) -> None:
    """The share is ∮ F(r) dθ / 2π, where F is the share within a radius r.

    Along an edge at distance h, the position is taken as √(1 + h²) sinh w, in which the integrand
    is smooth at every scale. A point's third column shrinks the outline, for a wider event.
    `edges` has rows of their first corners, their directions and their lengths.
    """
    us, vs, dus, dvs, lengths = edges[0], edges[1], edges[2], edges[3], edges[4]
    count = len(us)
    hs = np.empty(count)
    firsts = np.empty(count)
    lows = np.empty(count)
    highs = np.empty(count)
    nodes = np.empty((5, _RUN + len(_NODES)))
    for k in range(start, stop):
        u = points[k, 0]
        v = points[k, 1]
        shrink = points[k, 2]
        for e in range(count):
            hs[e] = ((us[e] - u) * dvs[e] - (vs[e] - v) * dus[e]) * shrink
            firsts[e] = ((us[e] - u) * dus[e] + (vs[e] - v) * dvs[e]) * shrink
        for e in range(count if q else 0):
            scale = np.sqrt(1 + hs[e] * hs[e])
            lows[e] = _arcsinh(firsts[e] / scale)
            highs[e] = _arcsinh((firsts[e] + lengths[e] * shrink) / scale)
        held = 0
        tangent = 0.0  # of the angle of some far edges, which take one arctangent between them
        for e in range(count):
            h = hs[e]
            first = firsts[e]
            length = lengths[e] * shrink
            if not q and h * h + max(first, -first - length, 0.0) ** 2 > REACH**2:
                across = h * length
                along = h * h + first * (first + length)
                if 2 * abs(across) < along and abs(tangent) < 0.5:
                    tangent = (tangent * along + across) / (along - tangent * across)
                else:
                    out[k, 0] += np.arctan(tangent) + np.arctan2(across, along)
                    tangent = 0.0
                continue
            if not q:
                lows[e] = _arcsinh(first / np.sqrt(1 + h * h))
                highs[e] = _arcsinh((first + length) / np.sqrt(1 + h * h))
            panels = int(min(highs[e] - lows[e], 200.0) / 0.7) + 1
            half = (highs[e] - lows[e]) / (2 * panels)
            for panel in range(panels):
                for node in range(3) if half < 0.04 else range(3, 10):
                    nodes[0, held] = lows[e] + half * (2 * panel + 1 + _NODES[node])
                    nodes[1, held] = _WEIGHTS[node] * half
                    nodes[2, held] = h
                    nodes[3, held] = dus[e]
                    nodes[4, held] = dvs[e]
                    held += 1
                if held >= _RUN:
                    _add_nodes(nodes, held, q, out[k])
                    held = 0
        _add_nodes(nodes, held, q, out[k])
        out[k, 0] += np.arctan(tangent)


@numba.njit(inline="always")
def _arcsinh(x: float) -> float:
    return np.copysign(log(abs(x) + np.sqrt(1 + x * x)), x)


@vectorised
def _add_nodes(nodes: Floats, count: int, q: float, out: Floats) -> None:
    """F is 1 - exp(-r²/2) if q is 0, and otherwise 1 - (1 + r²)^(1 - q). A change of width acts
    as a flow across the edges."""
    ws, weights, hs, dus, dvs = nodes[0], nodes[1], nodes[2], nodes[3], nodes[4]
    share = by_u = by_v = by_q = 0.0
    for j in range(count):
        h = hs[j]
        scale = np.sqrt(1 + h * h)
        grown = exp(ws[j])
        along = scale * (grown - 1 / grown) / 2
        step = weights[j] * scale * (grown + 1 / grown) / 2
        square = h * h + along * along + 1e-300
        clock = log(1 + square) if square > 1e-6 else square * (1 - square / 2)
        fall = (q - 1) * clock if q else square / 2
        beyond = exp(-fall)
        within = 1 - beyond if fall > 1e-4 else fall * (1 - fall / 2 + fall * fall / 6)
        density = beyond * (2 * (q - 1) / (1 + square) if q else 1.0)
        share += step * h * (within / square)
        by_u -= step * density * (h * dvs[j] + along * dus[j]) * dvs[j]
        by_v += step * density * (along * dvs[j] - h * dus[j]) * dus[j]
        by_q += step * h * beyond * (clock / square)
    for column, value in enumerate((share, by_u, by_v, by_q)):
        out[column] += value
