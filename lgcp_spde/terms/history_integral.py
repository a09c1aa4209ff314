"""The quadrature weights under a history: w_q = ∫ b_q exp(D).

b_q interpolates linearly between the Gauss points of a cell and of a step, so the weights carry
both the mass of exp(D) and where it lies. In space, exp(D) - 1 is summed on a lattice of fine
points about one kernel width apart, of which only those near an event are visited. In time, D at
a fine point is one decaying exponential between activations, and the integral has a closed form.
"""

import math

import numba
import numpy as np

from lgcp_spde.arrays import Floats, Integers
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.geometry.triangles import GAUSS, edge_lengths
from lgcp_spde.terms.hawkes import Kernel
from lgcp_spde.terms.neighbours import Sources, index_sources, kernel_sums, near_box, sort_in_place
from lgcp_spde.threads import in_parallel

_REACH = 5.25  # kernel widths; the mass beyond is 1e-6
_FADED = 1e-7
_SPACING = 2.4  # kernel widths; three points in each triangle of this side give one per width²
_BLOCK = 4
_LARGEST_D = 300.0
_LEAST_SHARE = 0.1
_RECIPROCALS = 1 / np.arange(1.0, 1000.0)
_G = np.array([1 / math.factorial(k + 1) for k in range(14)])
_E, _F = _G / np.arange(1, 15), _G / np.arange(1, 15) ** 2
# The Gauss points of a lattice rhombus: three in its lower triangle, then three in its upper.
_OFFSETS = np.vstack([GAUSS[:, 1:], 1 - GAUSS[:, 1:]])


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
        peaks = np.full(len(boxes), np.log1p(-kernel.jump))
    sides = edge_lengths(corners).max(axis=1) * np.sqrt(np.clip(peaks, 1, 50))
    return fineness * sides / _SPACING


