"""The history's share of the quadrature weights: ∫ b_q (exp(D) - 1) for each point q.

In space, each cell carries a lattice of fine points, about one kernel width apart, of which only
those near an event are visited. In time, D at a fine point is one decaying exponential between
activations, and the integral has a closed form.
"""

import math

import numba
import numpy as np

from lgcp_spde.arrays import Floats, Integers
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.geometry.triangles import edge_lengths
from lgcp_spde.terms.hawkes import Kernel
from lgcp_spde.terms.neighbours import Sources, index_sources, kernel_sums, near_box
from lgcp_spde.threads import in_parallel

_REACH = 5.25  # kernel widths; the mass beyond is 1e-6
_FADED = 1e-7
_SPACING = 1.5  # kernel widths; two points in each rhombus of this side give one per width²
_BLOCK = 8
_LARGEST_D = 300.0
_RECIPROCALS = 1 / np.arange(1.0, 1000.0)
_G = np.array([1 / math.factorial(k + 1) for k in range(16)])
_E = _G / np.arange(1, 17)


def _layout(
    rule: Quadrature, kernel: Kernel, places: Floats, times: Floats
) -> tuple[Floats, Floats, Sources]:
    """The whitened cells, their bounding boxes, and the events by the time they start to act."""
    origin = rule.cells.corners[0, 0]
    corners = np.array(kernel.whiten(rule.cells.corners - origin), order="C")
    boxes = np.column_stack([corners.min(axis=1), corners.max(axis=1)])
    width = max(_REACH, float(np.mean(boxes[:, 2] - boxes[:, 0])))
    sources = index_sources(kernel.whiten(places - origin), times + kernel.recovery, width)
    return corners, boxes, sources


def lattice_sizes(
    rule: Quadrature, kernel: Kernel, places: Floats, times: Floats, fineness: int
) -> Floats:
    """How many parts each cell's sides should be cut into, before rounding up.

    A peak of height D in the log-intensity is narrower than the kernel by √D.
    """
    corners, boxes, sources = _layout(rule, kernel, places, times)
    if kernel.jump > 0:
        heights = 1 + kernel_sums(kernel, places, times, places, times + kernel.recovery)[:, 0]
        peaks = np.zeros(len(boxes))
        in_parallel(_peaks, len(boxes), sources, boxes, kernel.jump * heights, peaks)
    else:
        peaks = np.full(len(boxes), 2 * np.log1p(-kernel.jump))
    sides = edge_lengths(corners).max(axis=1) * np.sqrt(np.clip(peaks, 1, 50))
    sides *= fineness
    return np.maximum(sides / _SPACING, np.minimum(4 * sides, 2))


def weight_changes(
    rule: Quadrature, kernel: Kernel, places: Floats, times: Floats, lattice: Integers
) -> Floats:
    """What the history adds to each weight, then the four derivatives: shape (5, place, time)."""
    corners, boxes, sources = _layout(rule, kernel, places, times)
    out = np.zeros((5, 3 * len(corners), len(rule.times)))
    cells = corners, boxes, rule.cells.areas, lattice
    shape = float(kernel.jump), float(kernel.beta)
    in_parallel(_integrate, len(corners), sources, *cells, rule.bins, *shape, out)
    return out


