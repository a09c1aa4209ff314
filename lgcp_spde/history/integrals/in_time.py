"""The integral of exp(D) - 1 over time, at eight places at once.

Between activations D is one decaying exponential, so the integral has a closed form.
"""

import math

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.lanes import LANES, Lanes, decayed, filled, largest, load, store

#: In kernel widths. The mass beyond is 1e-6.
REACH = 5.25
_FADED = 1e-7
LARGEST_D = 300.0
_SERIES_LIMIT = 12.0
_TERMS = np.array([[1 / math.factorial(k) / k**p for p in range(3)] for k in range(1, 64)])
# The degree that gives 1e-11, for |z| up to each sixteenth.
_SIZES = (np.arange(1, 16 * _SERIES_LIMIT + 2)[:, None] / 16) ** np.arange(63) * _TERMS[:, 0]
_DEGREES = (_SIZES > 1e-11).sum(axis=1) - 1


@compiled(nogil=True, error_model="numpy", fastmath={"contract"})
def series(z: float) -> tuple[float, float, float]:
    """g, e and f: the sums over k ≥ 1 of z^(k-1) / k! times 1, 1/k and 1/k²."""
    if z < -_SERIES_LIMIT:  # the sums cancel badly, and their asymptotic forms are good to 1e-10
        log = np.euler_gamma + np.log(-z)
        small = np.exp(z)
        e = log + small / (1 - z - 1 / (3 - z - 4 / (5 - z)))
        f = log * log / 2 + np.pi**2 / 12 - small / (z * z - 3 * z - 2 - 5 / z)
        return (small - 1) / z, -e / z, -f / z
    z = min(z, LARGEST_D)
    g = e = f = term = 1.0
    for k in range(2, 1000):
        inverse = 1 / k
        term *= z * inverse
        g = g + term
        e = e + term * inverse
        f = f + term * inverse**2
        if abs(term) < 1e-15 * f:
            break
    return g, e, f


@compiled(inner=True)
def _series_by_lane(table: Floats) -> None:
    """Replace the z in rows 0 and 3 by its three series. Constant bounds would be unrolled, which
    is slow to compile."""
    for row in range(0, len(table), 3):
        for k in range(table.shape[1]):
            table[row, k], table[row + 1, k], table[row + 2, k] = series(table[row, k])


@compiled(nogil=True, inline="always")
def _add(out: Floats, step: int, row: int, value: Lanes) -> None:
    store(out, (step, row), load(out, (step, row)) + value)


