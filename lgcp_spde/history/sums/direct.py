"""Exact sums of a kernel that has power laws or marks, pair by pair.

Events come as `columns`, whose rows are u, v, the time, the mark less its centre, the log of the
weight, and 1 / scale². Points come as `targets`, whose columns are u, v and the latest time that
can act. Each sum comes with its derivatives, in the order of `TERMS`.
"""

from typing import Any, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.history.sums.elementary import exp, log, vectorised
from lgcp_spde.history.sums.neighbours import DEPTH

#: The sum; its derivatives in the logs of the rate and the widths; and those in the rest.
TERMS = "sum", "rate", "u", "v", "p", "tau", "q", "gamma", "widening"
_RUN = 512


class Exponents(NamedTuple):
    """A p or q of 0 means no power law, and `taper` is 1 / τ."""

    rate: float
    p: float
    taper: float
    q: float


@vectorised
def leaf_sums(
    start: int,
    stop: int,
    spans: Integers,
    members: Integers,
    sources: Integers,
    columns: Floats,
    targets: Floats,
    shape: Exponents,
    out: Floats,
) -> None:
    """A row of `spans` bounds a leaf's targets in `members`, and its events in `sources`."""
    scratch = np.empty((5, _RUN))
    most = 0
    for leaf in range(start, stop):
        most = max(most, spans[leaf, 3] - spans[leaf, 2])
    own = np.empty((len(columns), most))
    for leaf in range(start, stop):
        count = spans[leaf, 3] - spans[leaf, 2]
        for row in range(len(columns)):
            for j in range(count):
                own[row, j] = columns[row, sources[spans[leaf, 2] + j]]
        low = 0
        high = 0
        for k in members[spans[leaf, 0] : spans[leaf, 1]]:
            while high < count and own[2, high] < targets[k, 2]:
                high += 1
            while low < high and not shape.p and shape.rate * (targets[k, 2] - own[2, low]) > DEPTH:
                low += 1
            for j in range(low, high, _RUN):
                _add(own, j, min(j + _RUN, high), targets[k], shape, scratch, out[k])


@vectorised
def _add(
    columns: Floats,
    low: int,
    high: int,
    target: Floats,
    shape: Exponents,
    scratch: Floats,
    out: Floats,
) -> None:
    beta, p, taper, q = shape
    count = high - low
    us = columns[0, low:high]
    vs = columns[1, low:high]
    times = columns[2, low:high]
    marks = columns[3, low:high]
    log_weights = columns[4, low:high]
    shrinks = columns[5, low:high]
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
            clocks[j] = log(1 + age)
            aged[j] = p * age / (1 + age)
    else:
        for j in range(count):
            clocks[j] = aged[j] = beta * (before - times[j])
    if q:
        for j in range(count):
            square = 1 + shrinks[j] * ((u - us[j]) ** 2 + (v - vs[j]) ** 2)
            reaches[j] = log(square)
            pulls[j] = 2 * q * shrinks[j] / square
    else:
        for j in range(count):
            reaches[j] = shrinks[j] * ((u - us[j]) ** 2 + (v - vs[j]) ** 2) / 2
            pulls[j] = shrinks[j]
    p = p if p else 1.0
    q = q if q else 1.0
    for j in range(count):
        ks[j] = exp(log_weights[j] - p * clocks[j] - taper * (before - times[j]) - q * reaches[j])
    total = by_beta = by_u = by_v = by_p = by_tau = by_q = by_gamma = by_widening = 0.0
    for j in range(count):
        along_u = ks[j] * pulls[j] * (u - us[j]) ** 2
        along_v = ks[j] * pulls[j] * (v - vs[j]) ** 2
        total += ks[j]
        by_beta -= ks[j] * aged[j]
        by_u += along_u
        by_v += along_v
        by_p -= ks[j] * clocks[j]
        by_tau += ks[j] * (before - times[j])
        by_q -= ks[j] * reaches[j]
        by_gamma += ks[j] * marks[j]
        by_widening += (along_u + along_v - 2 * ks[j]) * marks[j]
    found = total, by_beta, by_u, by_v, by_p, by_tau * taper**2, by_q, by_gamma, by_widening
    for column, value in enumerate(found):
        out[column] += value


@vectorised
def running_sums(
    keys: Integers, runs: Integers, columns: Floats, targets: Floats, beta: float, out: Floats
) -> None:
    """An exponential decay in time only: each event carries the sums of those before it.

    The events are in order of their sequences' `keys`, and `runs` bounds those of each target.
    """
    times = columns[2]
    total = np.exp(np.minimum(columns[4], 300))
    aged = np.zeros(len(keys))
    marked = total * columns[3]
    for j in range(1, len(keys)):
        if keys[j] == keys[j - 1]:
            age = beta * (times[j] - times[j - 1])
            aged[j] = np.exp(-age) * (aged[j - 1] + age * total[j - 1])
            total[j] += np.exp(-age) * total[j - 1]
            marked[j] += np.exp(-age) * marked[j - 1]
    for k in range(len(targets)):
        first = runs[k, 0]
        j = first + np.searchsorted(times[first : runs[k, 1]], targets[k, 2]) - 1
        if j >= first:
            age = beta * (targets[k, 2] - times[j])
            out[k, 0] = np.exp(-age) * total[j]
            out[k, 1] = -np.exp(-age) * (aged[j] + age * total[j])
            out[k, 7] = np.exp(-age) * marked[j]


@vectorised
def survivors_among(
    columns: Floats, groups: Floats, limits: Floats, recovery: float, shape: Exponents
) -> Any:
    """The survivors of the group in hand are moved to the front of `columns`."""
    kept = np.zeros(len(limits), np.bool_)
    scratch = np.empty((5, _RUN))
    count = 0
    for k in range(len(limits)):
        count = count if k and groups[k] == groups[k - 1] else 0
        target = columns[:3, k].copy()
        out = np.zeros(len(TERMS))
        target[2] -= recovery
        times = columns[2, :count]
        low = 0 if shape.p else np.searchsorted(times, target[2] - DEPTH / shape.rate)
        high = np.searchsorted(times, target[2])
        for j in range(low, high, _RUN):
            _add(columns, j, min(j + _RUN, high), target, shape, scratch, out)
        if out[0] < limits[k]:
            kept[k] = True
            for row in range(len(columns)):
                columns[row, count] = columns[row, k]
            count += 1
    return kept
