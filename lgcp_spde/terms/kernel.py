"""The kernel that one event adds to the log-intensity."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.terms.rotation import Frames


def log_alpha_per_jump(beta: Any, sigma: Any, eta: Any, recovery: Any) -> Any:
    """The log of alpha over the jump in log-intensity that one event causes at its own place."""
    return beta * recovery + np.log(2 * np.pi * sigma**2 * np.sqrt(1 - eta**2))


@dataclass(frozen=True)
class Kernel:
    """jump exp(-beta (lag - recovery) - |u|²/2), where u is the whitened displacement.

    Derivatives are with respect to (jump, log beta, log of each of the two `widths`).
    With `frames`, displacements are as they were at the later time.
    """

    jump: float
    beta: float
    sigma: float
    eta: float
    recovery: float
    frames: Frames | None = None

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
