"""How the kernels of several events combine: λ = exp(η) ψ(D), where D is their sum.

Both choices of ψ are convex with a concave log, so the likelihood is concave in the heights.
"""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Numbers
from lgcp_spde.history.integrals.in_time import LARGEST_D


class Response(NamedTuple):
    """ψ is exp D, up to the `knee`. Beyond it ψ goes on in a straight line."""

    knee: float

    def _split(self, total: Numbers) -> tuple[Numbers, Numbers]:
        under = np.real(total) < self.knee
        return np.where(under, total, self.knee), np.where(under, 0.0, total - self.knee)

    def excess(self, total: Numbers) -> Numbers:
        """ψ - 1."""
        below, beyond = self._split(total)
        return np.expm1(below) + np.exp(self.knee) * beyond

    def slope(self, total: Numbers) -> Numbers:
        return np.exp(self._split(total)[0])

    def log(self, total: Numbers) -> Numbers:
        below, beyond = self._split(total)
        return below + np.log1p(beyond)

    def log_slope(self, total: Numbers) -> Numbers:
        return 1 / (1 + self._split(total)[1])

    def total_for(self, log: Numbers) -> Numbers:
        """The inverse of `log`."""
        below, beyond = self._split(log)
        return below + np.expm1(beyond)


#: Effects multiply, as under the log link. Its knee only keeps exp from overflowing.
MULTIPLYING = Response(LARGEST_D)
#: Inhibition multiplies, and excitation adds, as the offspring of different parents do.
ADDING = Response(0.0)
