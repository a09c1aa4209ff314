"""A few unknowns that are taken out of an iterative solver, and treated exactly.

Write H = [[S, C], [Cᵀ, D]], with the few last. With G = S⁻¹ C and the Schur complement
D - Cᵀ G = L Lᵀ,

    log|H| = log|S| + log|L Lᵀ|,    H⁻¹ = S⁻¹ + Rᵀ R,    R = L⁻¹ [-Gᵀ, I]

Random probes would say little of so few directions, least of all where the lead can mimic them.
"""

import numpy as np
from scipy.linalg import solve_triangular

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.solver import Solver, System

_TOLERANCE = 1e-3


class Schur(Solver):
    """`others` is a solver for S, which holds the `few` at 0."""

    def __init__(self, others: Solver, few: Integers) -> None:
        super().__init__(others.whole, others.near)
        self.exact = others.exact
        self.patience = others.patience
        self._others = others
        self._few = few
        self.width = len(few) + others.width
        self._coupling: Floats | None = None
        rest = self.whole.rest
        assert rest is not None
        numbers = np.full(rest.size, -1)
        numbers[few] = np.arange(len(few))
        # Where each entry of [Cᵀ, D] is among the rest's values, and in that array.
        own = numbers[np.append(rest.rows, rest.columns)]
        used = np.flatnonzero(own >= 0)
        self._slots = used % len(rest)
        self._places = own[used], np.append(rest.columns, rest.rows)[used]

    def _factor(self, system: System) -> None:
        self._others.factor(system)
        self.flops = self._others.flops
        rows = np.zeros((len(self._few), self.whole.size))
        rows[self._places] = (system.base.rest + self.near.split(system.values)[1])[self._slots]
        self._coupling = self._others.solve(rows, _TOLERANCE, self._coupling)
        directions = -self._coupling
        directions[:, self._few] = np.eye(len(self._few))
        # In this form the error is of second order in that of the solve.
        complement = system(directions) @ directions.T
        try:
            root = np.linalg.cholesky((complement + complement.T) / 2)
            self._border = solve_triangular(root, np.eye(len(root)), lower=True) @ directions
        except (np.linalg.LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        self._log_determinant = 2 * float(np.log(np.diag(root)).sum())

    def _through_few(self, right: Floats) -> Floats:
        return (right @ self._border.T) @ self._border

    def precondition(self, right: Floats) -> Floats:
        return self._others.precondition(right) + self._through_few(right)

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        known = self._through_few(right)
        if start is not None:
            assert self._coupling is not None
            start = start + start[:, self._few] @ self._coupling
            start[:, self._few] = 0
        return known + self._others.solve(right, tolerance, start)

    def invert(self, batch: int) -> tuple[float, Floats]:
        log_determinant, packed = self._others.invert(batch)
        self.whole.add_products(packed, self._border, self._border, 1.0)
        return log_determinant + self._log_determinant, packed

    def colour(self, white: Floats) -> Floats:
        of_few, of_others = np.hsplit(white, [len(self._few)])
        return of_few @ self._border + self._others.colour(of_others)
