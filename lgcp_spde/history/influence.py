"""A kernel with the events that it acts from: its values, its integrals and its simulation."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats, Integers, Numbers
from lgcp_spde.core.influence import Influence, Weights
from lgcp_spde.core.points import Integrand
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.triangles import edge_lengths
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.branching.response import respond
from lgcp_spde.history.decays import Exponential
from lgcp_spde.history.integrals.additive import (
    gradient_by_step,
    triggered_by_step,
    triggered_total,
)
from lgcp_spde.history.integrals.scatter import panel_ends
from lgcp_spde.history.integrals.weights import lattice_for, weights_under
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import history_at

Same = TypeVar("Same", bound="KernelInfluence")

_FAINT = 1e-12  # smaller slopes would underflow in single precision, which is slow
_LARGEST_CHANGE = 3.0  # in a log, beyond which the first order is no guide
_STRETCH = 0.05  # of the wait so far plus the decay time, over which the kernel is about level


@dataclass(frozen=True)
class KernelInfluence(Influence):
    """What the two links share."""

    kernel: Kernel

    def near(self: Same, rule: Quadrature) -> Same:
        kernel = self.kernel
        places = self.past[0]
        corners = rule.cells.corners.reshape(-1, 2)
        reach = kernel.spread.reach * kernel.scales(self.past)
        if kernel.frames:  # only the radius stays as it is
            centre = kernel.frames.rotation.centre
            places, corners = (np.hypot(*(part - centre).T)[:, None] for part in (places, corners))
            reach += edge_lengths(rule.cells.corners).max()
        near = np.ones(len(places), bool)
        for own, others in zip(places.T, corners.T, strict=True):
            near &= (own > others.min() - reach) & (own < others.max() + reach)
        return replace(self, past=tuple(part[near] for part in self.past))

    @property
    def far_reaching(self) -> bool:
        return bool(self.kernel.frames or self.kernel.spread.reach == np.inf)

    def term(self, places: Floats, times: Floats) -> Floats:
        return history_at(self.kernel, self.past, places, times)[0]

    def panel_ends(self, rule: Quadrature) -> tuple[Integers, Floats]:
        return panel_ends(rule, self.kernel, self.past, 1)

    @property
    def thins(self) -> bool:
        return self.kernel.jump < 0

    def respond(self, events: Floats, background: Any, budget: int) -> Floats:
        return respond(events, np.column_stack(self.past), self.kernel, background, budget)


@dataclass(frozen=True)
class LogLinearInfluence(KernelInfluence):
    """It multiplies the intensity by exp(D). No draw's |D| is over the `bound`."""

    bound: float = np.inf

    def drawn_term(self, places: Floats, times: Floats, steps: Floats) -> Floats:
        values, derivatives = history_at(self.kernel, self.past, places, times)
        return (values[:, None] + derivatives @ steps.T).clip(-self.bound, self.bound)

    def weights(self, integrand: Integrand) -> Floats:
        return integrand.collect(weights_under(integrand.rule, self.kernel, self.past)[0])

    def drawn_weights(self, integrand: Integrand, fineness: int, reusable: Any) -> Weights:
        """Scattered points are costly to lay, and serve while the delay is the same."""
        kernel = self.kernel
        if not len(self.past[1]):
            return Weights(integrand.weights)
        recovery, lattice = reusable or (None, None)
        old = lattice if recovery == kernel.recovery and not kernel.closed_form else None
        lattice = lattice_for(integrand.rule, kernel, self.past, fineness, old)
        found = weights_under(integrand.rule, kernel, self.past, lattice)
        weights, *parts = (integrand.collect(part) for part in found)
        inverse = 1 / np.maximum(weights, 1e-300)
        slopes = np.empty((len(parts), *weights.shape), np.float32)
        for part, slope in zip(parts, slopes, strict=True):
            np.multiply(part, inverse, out=slope, casting="same_kind")
            slope *= np.abs(slope) >= _FAINT
        return Weights(weights, slopes, (kernel.recovery, lattice))

    def shortest_step(self, duration: float) -> float:
        """The closed form in time cancels over anything shorter."""
        return 1e-5 * min(1 / self.kernel.decay.rate, duration) * self.kernel.closed_form

    @property
    def _scattered(self) -> bool:
        """Whether the weights are summed on quasi-random points, of which an instant has none."""
        return self.kernel.spatial and not self.kernel.closed_form

    def stretches(self, waits: Floats) -> Floats:
        return _STRETCH * (waits + 1 / self.kernel.decay.steepness) * self._scattered

    @property
    def fineness_for_waits(self) -> int:
        """Few events can each have many scattered points."""
        return int(np.clip(150 / np.sqrt(len(self.past[1]) + 1), 3, 12)) if self._scattered else 3


class AdditiveInfluence(KernelInfluence):
    """It adds G to the intensity. G is positive, so draws move its log."""

    def _lag_steps(self, steps: Floats) -> Floats:
        """For the log of the kernel at a given lag, which under an exponential decay is linear in
        β and not in its log."""
        steps = steps.copy()
        if isinstance(self.kernel.decay, Exponential):
            steps[:, 1] = np.expm1(steps[:, 1])
        return steps

    def _drawn_integral(self, gradient: Floats, steps: Floats) -> Floats:
        """An integral of G, from its derivatives. The draws are on the last axis."""
        total = self.kernel.jump * gradient[0, ..., None]
        return _moved(total, gradient.T @ steps.T)

    def drawn_term(self, places: Floats, times: Floats, steps: Floats) -> Floats:
        values, derivatives = history_at(self.kernel, self.past, places, times)
        return _moved(values[:, None], derivatives @ self._lag_steps(steps).T)

    def added(self, places: Floats, times: Floats) -> Floats:
        return self.term(places, times)

    def added_total(self, window: Window, steps: Floats) -> Floats:
        return self._drawn_integral(triggered_total(self.kernel, self.past, window)[1], steps)

    def added_in_steps(self, rule: Quadrature) -> Floats:
        outline = shapely.union_all(shapely.polygons(rule.cells.corners))
        return triggered_by_step(self.kernel, self.past, outline, rule.steps)

    def drawn_added_in_steps(self, rule: Quadrature, window: Window, steps: Floats) -> Numbers:
        places = self.past[0]
        owners = np.zeros(len(places), int) if window.spatial else rule.cells.locate(places)
        found = np.zeros(
            (1 if window.spatial else len(rule.cells), len(rule.steps) - 1, len(steps))
        )
        for owner in np.unique(owners[owners >= 0]):
            past = tuple(part[owners == owner] for part in self.past)
            gradient = gradient_by_step(self.kernel, past, window.outline, rule.steps)
            found[owner] = self._drawn_integral(gradient, self._lag_steps(steps))
        return found


def _moved(values: Floats, change: Floats) -> Floats:
    """`values` + `change` to first order, taken in the log so that they stay positive."""
    return values * np.exp(
        (change / np.maximum(values, 1e-300)).clip(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    )
