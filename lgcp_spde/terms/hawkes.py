"""The history term: its specification, and the kernel that one event adds to the log-intensity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.errors import InputError
from lgcp_spde.terms.priors import Prior, Setting, check_setting
from lgcp_spde.validation import non_negative


@dataclass(frozen=True, eq=False, kw_only=True)
class Hawkes:
    """Each event adds alpha exp(-beta lag) φ(distance) to the log-intensity once lag > recovery.

    φ is the normal density with sd `sigma` on both axes and correlation `eta`. Each of the four
    is a number (fixed), a prior, or None for a default prior scaled to the window. `recovery` is
    a number, or a sequence of them to profile over.
    """

    alpha: Setting = None
    beta: Setting = None
    sigma: Setting = None
    eta: Setting = None
    recovery: float | Sequence[float] | Floats = 0.0

    def __post_init__(self) -> None:
        check_setting("history.alpha", self.alpha, low=-np.inf)
        check_setting("history.beta", self.beta, low=0)
        check_setting("history.sigma", self.sigma, low=0)
        check_setting("history.eta", self.eta, low=-1, high=1)
        if self.recovery is None or isinstance(self.recovery, Prior) or not self.recoveries:
            raise InputError("recovery must be a number, or a list of numbers to profile over.")

    @property
    def recoveries(self) -> list[float]:
        given: Any = self.recovery
        values = list(given) if np.ndim(given) == 1 else [given]
        return sorted({non_negative("history.recovery", value) for value in values})


def log_alpha_per_jump(beta: Any, sigma: Any, eta: Any, recovery: Any) -> Any:
    """The log of alpha over the jump in log-intensity that one event causes at its own place."""
    return beta * recovery + np.log(2 * np.pi * sigma**2 * np.sqrt(1 - eta**2))


@dataclass(frozen=True)
class Kernel:
    """jump exp(-beta (lag - recovery) - |u|²/2), where u is the whitened displacement.

    Derivatives are with respect to (jump, log beta, log of each of the two `widths`).
    """

    jump: float
    beta: float
    sigma: float
    eta: float
    recovery: float

    @property
    def widths(self) -> Floats:
        """The sds along the two diagonals, which are the principal axes."""
        return self.sigma * np.sqrt([1 + self.eta, 1 - self.eta])

    def whiten(self, places: Floats) -> Floats:
        x, y = places[..., 0], places[..., 1]
        return np.stack([x + y, x - y], axis=-1) / (np.sqrt(2) * self.widths)

    def unwhiten(self, points: Floats) -> Floats:
        u, v = (points * self.widths / np.sqrt(2)).T
        return np.column_stack([u + v, u - v])