@compiled(inner=True, fastmath={"contract"})
def _exponentials(
    events: Floats, near: Integers, places: Floats, start: float, beta: float
) -> tuple[Floats, Floats]:
    """Each `near` event's kernel at the places when it begins to count, and the decay since the one
    before it, in rows of `LANES`. These loops do not branch, so the processor overlaps them."""
    kernels = np.empty((len(near), LANES))
    fades = np.zeros((len(near) // LANES + 1, LANES))
    now = start
    for h, k in enumerate(near):
        du = load(places, 0) - events[k, 1]
        dv = load(places, 1) - events[k, 2]
        age = beta * max(start - events[k, 0], 0.0)
        store(kernels, h, decayed(age + (du * du + dv * dv) * 0.5))
        fades[h // LANES, h % LANES] = beta * max(events[k, 0] - now, 0.0)
        now = max(events[k, 0], now)
    for row in range(len(fades)):
        store(fades, row, decayed(load(fades, row)))
    return kernels, fades


@compiled(inner=True, error_model="numpy", fastmath={"contract"})
def integrate_in_time(
    events: Floats,
    places: Floats,
    steps: Floats,
    jump: float,
    beta: float,
    out: Floats,
    touched: Booleans,
) -> None:
    """Add to each step's ten rows of `out`: β ∫ (exp(D) - 1) dt and its four derivatives, then
    the same five with a factor β (t - the step's start) inside the integral.

    `events` has rows (activation time, u, v) in time order, and `places` the rows u and v. While
    D = A exp(-a) and a runs from 0 to `age`, with d = exp(-age) and primes for values at A d,
    ∫ (exp(D) - 1) da = A (e - d e′) and ∫ a (exp(D) - 1) da = A (f - d f′ - age d e′).
    """
    u = load(places, 0)
    v = load(places, 1)
    table = np.empty((6, LANES))
    near = np.empty(len(events) + 1, np.uint32)
    count = 0
    for k in range(len(events)):
        du = u - events[k, 1]
        dv = v - events[k, 2]
        near[count] = k
        count += (largest(REACH**2 - du * du - dv * dv) > 0) & (events[k, 0] < steps[-1])
    kernels, fades = _exponentials(events, near[:count], places, steps[0], beta)
    total = filled(0.0)
    by_beta = filled(0.0)
    by_u = filled(0.0)
    by_v = filled(0.0)
    now = steps[0]
    b = 0
    top = 0.0
    for h in range(count + 1):
        until = events[near[h], 0] if h < count else steps[-1]
        began = now
        while now < until and top > _FADED:
            while steps[b + 1] <= now:
                b += 1
            end = min(until, steps[b + 1])
            age = beta * (end - now)
            past = beta * (now - steps[b])
            whole = h < count and now == began and end == until
            d = fades[h // LANES, h % LANES] if whole else np.exp(-age)
            height = jump * total
            lower = height * d
            if abs(jump) * top < _SERIES_LIMIT:
                g = filled(0.0)
                e = filled(0.0)
                f = filled(0.0)
                g_end = filled(0.0)
                e_end = filled(0.0)
                f_end = filled(0.0)
                for k in range(_DEGREES[int(16 * abs(jump) * top)], -1, -1):
                    of_g = _TERMS[np.uint32(k), 0]
                    of_e = _TERMS[np.uint32(k), 1]
                    of_f = _TERMS[np.uint32(k), 2]
                    g = g * height + of_g
                    e = e * height + of_e
                    f = f * height + of_f
                    g_end = g_end * lower + of_g
                    e_end = e_end * lower + of_e
                    f_end = f_end * lower + of_f
            else:
                store(table, 0, height)
                store(table, 3, lower)
                _series_by_lane(table)
                g = load(table, 0)
                e = load(table, 1)
                f = load(table, 2)
                g_end = load(table, 3)
                e_end = load(table, 4)
                f_end = load(table, 5)
            mass = e - d * e_end
            slope = g - d * g_end
            last = age * lower * g_end
            moment = height * (past * mass + f - d * (f_end + age * e_end))
            tilt = past * slope + mass - age * d * g_end
            mass = height * mass
            _add(out, b, 0, mass)
            _add(out, b, 1, slope * total)
            _add(out, b, 2, slope * by_beta - mass + last)
            _add(out, b, 3, slope * by_u)
            _add(out, b, 4, slope * by_v)
            _add(out, b, 5, moment)
            _add(out, b, 6, tilt * total)
            _add(out, b, 7, tilt * by_beta + (past + age) * last - 2 * moment + past * mass)
            _add(out, b, 8, tilt * by_u)
            _add(out, b, 9, tilt * by_v)
            by_beta = (by_beta - age * height) * d
            total = total * d
            by_u = by_u * d
            by_v = by_v * d
            top = top * d
            now = end
            touched[b] = True
        if now < until:
            total = filled(0.0)
            by_beta = filled(0.0)
            by_u = filled(0.0)
            by_v = filled(0.0)
            now = until
        if h < count:
            age = beta * (now - until)  # above zero for events from before the window
            du = u - events[near[h], 1]
            dv = v - events[near[h], 2]
            added = load(kernels, h)
            total += added
            added *= jump
            by_beta -= added * age
            by_u += added * (du * du)
            by_v += added * (dv * dv)
            top = largest(total)
