"""The integral of the intensity, for each of the joint draws."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.core.points import Integrand
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.integrals.additive import triggered_total
from lgcp_spde.history.integrals.weights import AnyLattice, lattice_for, weights_under
from lgcp_spde.posterior.draws import Draws, Group

_BLOCK = 200_000  # points times draws, which stay in the cache
_FAINT = 1e-12  # smaller slopes would underflow in single precision, which is slow
_MOST_VALUES = 3e7  # of a group's fields, which are copied


def _weights(
    draws: Draws, integrand: Integrand, fineness: int = 1
) -> Iterator[tuple[Group, Floats, Floats | None]]:
    """Each group, its weights under a log-linear history, and the derivatives of their logs."""
    rule = integrand.rule
    lattice = None
    laid_for = None
    for group in draws.groups:
        if not ((kernel := group.kernel) and not kernel.additive and len(group.past[1])):
            yield group, integrand.weights, None
            continue
        # Fine points are costly to lay, and serve while events begin to act at the same times.
        onsets = id(group.catalogue), kernel.recovery
        old: AnyLattice | None = lattice if onsets == laid_for and not kernel.closed_form else None
        lattice = lattice_for(rule, kernel, group.past, fineness, old)
        laid_for = onsets
        found = weights_under(rule, kernel, group.past, lattice)
        weights, *parts = (integrand.collect(part) for part in found)
        yield group, weights, np.stack(parts, axis=-1) / np.maximum(weights, 1e-300)[..., None]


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
        log_rate = log_rate + (derivatives @ step).clip(-3, 3)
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
    departures = (draws.coefficients[group.rows] - average).T
    with np.errstate(divide="ignore"):
        level = (np.log(weights) + integrand.offset + design @ average).astype(np.float32)
    field = draws.field[:, group.rows]
    steps = group.steps.T.astype(np.float32)
    parts = []
    for (_, rows), pair in zip(integrand.field, integrand.factors, strict=True):
        assert pair is not None
        in_space, in_time = (each.astype(np.float32) for each in pair)
        parts.append((in_space, field[rows].reshape(in_space.shape[1], -1), in_time.toarray()))
    size = max(_BLOCK // (times * count), 1)
    sums = np.empty((-(-places // size), count))

    def add(start: int, stop: int) -> None:
        for block in range(start, stop):
            own = slice(block * size, (block + 1) * size)
            logs = level[own, :, None] + (design.dense(own) @ departures).astype(np.float32)
            for in_space, values, in_time in parts:
                logs += in_time @ (in_space[own] @ values).reshape(len(logs), -1, count)
            flat = logs.reshape(-1, count)
            if derivatives is not None:
                slopes = derivatives[own].reshape(len(flat), -1)
                change = np.where(np.abs(slopes) < _FAINT, 0, slopes).astype(np.float32) @ steps
                flat += change.clip(-3, 3, out=change)
            sums[block] = np.ones(len(flat), np.float32) @ np.exp(flat, out=flat)

    in_parallel(add, len(sums), work=places * times * count)
    return sums.sum(axis=0)


def triggered(jump: float, gradient: Floats, steps: Floats) -> Floats:
    """An integral of an additive history, from its derivatives at an anchor, for the draws that lie
    at `steps` from there. They are on the last axis."""
    total = jump * gradient[0, ..., None]
    return total * np.exp((gradient.T @ steps.T / np.maximum(total, 1e-300)).clip(-3, 3))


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
    for group in draws.groups:
        if group.kernel and group.kernel.additive:
            gradient = triggered_total(group.kernel, group.past, window)[1]
            found[group.rows] += triggered(group.kernel.jump, gradient, group.steps)
    return found


def without_history(draws: Draws) -> Draws:
    return replace(draws, groups=[replace(group, kernel=None) for group in draws.groups])
