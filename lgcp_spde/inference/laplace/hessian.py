"""H, the latent vector's posterior precision: the field's sparse block, with a dense border."""

import numpy as np
from scipy.linalg import solve_triangular

from lgcp_spde._util.arrays import Floats
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.krylov import conjugate_gradients
from lgcp_spde.linalg.solver import Solver, System

_BORDER_TOLERANCE = 1e-4


class Hessian:
    """`system` is the field's block, and `columns` the coefficients' columns, held as rows."""

    def __init__(self, system: System | None, columns: Floats) -> None:
        self.system = system
        self.columns = columns
        self.size = columns.shape[1] - len(columns)

    def __call__(self, vectors: Floats) -> Floats:
        assert self.system is not None
        if not len(self.columns):
            return self.system(vectors)
        image = vectors[:, self.size :] @ self.columns
        image[:, : self.size] += self.system(vectors[:, : self.size])
        image[:, self.size :] = vectors @ self.columns.T
        return image


class Factor:
    """H⁻¹ is the inverse of the field's block, plus `border`ᵀ `border`.

    Write H = [[S, C], [Cᵀ, D]]. The coefficients stay out of the sparse solver, and enter through
    the Schur complement D - Cᵀ S⁻¹ C = L Lᵀ, whose log determinant is `log_schur`. Then `border`
    is L⁻¹ [-Cᵀ S⁻¹, I], of shape (coefficient, latent). A `Factor` goes on serving as a
    preconditioner after the solver has moved to another matrix.
    """

    def __init__(self, hessian: Hessian, solver: Solver | None, old: "Factor | None") -> None:
        self._solver = solver
        self._size = hessian.size
        cross, schur = np.hsplit(hessian.columns, [hessian.size])
        self._coupling: Floats = np.zeros(cross.shape)
        if solver and hessian.system:
            solver.factor(hessian.system)
            if len(cross):
                self._coupling = solver.solve(
                    cross, _BORDER_TOLERANCE, old._coupling if old else None
                )
                # In this form the error is of second order in that of the solve.
                image = cross if solver.exact else 2 * cross - hessian.system(self._coupling)
                schur = schur - image @ self._coupling.T
        self.border = np.hstack([-self._coupling, np.eye(len(cross))])
        self.log_schur = 0.0
        if len(cross):
            try:
                root = np.linalg.cholesky((schur + schur.T) / 2)
                self.border = solve_triangular(root, np.eye(len(root)), lower=True) @ self.border
            except (np.linalg.LinAlgError, ValueError):
                raise NotPositiveDefinite from None
            self.log_schur = 2 * float(np.log(np.diag(root)).sum())

    @property
    def exact(self) -> bool:
        """Whether `precondition` is H⁻¹ itself."""
        return self._solver is None or self._solver.exact

    def precondition(self, right: Floats) -> Floats:
        solution = (right @ self.border.T) @ self.border
        if self._solver:
            solution[:, : self._size] += self._solver.precondition(right[:, : self._size])
        return solution

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """H⁻¹ times each row. The solver must still hold this H."""
        solution = (right @ self.border.T) @ self.border
        if self._solver:
            start = None if start is None else (start - solution)[:, : self._size]
            solution[:, : self._size] += self._solver.solve(
                right[:, : self._size], tolerance, start
            )
        return solution

    def newton(self, hessian: Hessian, gradient: Floats, tolerance: float) -> tuple[Floats, bool]:
        """A Newton step for a newer H, and whether this factor reached it in good time."""
        assert self._solver is not None
        step, solved = conjugate_gradients(
            hessian, self.precondition, gradient[None], tolerance, self._solver.patience
        )
        return step[0], solved

    @property
    def width(self) -> int:
        """The normal numbers that make one draw."""
        return len(self.border) + (self._solver.width if self._solver else 0)

    def colour(self, white: Floats) -> Floats:
        """From rows of `width` standard normals, to rows with the covariance H⁻¹. The solver must
        still hold this H."""
        of_border, of_field = np.hsplit(white, [len(self.border)])
        draws = of_border @ self.border
        if self._solver:
            draws[:, : self._size] += self._solver.colour(of_field)
        return draws

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.colour(rng.standard_normal((count, self.width)))
