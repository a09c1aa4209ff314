"""What a fit's effect does, given the past events, at one value of its parameters.

Predictions, residuals and simulations know a history only through this class. Draws of the
parameters lie near that value, at `steps` (draw, parameter) in the effect's working parameters.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers, Numbers
from lgcp_spde.core.points import Integrand
from lgcp_spde.data.catalogue import Past
from lgcp_spde.geometry.rules.panels import by_sequence
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window

Same = TypeVar("Same", bound="Influence")


class Weights(NamedTuple):
    """w = ∫ b exp(D) at each (place, time) of a rule, for a term D of the log-intensity.

    slopes: those of log w, as (parameter, place, time) in single precision, unless all are 0.
    reusable: whatever would be costly to find again for the same events.
    """

    values: Floats
    slopes: Floats | None = None
    reusable: Any = None


@dataclass(frozen=True)
class Influence:
    """This one is that of no effect. A subclass multiplies the intensity, which changes its
    `weights`, or adds to it, which changes the methods that begin with `added`."""

    past: Past

    def until(self: Same, time: float) -> Same:
        """The same, had no event come after `time`."""
        return replace(self, past=tuple(part[self.past[1] <= time] for part in self.past))

    def near(self: Same, rule: Quadrature) -> Same:
        """The same on the rule's cells, without the events that cannot reach them."""
        return self

    @property
    def far_reaching(self) -> bool:
        """Whether most events reach most places, so that `near` saves little."""
        return False

    def term(self, places: Floats, times: Floats) -> Floats:
        """The history's term at each point."""
        return np.zeros(len(times))

    def drawn_term(self, places: Floats, times: Floats, steps: Floats) -> Numbers:
        """The same, as (point, draw)."""
        return 0.0

    def weights(self, integrand: Integrand) -> Floats:
        """The `Weights.values`."""
        return integrand.weights

    def drawn_weights(self, integrand: Integrand, fineness: int, reusable: Any) -> Weights:
        """`fineness` multiplies the resolution. `reusable` is None, or that of other `Weights`."""
        return Weights(integrand.weights)

    def added(self, places: Floats, times: Floats) -> Floats:
        """What is added to the intensity at each point."""
        return np.zeros(len(times))

    def added_total(self, window: Window, steps: Floats) -> Numbers:
        """The events that each draw adds to those of the background, in the window."""
        return 0.0

    def added_in_steps(self, rule: Quadrature) -> Numbers:
        """The events that are added in each of a rule's steps, over its cells in space."""
        return 0.0

    def drawn_added_in_steps(self, rule: Quadrature, window: Window, steps: Floats) -> Numbers:
        """The same, as (sequence, step, draw). A window in space counts as one sequence."""
        return 0.0

    def panel_ends(self, rule: Quadrature) -> tuple[Integers, Floats]:
        """In time only, the sequences and times between which the intensity is smooth."""
        return by_sequence(rule, *self.past[:2])

    def shortest_step(self, duration: float) -> float:
        """That over which the `weights` keep their precision, in a period of this `duration`."""
        return 0.0

    def stretches(self, waits: Floats) -> Floats:
        """For instants that come these `waits` after the last event: the length of time over which
        the `weights` must be averaged, if they are too coarse for an instant."""
        return np.zeros(len(waits))

    @property
    def fineness_for_waits(self) -> int:
        """What `drawn_weights` needs for steps as short as those."""
        return 1

    @property
    def thins(self) -> bool:
        """Whether `respond` only removes events."""
        return False

    def respond(self, events: Floats, background: Any, budget: int) -> Floats:
        """A simulation's events, from those of its `Background`, as rows of x, y, t and any mark in
        time order. It raises ExplosionError rather than pass the `budget`."""
        return events
