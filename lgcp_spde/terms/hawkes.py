"""The history term: what the user fixes, and what is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.errors import InputError
from lgcp_spde.terms.priors import Prior, Setting, check_setting
from lgcp_spde.terms.rotation import Rotation
from lgcp_spde.validation import non_negative


@dataclass(frozen=True, eq=False, kw_only=True)
class Hawkes:
    """Each event adds alpha exp(-beta lag) φ(distance) to the log-intensity once lag > recovery.

    φ is the normal density with sd `sigma` on both axes and correlation `eta`. Each of the four
    is a number (fixed), a prior, or None for a default prior scaled to the window. `recovery` is
    a number, or a sequence of them to profile over. With a `rotation`, distances are as they
    were when the later event came, and the kernel is round.
    """

    alpha: Setting = None
    beta: Setting = None
    sigma: Setting = None
    eta: Setting = None
    recovery: float | Sequence[float] | Floats = 0.0
    rotation: Rotation | None = None

    def __post_init__(self) -> None:
        check_setting("history.alpha", self.alpha, low=-np.inf)
        check_setting("history.beta", self.beta, low=0)
        check_setting("history.sigma", self.sigma, low=0)
        check_setting("history.eta", self.eta, low=-1, high=1)
        if self.recovery is None or isinstance(self.recovery, Prior) or not self.recoveries:
            raise InputError("recovery must be a number, or a list of numbers to profile over.")
        if not isinstance(self.rotation, Rotation | None):
            raise InputError(f"rotation must be Rotation(radius, speed), not {self.rotation!r}.")
        if self.rotation and self.eta not in (None, 0):
            raise InputError("A rotating disc has no fixed diagonal, so leave out eta.")

    @property
    def recoveries(self) -> list[float]:
        given: Any = self.recovery
        values = list(given) if np.ndim(given) == 1 else [given]
        return sorted({non_negative("history.recovery", value) for value in values})
