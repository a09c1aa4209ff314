"""Linear constraints C x = 0 on a normal vector, by conditioning (Rue and Held 2005, §2.3.3).

If x has the precision H, write V = H⁻¹ Cᵀ. Given the constraints, x has the covariance

    H⁻¹ - V (C V)⁻¹ Vᵀ

and log|H| + log|C V| takes the place of log|H| in its density, apart from a constant.
"""

import numpy as np
from scipy.linalg import solve_triangular

from lgcp_spde._util.arrays import Floats
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.solver import Solver, System

_TOLERANCE = 1e-6  # of V. log|C V| has an error of its square
_LEAST_VARIANCE = 1e-12  # of that without the constraints, where they pin an unknown


class Kriging:
    """The map x → x - V (C V)⁻¹ C x, whose results obey the constraints even if V is inexact.

    Args:
        constraints: C.
        covariances: Vᵀ.

    Attributes:
        log_determinant: log|C V|.
        lost: Z, with Zᵀ Z = V (C V)⁻¹ Vᵀ, which is the covariance that the constraints take away.
    """

    def __init__(self, constraints: Floats, covariances: Floats) -> None:
        self._constraints = constraints
        gram = constraints @ covariances.T
        try:
            root = np.linalg.cholesky((gram + gram.T) / 2)
            self.lost = solve_triangular(root, covariances, lower=True)
        except (np.linalg.LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        self._corrections = np.linalg.solve(gram.T, covariances)
        self.log_determinant = 2 * float(np.log(np.diag(root)).sum())

    def __call__(self, vectors: Floats) -> Floats:
        """Of one vector, or of each row."""
        return vectors - (vectors @ self._constraints.T) @ self._corrections


class Constrained(Solver):
    """The solver `free`, within the subspace where C x = 0. Newton's steps then stay there."""

    def __init__(self, free: Solver, constraints: Floats) -> None:
        super().__init__(free.whole, free.near)
        self.exact = free.exact
        self.patience = free.patience
        self.width = free.width
        self._free = free
        self._constraints = constraints

    def expect_draws(self) -> None:
        self._free.expect_draws()

    def _factor(self, system: System) -> None:
        free = self._free
        constraints = self._constraints
        free.factor(system)
        self.flops = free.flops
        self._kriging = Kriging(constraints, free.solve(constraints, _TOLERANCE))
        # A preconditioner stays symmetric only under its own covariances.
        self._for_preconditioner = self._kriging
        if not free.exact:
            self._for_preconditioner = Kriging(constraints, free.precondition(constraints))

    def precondition(self, right: Floats) -> Floats:
        return self._for_preconditioner(self._free.precondition(right))

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        return self._kriging(self._free.solve(right, tolerance, start))

    def invert(self, batch: int) -> tuple[float, Floats]:
        log_determinant, packed = self._free.invert(batch)
        diagonal = self.whole.diagonal
        least = _LEAST_VARIANCE * np.abs(packed[diagonal])
        self.whole.add_products(packed, self._kriging.lost, self._kriging.lost, -1.0)
        packed[diagonal] = np.maximum(packed[diagonal], least)
        return log_determinant + self._kriging.log_determinant, packed

    def colour(self, white: Floats) -> Floats:
        return self._kriging(self._free.colour(white))
