"""Sums over every pair of events in NumPy, for a decay or spread that no compiled loop knows."""

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.complex_step import STEP
from lgcp_spde.data.catalogue import Past
from lgcp_spde.history.kernel import Kernel

_PAIRS = 500_000  # at a time


def pair_sums(kernel: Kernel, past: Past, places: Floats, times: Floats) -> Floats:
    """As `kernel_sums`."""
    pieces = np.array_split(np.arange(len(times)), len(times) * len(past[1]) // _PAIRS + 1)
    return np.vstack([_sums(kernel, past, places[rows], times[rows]) for rows in pieces])


def _sums(kernel: Kernel, past: Past, places: Floats, times: Floats) -> Floats:
    """Σ m h(age) g(|u|²) over the events that act on each point, with m an event's weight.

    It is (point, 1 + derivative): the sum, and its derivatives in the log of the decay's rate,
    the log of each width, the shapes of the decay and of the spread, gamma and the widening.
    """
    ages = (times - kernel.recovery)[:, None] - past[1]
    acting = ages > 0
    if not kernel.spatial:
        acting &= places[:, :1] == past[0][:, 0]
    target, source = np.nonzero(acting)
    ages = ages[target, source]
    by_axis = kernel.whiten(places[target] - past[0][source]).T ** 2 * kernel.spatial
    shrinks = kernel.scales(past)[source] ** -2
    by_axis *= shrinks
    squares = by_axis.sum(axis=0)

    weights = kernel.weights(past)[source] * shrinks
    in_time = kernel.decay.value(ages)
    in_space = kernel.spread.value(squares)
    by_rate, *by_decay = (each.value(ages).imag / STEP for each in kernel.decay.perturbed())
    by_square = kernel.spread.value(squares + 1j * STEP).imag / STEP
    terms = [in_time * in_space, by_rate * in_space, *(-2 * by_axis * by_square * in_time)]
    terms += [change * in_space for change in by_decay]
    terms += [in_time * each.value(squares).imag / STEP for each in kernel.spread.perturbed()]
    marks = kernel.centred(past)[source]
    if kernel.gamma is not None:
        terms.append(terms[0] * marks)
    if kernel.widening is not None:
        terms.append((terms[2] + terms[3] - 2 * terms[0]) * marks)
    return np.column_stack([np.bincount(target, weights * term, len(times)) for term in terms])


def pair_survivors(kernel: Kernel, events: Past, limits: Floats) -> Booleans:
    """Going in time order, the events whose sum over earlier survivors is under their limit."""
    kept = np.zeros(len(limits), bool)
    for k, limit in enumerate(limits):
        survivors = tuple(part[kept] for part in events)
        kept[k] = _sums(kernel, survivors, events[0][k : k + 1], events[1][k : k + 1])[0, 0] < limit
    return kept
