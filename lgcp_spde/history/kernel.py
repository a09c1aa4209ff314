"""What one event adds to the log-intensity, or under the additive link to the intensity."""

from dataclasses import dataclass

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde.data.catalogue import Past
from lgcp_spde.history.rotation import Frames
from lgcp_spde.history.shapes import Decay, Spread


@dataclass(frozen=True)
class Kernel:
    """jump × decay(lag - recovery) × spread(displacement) × exp(gamma (mark - centre)).

    Over past events these sum to S. The history's term is S, or saturation × tanh(S / saturation).
    With `widening`, an event's spread is exp(widening (mark - centre)) times as wide, and has the
    same integral. With `frames`, displacements are as they were at the later time. With `jumps`,
    an event's mark numbers its type, and its effect is multiplied by that type's entry.

    Derivatives are in the `working` parameters.
    """

    jump: float
    decay: Decay
    spread: Spread
    recovery: float
    frames: Frames | None = None
    gamma: float | None = None
    centre: float = 0.0
    saturation: float | None = None
    additive: bool = False
    jumps: tuple[float, ...] = ()
    widening: float | None = None

    def __call__(self, displacement: Floats, lag: Floats, mark: Numbers = 0.0) -> Floats:
        """What an event with that `mark` adds, at a `displacement` (..., 2) and a `lag` from it.

        The sums and integrals are fast ways to add this up.
        """
        source = displacement, lag, mark + np.zeros(lag.shape)
        ages = lag - self.recovery
        narrowing = self.scales(source) ** -2
        squares = (self.whiten(displacement) ** 2).sum(axis=-1) * narrowing
        in_space = narrowing * self.spread.value(squares)
        in_time = self.decay.value(ages.clip(0)) * (ages > 0)
        return self.jump * self.weights(source) * in_time * in_space

    @property
    def working(self) -> list[Numbers]:
        """The jump, the logs of the rate and the two widths, the decay's and the spread's shapes,
        and any gamma, widening, jumps and log saturation."""
        found = [self.jump, np.log(self.decay.rate), *np.log(self.spread.widths)]
        found += [*self.decay.shapes.values(), *self.spread.shapes.values()]
        found += [each for each in (self.gamma, self.widening) if each is not None]
        found += self.jumps
        if self.saturation is not None:
            found.append(np.log(self.saturation))
        return found

    @property
    def spatial(self) -> bool:
        return self.spread.spatial

    @property
    def compiled(self) -> bool:
        """Whether the compiled sums know its decay and spread."""
        return self.decay.power is not None and self.spread.power is not None

    @property
    def gaussian(self) -> bool:
        """Whether every event has one kernel, Gaussian in space and exponential in time."""
        alike = self.gamma is None and not self.jumps
        return self.spatial and self.decay.power == self.spread.power == 0 and alike

    @property
    def closed_form(self) -> bool:
        """Whether it is also added to the log-intensity without bound, so that the integral of
        exp(D) over time has a closed form."""
        return self.gaussian and self.saturation is None and not self.additive

    def whiten(self, places: Floats) -> Floats:
        """(..., 2) displacements along the principal axes, in units of the widths."""
        x = places[..., 0]
        y = places[..., 1]
        return np.stack([x + y, x - y], axis=-1) / (np.sqrt(2) * self.spread.widths)

    def unwhiten(self, points: Floats) -> Floats:
        u, v = (points * self.spread.widths / np.sqrt(2)).T
        return np.column_stack([u + v, u - v])

    def centred(self, past: Past) -> Floats:
        """Each event's mark, less their centre."""
        return np.zeros(len(past[1])) if self.gamma is None else past[2] - self.centre

    def scales(self, past: Past) -> Floats:
        """How many times wider each event's spread is."""
        return np.exp(((self.widening or 0.0) * self.centred(past)).clip(-20, 20))

    def weights(self, past: Past) -> Floats:
        """The factor that each event's mark gives."""
        if self.jumps:
            return np.append(self.jumps, 0)[past[2].astype(int)]
        return np.exp(np.minimum((self.gamma or 0.0) * self.centred(past), 300))

    def response(self, total: Floats) -> Floats:
        """The history's term, from the sum of the kernels."""
        return self.saturation * np.tanh(total / self.saturation) if self.saturation else total

    def ages(self, times: Floats, start: Numbers, end: Numbers) -> tuple[Floats, Floats]:
        """How long events at `times` have acted at the start and the end of a period."""
        young = np.maximum(start - times - self.recovery, 0)
        return young, np.maximum(end - times - self.recovery, young)

    def place(self, quantiles: Floats, young: Floats, old: Floats) -> tuple[Floats, Floats]:
        """Displacements and ages that follow the kernel, from rows of three uniform numbers."""
        squares = self.spread.squares_beyond(-np.log1p(-np.minimum(quantiles[:, 0], 1 - 1e-16)))
        angles = 2 * np.pi * quantiles[:, 2]
        points = np.sqrt(squares)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        ages = self.decay.quantile(quantiles[:, 1], young, old)
        return self.unwhiten(points) * self.spatial, ages.clip(young, old)