def history_weights(
    rule: Quadrature, kernel: Kernel, places: Floats, times: Floats, lattice: Integers
) -> Floats:
    """The weights, then their four derivatives: shape (5, place, time)."""
    corners, boxes, sources = _layout(rule, kernel, places, times)
    out = np.empty((5, 3 * len(corners), len(rule.times)))
    cells = corners, boxes, rule.cells.areas, lattice
    shape = float(kernel.jump), float(kernel.beta)
    in_parallel(_integrate, len(corners), sources, *cells, rule.steps, *shape, out)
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
def series(z: float) -> tuple[float, float, float]:
    """g, e and f: the sums over k ≥ 1 of z^(k-1) / k! times 1, 1/k and 1/k²."""
    if abs(z) < 0.7:
        g = e = f = 0.0
        if abs(z) < 0.01:
            for k in range(5, -1, -1):
                g, e, f = g * z + _G[k], e * z + _E[k], f * z + _F[k]
        else:
            for k in range(13, -1, -1):
                g, e, f = g * z + _G[k], e * z + _E[k], f * z + _F[k]
        return g, e, f
    if z < -12:  # the sums cancel badly, and their asymptotic forms are good to 1e-10
        log, small = np.euler_gamma + np.log(-z), np.exp(z)
        e = log + small / (1 - z - 1 / (3 - z - 4 / (5 - z)))
        f = log * log / 2 + np.pi**2 / 12 - small / (z * z - 3 * z - 2 - 5 / z)
        return (small - 1) / z, -e / z, -f / z
    z = min(z, _LARGEST_D)
    g = e = f = term = 1.0
    for k in range(1, len(_RECIPROCALS)):
        term *= z * _RECIPROCALS[k]
        g, e, f = g + term, e + term * _RECIPROCALS[k], f + term * _RECIPROCALS[k] ** 2
        if abs(term) < 1e-15 * f:
            break
    return g, e, f


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def _follow(hits: Floats, count: int, steps: Floats, jump: float, beta: float, out: Floats) -> None:
    """Add to each step's ten of `out`, for one place: β ∫ (exp(D) - 1) dt and its derivatives,
    then the same five with a factor β (t - the step's start) inside the integral.

    `hits` has a row (activation time, u², v²) for each event in reach, in time order. While
    D = A exp(-a) and a runs from 0 to `age`, with d = exp(-age) and primes for values at A d,
    ∫ (exp(D) - 1) da = A (e - d e′) and ∫ a (exp(D) - 1) da = A (f - d f′ - age d e′).
    """
    total = by_beta = by_u = by_v = 0.0
    now, b = steps[0], 0
    for h in range(count + 1):
        until = hits[h, 0] if h < count else steps[-1]
        if now < until and total > _FADED:
            g, e, f = series(jump * total)
            while now < until and total > _FADED:
                while steps[b + 1] <= now:
                    b += 1
                end = min(until, steps[b + 1])
                age, past = beta * (end - now), beta * (now - steps[b])
                d, height = np.exp(-age), jump * total
                g_end, e_end, f_end = series(height * d)
                mass, slope, last = e - d * e_end, g - d * g_end, age * height * d * g_end
                moment = height * (past * mass + f - d * (f_end + age * e_end))
                tilt = past * slope + mass - age * d * g_end
                out[10 * b] += height * mass
                out[10 * b + 1] += slope * total
                out[10 * b + 2] += slope * jump * by_beta - height * mass + last
                out[10 * b + 3] += slope * jump * by_u
                out[10 * b + 4] += slope * jump * by_v
                out[10 * b + 5] += moment
                out[10 * b + 6] += tilt * total
                out[10 * b + 7] += tilt * jump * by_beta + (past + age) * last
                out[10 * b + 7] -= 2 * moment - past * height * mass
                out[10 * b + 8] += tilt * jump * by_u
                out[10 * b + 9] += tilt * jump * by_v
                by_beta = (by_beta - age * total) * d
                total, by_u, by_v = total * d, by_u * d, by_v * d
                g, e, f, now = g_end, e_end, f_end, end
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
    return sort_in_place(codes[:count])


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def _integrate(
    start: int,
    stop: int,
    sources: Sources,
    corners: Floats,
    boxes: Floats,
    areas: Floats,
    lattice: Integers,
    steps: Floats,
    jump: float,
    beta: float,
    out: Floats,
) -> None:
    total = len(sources.times)
    found, nearby, hits = np.empty(total, np.int64), np.empty((total, 3)), np.empty((total, 3))
    in_time, in_cell = np.zeros(10 * (len(steps) - 1)), np.zeros((3, 10 * (len(steps) - 1)))
    box = np.empty((7, 6))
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
                if sources.times[event] < steps[-1]:
                    nearby[count, 0] = sources.times[event]
                    nearby[count, 1] = sources.points[event, 0] - corner[0, 0]
                    nearby[count, 2] = sources.points[event, 1] - corner[0, 1]
                    count += 1
            first_i, first_j = divmod(block, (size - 1) // _BLOCK + 1)
            for i in range(first_i * _BLOCK, min((first_i + 1) * _BLOCK, size)):
                for j in range(first_j * _BLOCK, min((first_j + 1) * _BLOCK, size - i)):
                    for k in range(6 if i + j < size - 1 else 3):
                        a, b = (i + _OFFSETS[k, 0]) / size, (j + _OFFSETS[k, 1]) / size
                        reached = _in_reach(nearby, count, corner, a, b, hits)
                        if reached:
                            _follow(hits, reached, steps, jump, beta, in_time)
                            _share_out(in_time, a, b, in_cell)
        scale = areas[cell] / (3 * size**2 * beta)
        for step in range(len(steps) - 1):
            length = steps[step + 1] - steps[step]
            for point in range(3):
                sums = in_cell[point, 10 * step : 10 * step + 10]
                for k in range(5):
                    lean = np.sqrt(3) * (sums[5 + k] / (beta * length) - sums[k] / 2)
                    plain = areas[cell] * length / 6 if k == 0 else 0.0
                    box[k, 2 * point] = plain + scale * (sums[k] / 2 - lean)
                    box[k, 2 * point + 1] = plain + scale * (sums[k] / 2 + lean)
                    sums[k] = sums[5 + k] = 0.0
            _keep_positive(box)
            for k in range(5):
                for q in range(6):
                    out[k, 3 * cell + q // 2, 2 * step + q % 2] = box[k, q]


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
    """Move the values of the fine point at barycentric (1 - a - b, a, b) to the Gauss points."""
    first, second, third = 5 / 3 - 2 * (a + b), 2 * a - 1 / 3, 2 * b - 1 / 3
    for k in range(len(values)):
        value, values[k] = values[k], 0.0
        in_cell[0, k] += first * value
        in_cell[1, k] += second * value
        in_cell[2, k] += third * value


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _keep_positive(box: Floats) -> None:
    """Smoothly lift the small ones of a cell and step's six weights, keeping their sum.

    Mass near a corner gives negative weights, and the likelihood would then not be concave in
    the field. `box` holds the weights, their four derivatives, which follow by the chain
    rule, and two rows of scratch.
    """
    mass = least = box[0, 0]
    for q in range(1, 6):
        mass, least = mass + box[0, q], min(least, box[0, q])
    floor = _LEAST_SHARE * mass / 6
    if least >= floor > 0:
        return
    after = 0.0
    for q in range(6):
        # A sum that is not positive means inhibition so deep that only rounding error is left.
        ratio = box[0, q] / floor if floor > 0 else -1e300
        lifted = np.exp(min(ratio, 1.0) - 1)
        box[0, q] = box[0, q] if ratio >= 1 else floor * lifted
        box[5, q], box[6, q] = lifted, lifted * max(1 - ratio, 0.0) * _LEAST_SHARE / 6
        after += box[0, q]
    scale = mass / after if after > 0 else 0.0
    for k in range(1, 5):
        old = new = 0.0
        for q in range(6):
            old += box[k, q]
        for q in range(6):
            box[k, q] = box[5, q] * box[k, q] + box[6, q] * old
            new += box[k, q]
        for q in range(6):
            box[k, q] = scale * box[k, q] + box[0, q] * (old - scale * new) / max(after, 1e-300)
    for q in range(6):
        box[0, q] *= scale
