"""The integral of the intensity, for each of the joint draws."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.points import Integrand
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.integrals.additive import triggered_total
from lgcp_spde.history.integrals.weights import AnyLattice, lattice_for, weights_under
from lgcp_spde.posterior.draws import Draws


def on_rule(draws: Draws, integrand: Integrand, fineness: int = 1) -> Iterator[tuple[int, Floats]]:
    """Each draw's number, and the events that it expects at the points, as (place, time).

    An additive history is left out.
    """
    rule = integrand.rule
    lattice = None
    laid_for = None
    for group in draws.groups:
        weights = integrand.weights
        derivatives = None
        if (kernel := group.kernel) and not kernel.additive and len(group.past[1]):
            # Fine points are costly to lay, and serve while events begin to act at the same times.
            onsets = id(group.catalogue), kernel.recovery
            old: AnyLattice | None = (
                lattice if onsets == laid_for and not kernel.closed_form else None
            )
            lattice = lattice_for(rule, kernel, group.past, fineness, old)
            laid_for = onsets
            found = weights_under(rule, kernel, group.past, lattice)
            weights, *parts = (integrand.collect(part) for part in found)
            derivatives = np.stack(parts, axis=-1) / np.maximum(weights, 1e-300)[..., None]
        for row, step in zip(group.rows, group.steps, strict=True):
            log_rate = integrand.log_rate(draws.coefficients[row], draws.field[:, row])
            if derivatives is not None:
                log_rate = log_rate + (derivatives @ step).clip(-3, 3)
            yield row, weights * np.exp(log_rate)


def triggered(jump: float, gradient: Floats, steps: Floats) -> Floats:
    """An integral of an additive history, from its derivatives at an anchor, for the draws that lie
    at `steps` from there. They are on the last axis."""
    total = jump * gradient[0, ..., None]
    return total * np.exp((gradient.T @ steps.T / np.maximum(total, 1e-300)).clip(-3, 3))


def totals(draws: Draws, integrand: Integrand, window: Window, share: Any = 1.0) -> Floats:
    """The events that each draw expects in the `integrand`'s window, or a `share` of its points."""
    found = np.empty(len(draws))
    for row, expected in on_rule(draws, integrand):
        found[row] = (expected * share).sum()
    for group in draws.groups:
        if group.kernel and group.kernel.additive:
            gradient = triggered_total(group.kernel, group.past, window)[1]
            found[group.rows] += triggered(group.kernel.jump, gradient, group.steps)
    return found


def without_history(draws: Draws) -> Draws:
    return replace(draws, groups=[replace(group, kernel=None) for group in draws.groups])
