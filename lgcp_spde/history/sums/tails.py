"""Sums over past events for kernels with power-law tails or marks, or in time only.

A power law has no cut-off, so its sums run over every pair, in a loop that the compiler turns
into vector instructions. The C library's log and exp would prevent that, so it has its own.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import extending, types

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.data.catalogue import Past
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.neighbours import DEPTH, REACH, pair_keys, shifted_keys

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument
_compile = compiled(
    nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz", "arcp"}
)
_LOG_TERMS = tuple(2 / k for k in range(11, 0, -2))
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(9, -1, -1))
_ONE = 0x3FF0000000000000  # as bits
_ROOT_HALF = 0x3FE6A09E667F3BCD  # as bits
Shape = tuple[float, float, float, float]


def _reinterpret(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(source), generate

    return cast


_bits = _reinterpret(types.float64, types.int64)
_float = _reinterpret(types.int64, types.float64)


@numba.njit(inline="always")
def _log(x: float) -> float:
    """For x ≥ 1, to 2e-11."""
    power = np.int64(np.uint64(_bits(x) - _ROOT_HALF) >> np.uint64(52))
    fraction = _float(_bits(x) - (power << 52))
    s = (fraction - 1) / (fraction + 1)
    total = 0.0
    for term in _LOG_TERMS:
        total = total * (s * s) + term
    return s * total + float(np.int32(power)) * math.log(2)


@numba.njit(inline="always")
def _exp(x: float) -> float:
    """To 1e-11, with x held within ±600."""
    x = min(max(x, -600.0), 600.0)
    power = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - power * math.log(2)
    total = 0.0
    for term in _EXP_TERMS:
        total = total * rest + term
    return total * _float(_ONE + (np.int64(np.int32(power)) << 52))


def _shape(kernel: Kernel) -> Shape:
    """beta, p, q and gamma. A p or q of 0 means no power law."""
    p = kernel.decay.power or 0.0
    q = kernel.spread.power or 0.0
    return float(kernel.decay.rate), p, q, float(kernel.gamma or 0)


def tail_sums(kernel: Kernel, past: Past, places: Floats, times: Floats) -> Floats:
    """The kernel's sum over `past` without its jump, and the derivatives in its shape."""
    sources, points = (
        kernel.whiten(part - past[0][0]) * kernel.spatial for part in (past[0], places)
    )
    if not kernel.spatial:
        keys: Integers = past[0][:, 0].astype(np.int64)
        own: Integers = places[:, 0].astype(np.int64)
    else:
        keys, own = (
            pair_keys(part * (0 if kernel.spread.power else 1 / REACH))
            for part in (sources, points)
        )
    order = np.argsort(keys, kind="stable")
    bins, own = np.unique(own, return_inverse=True)
    keys = keys[order]
    wanted = shifted_keys(bins, int(kernel.spatial and not kernel.spread.power))
    runs = np.stack([np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, "right")], -1)
    marks = np.zeros(len(keys)) if kernel.gamma is None else past[2] - kernel.centre
    columns = np.array([*sources.T, past[1], marks]).take(order, axis=1)
    targets = np.column_stack([points, times - kernel.recovery])
    out = np.zeros((len(times), 7))
    if kernel.spatial or kernel.decay.power:
        in_parallel(_sums, len(times), runs, own, columns, targets, _shape(kernel), out)
    else:
        _running_sums(keys, runs, own, columns, targets, _shape(kernel), out)
    optional = [bool(kernel.decay.power), bool(kernel.spread.power), kernel.gamma is not None]
    return out[:, np.flatnonzero([True] * 4 + optional)]


@_compile
def _sums(
    start: int,
    stop: int,
    runs: Integers,
    own: Integers,
    columns: Floats,
    targets: Floats,
    shape: Shape,
    out: Floats,
) -> None:
    """Target k takes the events in `runs[own[k]]`, each of which is a span in time order."""
    scratch = np.empty((5, 512))
    for k in range(start, stop):
        for run in range(runs.shape[1]):
            first = runs[own[k], run, 0]
            before = targets[k, 2]
            times = columns[2, first : runs[own[k], run, 1]]
            low = 0 if shape[1] else np.searchsorted(times, before - DEPTH / shape[0])
            high = np.searchsorted(times, before)
            for j in range(first + low, first + high, 512):
                _add(columns, j, min(j + 512, first + high), targets[k], shape, scratch, out[k])


