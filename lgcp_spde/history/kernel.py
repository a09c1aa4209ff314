"""The kernel that one event adds to the log-intensity, or under the additive link to the intensity.

Functions of `values`, a dict of parameters, accept arrays and a complex step.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.history.rotation import Frames

ALPHA, BETA, WIDTH, ETA = (f"history.{name}" for name in ("alpha", "beta", "sigma", "eta"))
P, Q, GAMMA, SATURATION = (f"history.{name}" for name in ("p", "q", "gamma", "saturation"))
RECOVERY, BRANCHING = "history.recovery", "history.branching_ratio"
#: The effect at the place of an event, as it begins, if the event's mark is CENTRE.
JUMP, CENTRE = "history.jump", "history.centre"

#: The places and times of the events that act, in time order, and their marks if those count.
Past = tuple[Floats, ...]


def past_of(rows: Floats) -> Past:
    """From rows of x, y, t and any mark."""
    return rows[:, :2], *rows[:, 2:].T


def rate_of(values: Mapping[str, Any]) -> Any:
    """β for a clock that starts when the event begins to act."""
    return values[BETA] / (1 + values[BETA] * values[RECOVERY]) if P in values else values[BETA]


def widths_of(values: Mapping[str, Any]) -> list[Any]:
    return [values.get(WIDTH, 1.0) * np.sqrt(1 + sign * values.get(ETA, 0.0)) for sign in (1, -1)]


def spread_mass(values: Mapping[str, Any]) -> Any:
    """1 / φ(0): the area under the spread if its peak is 1."""
    if WIDTH not in values:
        return 1.0
    first, second = widths_of(values)
    return np.pi * first * second * (1 / (values[Q] - 1) if Q in values else 2)


def decay_mass(rate: Any, p: Any, young: Any, old: Any) -> Any:
    """The integral of the decay between two ages.

    >>> print(decay_mass(2.0, 2.0, 0.0, 4.5), round(decay_mass(1.0, 1.0, 0.0, np.e - 1), 9))
    0.45 1.0
    """
    if p is None:
        return -np.exp(-rate * young) * np.expm1(-rate * (old - young)) / rate
    first, span = np.log1p(rate * young), np.log1p(rate * (old - young) / (1 + rate * young))
    x = (1 - p) * span
    small = np.abs(x) < 1e-4
    ratio = np.where(small, 1 + x / 2 + x * x / 6, np.expm1(x) / np.where(small, 1, x))
    return np.exp((1 - p) * first) * span * ratio / rate


def log_alpha_per_jump(values: Mapping[str, Any]) -> Any:
    wait = values[BETA] * values[RECOVERY]
    wait = values[P] * np.log1p(wait) if P in values else wait
    return wait + np.log(spread_mass(values)) - values.get(GAMMA, 0.0) * values.get(CENTRE, 0.0)


def working_of(values: Mapping[str, Any]) -> list[Any]:
    """The quantities in which derivatives of the kernel are taken."""
    shape = [values[name] for name in (P, Q, GAMMA) if name in values]
    shape += [np.log(values[SATURATION])] if SATURATION in values else []
    return [values[JUMP], np.log(rate_of(values)), *map(np.log, widths_of(values)), *shape]


@dataclass(frozen=True)
class Kernel:
    """jump × decay(lag - recovery) × spread(|u|²) × weight(mark), with u the whitened displacement.

    The decay is exp(-beta a), or (1 + beta a)^-p. The spread is exp(-|u|²/2), or (1 + |u|²)^-q.
    If the kernel is not `spatial`, it acts within a sequence. With `frames`, displacements are as
    they were at the later time. Derivatives are with respect to `working_of`.
    """

    jump: float
    beta: float
    sigma: float
    eta: float
    recovery: float
    frames: Frames | None = None
    p: float | None = None
    q: float | None = None
    gamma: float | None = None
    saturation: float | None = None
    centre: float = 0.0
    additive: bool = False
    spatial: bool = True

    @property
    def gaussian(self) -> bool:
        """Whether every event has one kernel, Gaussian in space and exponential in time."""
        return self.spatial and self.p is None and self.q is None and self.gamma is None

    @property
    def plain(self) -> bool:
        """Whether it is also added to the log-intensity without bound."""
        return self.gaussian and self.saturation is None and not self.additive

    @property
    def slopes(self) -> int:
        """The number of derivatives."""
        return 4 + sum(v is not None for v in (self.p, self.q, self.gamma, self.saturation))

    @property
    def steepness(self) -> float:
        """The rate at which the decay falls as it begins."""
        return self.beta * (self.p or 1)

    @property
    def widths(self) -> Floats:
        """The scales along the two diagonals, which are the principal axes."""
        return self.sigma * np.sqrt([1 + self.eta, 1 - self.eta])

    @property
    def area(self) -> float:
        values = {WIDTH: self.sigma, ETA: self.eta} if self.spatial else {}
        return float(spread_mass(values | ({Q: self.q} if self.q else {})))

    def whiten(self, places: Floats) -> Floats:
        x, y = places[..., 0], places[..., 1]
        return np.stack([x + y, x - y], axis=-1) / (np.sqrt(2) * self.widths)

    def unwhiten(self, points: Floats) -> Floats:
        u, v = (points * self.widths / np.sqrt(2)).T
        return np.column_stack([u + v, u - v])

    def weights(self, past: Past) -> Floats:
        if self.gamma is None:
            return np.ones(len(past[1]))
        return np.exp(np.minimum(self.gamma * (past[2] - self.centre), 300))

    def response(self, total: Floats) -> Floats:
        """D, from the sum of the kernels."""
        return self.saturation * np.tanh(total / self.saturation) if self.saturation else total

    def ages(self, times: Floats, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """How long events at `times` have acted at the start and the end of a period."""
        young = np.maximum(start - times - self.recovery, 0)
        return young, np.maximum(end - times - self.recovery, young)

    def place(self, quantiles: Floats, young: Floats, old: Floats) -> tuple[Floats, Floats]:
        """Displacements and ages that follow the kernel, from rows of three uniform numbers."""
        tail, share = -np.log1p(-np.minimum(quantiles[:, 0], 1 - 1e-16)), quantiles[:, 1]
        squares = np.expm1(np.minimum(tail / (self.q - 1), 100)) if self.q else 2 * tail
        angles = 2 * np.pi * quantiles[:, 2]
        points = np.sqrt(squares)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        # A power law is an exponential, of rate p - 1, on the clock log(1 + beta age).
        first, last = (np.log1p(self.beta * a) if self.p else self.beta * a for a in (young, old))
        rate = (self.p - 1 or 1e-12) if self.p else 1.0
        clock = first - np.log1p(share * np.expm1(-rate * (last - first))) / rate
        ages = (np.expm1(clock) if self.p else clock) / self.beta
        return self.unwhiten(points) * self.spatial, ages.clip(young, old)
