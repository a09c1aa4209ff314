"""The integral of the intensity, for each of the joint draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.core.draws import Draws, Group
from lgcp_spde.core.points import Integrand
from lgcp_spde.geometry.window import Window

_BLOCK = 200_000  # points times draws, which stay in the cache
_BLOCKS_AT_ONCE = 16  # for the sparse products, which are slow to set up
_NO_RATE = -1e4  # stands for the log of 0, which would make a matrix product warn
_MOST_VALUES = 3e7  # of a group's fields, which are copied


def _weights(
    draws: Draws, integrand: Integrand, fineness: int = 1
) -> Iterator[tuple[Group, Floats, Floats | None]]:
    """Each group, with its `Weights` and their slopes."""
    reusable = None
    catalogue = None
    for group in draws.groups:
        same_events = group.catalogue is catalogue
        weights, slopes, reusable = group.influence.drawn_weights(
            integrand, fineness, reusable if same_events else None
        )
        catalogue = group.catalogue
        yield group, weights, slopes


def on_rule(draws: Draws, integrand: Integrand, fineness: int = 1) -> Iterator[tuple[int, Floats]]:
    """Each draw's number, and the events that it expects at the points, as (place, time).

    An additive history is left out.
    """
    for group, weights, derivatives in _weights(draws, integrand, fineness):
        for row, step in zip(group.rows, group.steps, strict=True):
            yield row, _expected(draws, row, step, integrand, weights, derivatives)


def _expected(
    draws: Draws, row: int, step: Floats, integrand: Integrand, weights: Floats, derivatives: Any
) -> Floats:
    log_rate = integrand.log_rate(draws.coefficients[row], draws.field[:, row])
    if derivatives is not None:
        log_rate = log_rate + np.tensordot(step.astype(np.float32), derivatives, 1).clip(-3, 3)
    return weights * np.exp(log_rate)


def _summed(
    draws: Draws, group: Group, integrand: Integrand, weights: Floats, derivatives: Any
) -> Floats:
    """The sum of `_expected` for all of a group's draws at once, a few places at a time.

    The weights, the offset and the draws' average mean are large and may cancel, so they are joined
    first. The rest is in single precision, like the field's draws, which is several times as fast.
    """
    places, times = integrand.shape
    count = len(group.rows)
    design = integrand.design
    average = draws.coefficients[group.rows].mean(axis=0)
    departures = draws.coefficients[group.rows] - average
    of_terms = np.vstack([departures.T, np.ones(count)]).astype(np.float32)
    field = draws.field[:, group.rows]
    steps = group.steps.T.astype(np.float32)
    parts = []
    for (_, rows), pair in zip(integrand.field, integrand.factors, strict=True):
        assert pair is not None
        in_space, in_time = (each.astype(np.float32) for each in pair)
        parts.append((in_space, field[rows].reshape(in_space.shape[1], -1), in_time.toarray()))
    level = np.log(np.maximum(weights, 1e-300)) + integrand.offset + design @ average
    level = np.maximum(level, _NO_RATE)
    size = max(_BLOCK // (times * count), 1)
    stretch = _BLOCKS_AT_ONCE * size
    sums = np.zeros((-(-places // stretch), count))

    def add(start: int, stop: int) -> None:
        for number in range(start, stop):
            own = slice(number * stretch, (number + 1) * stretch)
            terms = np.empty((*level[own].shape, len(of_terms)), np.float32)
            terms[..., :-1] = design.dense(own)
            terms[..., -1] = level[own]
            at_knots = [(space[own] @ values, in_time) for space, values, in_time in parts]
            for first in range(0, len(terms), size):
                block = slice(first, first + size)
                logs = terms[block].reshape(-1, len(of_terms)) @ of_terms
                for values, in_time in at_knots:
                    by_knot = values[block].reshape(-1, in_time.shape[1], count)
                    logs += (in_time @ by_knot).reshape(logs.shape)
                if derivatives is not None:
                    change = derivatives[:, own][:, block].reshape(len(steps), -1).T @ steps
                    logs += change.clip(-3, 3, out=change)
                sums[number] += np.ones(len(logs), np.float32) @ np.exp(logs, out=logs)

    in_parallel(add, len(sums), work=places * times * count)
    return sums.sum(axis=0)


def totals(draws: Draws, integrand: Integrand, window: Window, share: Any = 1.0) -> Floats:
    """The events that each draw expects in the `integrand`'s window, or a `share` of its points."""
    found = np.empty(len(draws))
    for group, weights, derivatives in _weights(draws, integrand):
        weighted = integrand, weights * share, derivatives
        if all(integrand.factors) and draws.field.size < _MOST_VALUES * len(draws.groups):
            found[group.rows] = _summed(draws, group, *weighted)
        else:
            for row, step in zip(group.rows, group.steps, strict=True):
                found[row] = _expected(draws, row, step, *weighted).sum()
        found[group.rows] += group.influence.added_total(window, group.steps)
    return found
