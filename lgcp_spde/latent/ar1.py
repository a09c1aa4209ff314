"""Q_t: the precision in time, of a process with unit variance and correlation exp(-θ Δt)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde.linalg.kronecker import PairPattern


@dataclass(frozen=True)
class Factor:
    """One Kronecker factor of a precision, as `values` on its pattern, with the derivatives of
    those and of its log determinant in the log of its one parameter."""

    values: Floats
    log_determinant: float
    derivative: Floats
    log_determinant_derivative: float


class AR1Precision:
    """Between two knots, u_k = a_k u_(k-1) + √(1 - a_k²) ε_k, with a_k = exp(-θ Δt_k). So each step
    adds a_k² / (1 - a_k²) to the diagonal of Q_t at both of its ends, over the identity, and puts
    -a_k / (1 - a_k²) between them. log|Q_t| = -Σ log(1 - a_k²)."""

    def __init__(self, knots: Floats) -> None:
        self.knots = knots
        below = sparse.eye(len(knots) + 1, k=-1, format="csr")[:-1, :-1]  # one knot has no such row
        self.pattern = PairPattern(sparse.eye(len(knots)) + below)

    def at(self, theta: float) -> Factor:
        lag = theta * np.diff(self.knots)
        a = np.exp(-lag)
        innovation = -np.expm1(-2 * lag)
        odds = a * a / innovation
        values = self._tridiagonal(odds, -a / innovation)
        values[self.pattern.diagonal] += 1
        derivative = self._tridiagonal(
            -2 * lag * odds / innovation, lag * a * (1 + a * a) / innovation**2
        )
        return Factor(values, -np.log(innovation).sum(), derivative, -2 * float(lag @ odds))

    def _tridiagonal(self, on_both_ends: Floats, between: Floats) -> Floats:
        values = np.zeros(len(self.pattern))
        values[:-1:2] += on_both_ends
        values[2::2] += on_both_ends
        values[1::2] = between
        return values

    def correlation(self, theta: float) -> Floats:
        """Q_t⁻¹, as (knot, knot)."""
        return np.exp(-theta * np.abs(self.knots[:, None] - self.knots))

    def run(self, theta: float, field: Floats, first: int) -> None:
        """In place: turn the independent columns of (node, knot), from `first` on, into the
        process that goes on from those before."""
        lags = theta * np.diff(self.knots)
        for k in range(first, len(self.knots)):
            field[:, k] *= np.sqrt(-np.expm1(-2 * lags[k - 1]))
            field[:, k] += np.exp(-lags[k - 1]) * field[:, k - 1]