@_compile
def _add(
    columns: Floats,
    low: int,
    high: int,
    target: Floats,
    shape: Shape,
    scratch: Floats,
    out: Floats,
) -> None:
    beta, p, q, gamma = shape
    count = high - low
    us = columns[0, low:high]
    vs = columns[1, low:high]
    times = columns[2, low:high]
    marks = columns[3, low:high]
    u = target[0]
    v = target[1]
    before = target[2]
    clocks = scratch[0]
    aged = scratch[1]
    reaches = scratch[2]
    pulls = scratch[3]
    ks = scratch[4]
    if p:
        for j in range(count):
            age = beta * (before - times[j])
            clocks[j] = _log(1 + age)
            aged[j] = p * age / (1 + age)
    else:
        for j in range(count):
            clocks[j] = aged[j] = beta * (before - times[j])
    if q:
        for j in range(count):
            square = 1 + (u - us[j]) ** 2 + (v - vs[j]) ** 2
            reaches[j] = _log(square)
            pulls[j] = 2 * q / square
    else:
        for j in range(count):
            reaches[j] = ((u - us[j]) ** 2 + (v - vs[j]) ** 2) / 2
            pulls[j] = 1.0
    p = p if p else 1.0
    q = q if q else 1.0
    for j in range(count):
        ks[j] = _exp(gamma * marks[j] - p * clocks[j] - q * reaches[j])
    total = by_beta = by_u = by_v = by_p = by_q = by_gamma = 0.0
    for j in range(count):
        total += ks[j]
        by_beta -= ks[j] * aged[j]
        by_u += ks[j] * pulls[j] * (u - us[j]) ** 2
        by_v += ks[j] * pulls[j] * (v - vs[j]) ** 2
        by_p -= ks[j] * clocks[j]
        by_q -= ks[j] * reaches[j]
        by_gamma += ks[j] * marks[j]
    for column, value in enumerate((total, by_beta, by_u, by_v, by_p, by_q, by_gamma)):
        out[column] += value


@_compile
def _running_sums(
    keys: Integers,
    runs: Integers,
    own: Integers,
    columns: Floats,
    targets: Floats,
    shape: Shape,
    out: Floats,
) -> None:
    """An exponential decay in time only: each event carries the sums of those before it."""
    beta = shape[0]
    gamma = shape[3]
    times = columns[2]
    marks = columns[3]
    total = np.exp(np.minimum(gamma * marks, 300))
    aged = np.zeros(len(keys))
    marked = total * marks
    for j in range(1, len(keys)):
        if keys[j] == keys[j - 1]:
            age = beta * (times[j] - times[j - 1])
            aged[j] = np.exp(-age) * (aged[j - 1] + age * total[j - 1])
            total[j] += np.exp(-age) * total[j - 1]
            marked[j] += np.exp(-age) * marked[j - 1]
    for k in range(len(targets)):
        first = runs[own[k], 0, 0]
        last = runs[own[k], 0, 1]
        j = first + np.searchsorted(times[first:last], targets[k, 2]) - 1
        if j >= first:
            age = beta * (targets[k, 2] - times[j])
            out[k, 0] = np.exp(-age) * total[j]
            out[k, 6] = np.exp(-age) * marked[j]
            out[k, 1] = -np.exp(-age) * (aged[j] + age * total[j])


def tail_survivors(kernel: Kernel, events: Past, limits: Floats) -> Any:
    """Going in time order, the events whose sum over earlier survivors is under their limit."""
    marks = np.zeros(len(limits)) if kernel.gamma is None else events[2] - kernel.centre
    points = kernel.whiten(events[0] - events[0][:1]) * kernel.spatial
    groups = events[0][:, 0] * (not kernel.spatial)
    order = np.argsort(groups, kind="stable")
    kept = np.empty(len(limits), bool)
    shape = _shape(kernel)
    columns = np.array([*points.T, events[1], marks]).take(order, axis=1)
    kept[order] = _survivors(columns, groups[order], limits[order], float(kernel.recovery), shape)
    return kept


@_compile
def _survivors(
    columns: Floats,
    groups: Floats,
    limits: Floats,
    recovery: float,
    shape: Shape,
) -> Any:
    """The survivors of the group in hand are moved to the front of `columns`."""
    kept = np.zeros(len(limits), np.bool_)
    scratch = np.empty((5, 512))
    count = 0
    for k in range(len(limits)):
        count = count if k and groups[k] == groups[k - 1] else 0
        target = columns[:3, k].copy()
        out = np.zeros(7)
        target[2] -= recovery
        times = columns[2, :count]
        low = 0 if shape[1] else np.searchsorted(times, target[2] - DEPTH / shape[0])
        high = np.searchsorted(times, target[2])
        for j in range(low, high, 512):
            _add(columns, j, min(j + 512, high), target, shape, scratch, out)
        if out[0] < limits[k]:
            kept[k] = True
            for row in range(4):
                columns[row, count] = columns[row, k]
            count += 1
    return kept
