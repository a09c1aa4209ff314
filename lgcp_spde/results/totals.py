"""The integral of the intensity, for each of the joint draws."""

from collections.abc import Iterator

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.geometry.window import Window
from lgcp_spde.inference.problem import Integrand
from lgcp_spde.results.draws import Draws, Group
from lgcp_spde.terms.additive import triggered_total
from lgcp_spde.terms.weights import lattice_for, weights_under


def on_rule(draws: Draws, integrand: Integrand, fineness: int = 1) -> Iterator[tuple[int, Floats]]:
    """Each draw's number, and the events that it expects at the points, as (place, time).

    An additive history is left out.
    """
    rule, lattice = integrand.rule, None
    for group in draws.groups:
        weights, slopes = integrand.weights, None
        if (kernel := group.kernel) and not kernel.additive and len(group.past[1]):
            lattice = lattice_for(
                rule, kernel, group.past, fineness, None if kernel.plain else lattice
            )
            found = weights_under(rule, kernel, group.past, lattice)
            weights, *parts = (integrand.collect(part) for part in found)
            slopes = np.stack(parts, axis=-1) / np.maximum(weights, 1e-300)[..., None]
        for row, step in zip(group.rows, group.steps, strict=True):
            log_rate = integrand.log_rate(draws.coefficients[row], draws.field[:, row])
            if slopes is not None:
                log_rate = log_rate + (slopes @ step).clip(-3, 3)
            yield row, weights * np.exp(log_rate)


def triggered(group: Group, window: Window) -> tuple[float, Floats]:
    """An additive history's integral at a group's anchor, and each draw's multiple of that."""
    if not (group.kernel and group.kernel.additive):
        return 0.0, np.ones(len(group.rows))
    total, slopes = triggered_total(group.kernel, group.past, window)
    return total, np.exp((group.steps @ slopes / max(total, 1e-300)).clip(-3, 3))


def totals(draws: Draws, integrand: Integrand, window: Window, share: Floats = 1.0) -> Floats:
    """The events that each draw expects in the `integrand`'s window, or a `share` of its points."""
    found = np.empty(len(draws))
    for row, expected in on_rule(draws, integrand):
        found[row] = (expected * share).sum()
    for group in draws.groups:
        total, multiples = triggered(group, window)
        found[group.rows] += total * multiples
    return found