@numba.njit(cache=True, nogil=True)
def _peaks(
    start: int, stop: int, sources: Sources, boxes: Floats, heights: Floats, out: Floats
) -> None:
    found = np.empty(len(heights), np.int64)
    for cell in range(start, stop):
        for k in range(near_box(sources, boxes[cell], 2.0, found)):
            out[cell] = max(out[cell], heights[found[k]])


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def ratios(z: float) -> tuple[float, float]:
    """g = (exp(z) - 1) / z, and e, the mean of g between 0 and z."""
    if abs(z) < 0.7:
        g = e = 0.0
        if abs(z) < 0.01:
            for k in range(5, -1, -1):
                g, e = g * z + _G[k], e * z + _E[k]
        else:
            for k in range(13, -1, -1):
                g, e = g * z + _G[k], e * z + _E[k]
        return g, e
    if z < -8:  # through the continued fraction for the exponential integral E₁
        tail = 0.0
        for k in range(12, 0, -1):
            tail = k * k / (2 * k + 1 - z - tail)
        return np.expm1(z) / z, -(np.euler_gamma + np.log(-z) + np.exp(z) / (1 - z - tail)) / z
    z = min(z, _LARGEST_D)
    g = e = term = 1.0
    for k in range(1, len(_RECIPROCALS)):
        term *= z * _RECIPROCALS[k]
        g, e = g + term, e + term * _RECIPROCALS[k]
        if abs(term) < 1e-15 * g:
            break
    return g, e


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def _follow(hits: Floats, count: int, bins: Floats, jump: float, beta: float, out: Floats) -> None:
    """Add β ∫ (exp(D) - 1) dt and its derivatives at one place to each bin of `out`.

    `hits` has a row (activation time, u², v²) for each event in reach, in time order. With
    D = A exp(-βt) and d = exp(-βΔ), the integral over Δ is A (e(A) - d e(Ad)) / β.
    """
    total = by_beta = by_u = by_v = 0.0
    now, b = bins[0], 0
    for h in range(count + 1):
        until = hits[h, 0] if h < count else bins[-1]
        if now < until and total > _FADED:
            g, e = ratios(jump * total)
            while now < until and total > _FADED:
                while bins[b + 1] <= now:
                    b += 1
                end = min(until, bins[b + 1])
                age = beta * (end - now)
                d, height = np.exp(-age), jump * total
                g_end, e_end = ratios(height * d)
                value, slope = height * (e - d * e_end), g - d * g_end
                out[b, 0] += value
                out[b, 1] += slope * total
                out[b, 2] += slope * jump * by_beta - value + age * height * d * g_end
                out[b, 3] += slope * jump * by_u
                out[b, 4] += slope * jump * by_v
                by_beta = (by_beta - age * total) * d
                total, by_u, by_v, g, e, now = total * d, by_u * d, by_v * d, g_end, e_end, end
        if now < until:
            total = by_beta = by_u = by_v = 0.0
            now = until
        if h < count:
            age = beta * (now - until)  # above zero for events from before the window
            k = np.exp(-age - (hits[h, 1] + hits[h, 2]) / 2)
            total += k
            by_beta -= k * age
            by_u += k * hits[h, 1]
            by_v += k * hits[h, 2]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _blocks(sources: Sources, events: Integers, corners: Floats, size: int) -> Integers:
    """Sorted codes, block * events + event, for each block of the lattice that an event reaches."""
    side, total = (size - 1) // _BLOCK + 1, len(sources.times)
    au, av = corners[1, 0] - corners[0, 0], corners[1, 1] - corners[0, 1]
    bu, bv = corners[2, 0] - corners[0, 0], corners[2, 1] - corners[0, 1]
    scale = size / _BLOCK / (au * bv - av * bu)
    span_i, span_j = _REACH * abs(scale) * np.hypot(bu, bv), _REACH * abs(scale) * np.hypot(au, av)
    most = int(min(2 * span_i + 2, side)) * int(min(2 * span_j + 2, side))
    codes, count = np.empty(most * len(events), np.int64), 0
    for event in events:
        du, dv = sources.points[event, 0] - corners[0, 0], sources.points[event, 1] - corners[0, 1]
        at_i, at_j = (du * bv - dv * bu) * scale, (dv * au - du * av) * scale
        for i in range(int(max(at_i - span_i, 0)), int(min(at_i + span_i + 1, side))):
            for j in range(int(max(at_j - span_j, 0)), int(min(at_j + span_j + 1, side - i))):
                codes[count] = (i * side + j) * total + event
                count += 1
    return np.sort(codes[:count])


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def _integrate(
    start: int,
    stop: int,
    sources: Sources,
    corners: Floats,
    boxes: Floats,
    areas: Floats,
    lattice: Integers,
    bins: Floats,
    jump: float,
    beta: float,
    out: Floats,
) -> None:
    total = len(sources.times)
    found, nearby, hits = np.empty(total, np.int64), np.empty((total, 3)), np.empty((total, 3))
    in_time, in_cell = np.zeros((len(bins) - 1, 5)), np.zeros((3, 5 * (len(bins) - 1)))
    flat = in_time.reshape(-1)
    for cell in range(start, stop):
        size, corner = lattice[cell], corners[cell]
        codes = _blocks(
            sources, found[: near_box(sources, boxes[cell], _REACH, found)], corner, size
        )
        slot = 0
        while slot < len(codes):
            block, count = codes[slot] // total, 0
            while slot < len(codes) and codes[slot] < (block + 1) * total:
                event = codes[slot] - block * total
                slot += 1
                if sources.times[event] < bins[-1]:
                    nearby[count, 0] = sources.times[event]
                    nearby[count, 1] = sources.points[event, 0] - corner[0, 0]
                    nearby[count, 2] = sources.points[event, 1] - corner[0, 1]
                    count += 1
            first_i, first_j = divmod(block, (size - 1) // _BLOCK + 1)
            for i in range(first_i * _BLOCK, min((first_i + 1) * _BLOCK, size)):
                # Along a row, the small triangles point up and down by turns.
                for j in range(first_j * 2 * _BLOCK, (first_j + 1) * 2 * _BLOCK):
                    if j > 2 * (size - i - 1):
                        break
                    a, b = (i + (1 + j % 2) / 3) / size, (j // 2 + (1 + j % 2) / 3) / size
                    reached = _in_reach(nearby, count, corner, a, b, hits)
                    if reached:
                        _follow(hits, reached, bins, jump, beta, in_time)
                        _share_out(flat, a, b, in_cell)
        if len(codes):
            weight = areas[cell] / size**2 / beta
            for point in range(3):
                for k in range(len(flat)):
                    out[k % 5, 3 * cell + point, k // 5] = weight * in_cell[point, k]
                    in_cell[point, k] = 0.0


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _in_reach(nearby: Floats, count: int, corner: Floats, a: float, b: float, hits: Floats) -> int:
    u = a * (corner[1, 0] - corner[0, 0]) + b * (corner[2, 0] - corner[0, 0])
    v = a * (corner[1, 1] - corner[0, 1]) + b * (corner[2, 1] - corner[0, 1])
    reached = 0
    for k in range(count):
        uu, vv = (u - nearby[k, 1]) ** 2, (v - nearby[k, 2]) ** 2
        hits[reached, 0], hits[reached, 1], hits[reached, 2] = nearby[k, 0], uu, vv
        reached += uu + vv < _REACH**2
    return reached


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def _share_out(values: Floats, a: float, b: float, in_cell: Floats) -> None:
    """Move a fine point's values to the cell's Gauss points.

    The shares interpolate linearly between the Gauss points, and are cut off at zero outside
    them so that the weights stay positive. By symmetry each integrates to a third of the cell.
    """
    first, second, third = max(5 / 6 - a - b, 0.0), max(a - 1 / 6, 0.0), max(b - 1 / 6, 0.0)
    scale = 1 / (first + second + third)
    for k in range(len(values)):
        value, values[k] = values[k] * scale, 0.0
        in_cell[0, k] += first * value
        in_cell[1, k] += second * value
        in_cell[2, k] += third * value
