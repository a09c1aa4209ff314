"""A free kernel with the events that it acts from: its values, its integrals and its simulation."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.core.influence import Influence, Weights
from lgcp_spde.core.points import Integrand
from lgcp_spde.geometry.rules.panels import by_sequence
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.history.free.basis import Basis
from lgcp_spde.history.free.integral import PER_EVENT, FinePoints, points_per_event, summed_to
from lgcp_spde.history.free.thinning import thinned

_FEWEST = 100_000  # even points
_STRETCH = 0.05  # of the wait so far plus the first lag, over which the kernel is about level


class _Found(NamedTuple):
    """The weights under some `heights`, from which those under others follow."""

    heights: Floats
    values: Floats
    slopes: Floats


@dataclass(frozen=True)
class FreeInfluence(Influence):
    """It multiplies the intensity by ψ(D). A draw's steps are those of its `heights`."""

    basis: Basis
    heights: Floats

    def near(self, rule: Quadrature) -> "FreeInfluence":
        corners = rule.cells.corners.reshape(-1, 2)
        low, high = corners.min(axis=0) - self.basis.reach, corners.max(axis=0) + self.basis.reach
        near = ((self.past[0] > low) & (self.past[0] < high)).all(axis=1)
        return replace(self, past=tuple(part[near] for part in self.past))

    def term(self, places: Floats, times: Floats) -> Floats:
        return np.asarray(
            self.basis.response.log(self.basis.sums(self.past, places, times) @ self.heights)
        )

    def drawn_term(self, places: Floats, times: Floats, steps: Floats) -> Floats:
        totals = self.basis.sums(self.past, places, times) @ (self.heights + steps).T
        return np.asarray(self.basis.response.log(totals))

    def weights(self, integrand: Integrand) -> Floats:
        """They are for summing: one alone is rough, and may be negative."""
        rule = integrand.rule
        points = FinePoints.around(self.basis, self.heights, self.past, rule, 2 * PER_EVENT)
        excess = points.volumes * self.basis.response.excess(points.sums @ self.heights)
        summed: Any = np.bincount(points.owners(rule), excess, rule.size).reshape(integrand.shape)
        return integrand.weights + integrand.collect(summed)

    def drawn_weights(self, integrand: Integrand, fineness: int, reusable: Any) -> Weights:
        found = reusable or self._positive_weights(integrand, fineness)
        change = np.tensordot((self.heights - found.heights).astype(np.float32), found.slopes, 1)
        return Weights(found.values * np.exp(change.clip(-3, 3)), found.slopes, found)

    def _positive_weights(self, integrand: Integrand, fineness: int) -> _Found:
        """ψ = min(exp D, 1) + (ψ - 1)⁺. The first is bounded, so even points serve for it.
        The second may lie in narrow peaks, which only the points about each event can find."""
        rule = integrand.rule
        response = self.basis.response
        owners, places, times = _even_points(rule)
        sums = self.basis.sums(self.past, places, times)
        terms = sums @ self.heights
        masses = integrand.weights.ravel()[owners] * rule.size / len(owners)
        masses *= np.exp(np.minimum(terms, 0))
        values: Any = np.bincount(owners, masses, rule.size)
        changes = summed_to(owners, masses * (terms < 0), rule.size) @ sums

        acting = np.sum(self.past[1] > rule.steps[0] - self.basis.span)
        each = points_per_event(acting, fineness)
        points = FinePoints.around(self.basis, self.heights, self.past, rule, each)
        owners = points.owners(rule)
        terms = points.sums @ self.heights
        volumes = points.volumes * (terms > 0) * (values[owners] > 0)
        values += np.bincount(owners, volumes * response.excess(terms), rule.size)
        changes += summed_to(owners, volumes * response.slope(terms), rule.size) @ points.sums
        slopes = changes.multiply(1 / np.maximum(values, 1e-300)[:, None]).T.astype(np.float32)
        shape = integrand.shape
        return _Found(self.heights, values.reshape(shape), slopes.toarray("C").reshape(-1, *shape))

    def panel_ends(self, rule: Quadrature) -> tuple[Integers, Floats]:
        """At each event, and at the nodes that follow it until the next."""
        cell, times = by_sequence(rule, *self.past[:2])
        follows = np.where(np.diff(cell, append=-1) == 0, np.roll(times, -1), np.inf)
        event, node = np.nonzero(times[:, None] + self.basis.lags < follows[:, None])
        return cell[event], times[event] + self.basis.lags[node]

    def stretches(self, waits: Floats) -> Floats:
        return _STRETCH * (waits + self.basis.lags[1])

    @property
    def fineness_for_waits(self) -> int:
        return 4

    @property
    def thins(self) -> bool:
        return bool(self.heights.min() < 0)

    def respond(self, events: Floats, background: Any, budget: int) -> Floats:
        past = np.column_stack(self.past[:2])
        return thinned(events, past, self.basis, self.heights, background, budget)


def _even_points(rule: Quadrature) -> tuple[Integers, Floats, Floats]:
    """Equally many at random in the cell and the stretch of time of each of the rule's points."""
    owners = np.tile(np.arange(rule.size), _FEWEST // rule.size + 1)
    place, instant = np.divmod(owners, len(rule.times))
    cell = place // rule.cells.each
    uniforms = np.random.default_rng(0).random((len(owners), 4))
    low, high = rule.bins[instant], rule.bins[instant + 1]
    if (spans := rule.cells.spans) is not None:
        low, high = low.clip(*spans[cell].T), high.clip(*spans[cell].T)
    return owners, rule.cells.place(uniforms, cell), low + uniforms[:, 3] * (high - low)
