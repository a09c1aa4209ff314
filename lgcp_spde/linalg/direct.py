"""The direct solver: one sparse Cholesky factor over space and time together."""

from functools import cached_property

import numpy as np

from lgcp_spde._util.arrays import Floats, group_sums
from lgcp_spde.linalg.cholesky import Cholesky, Portable, backend
from lgcp_spde.linalg.pattern import Pattern
from lgcp_spde.linalg.solver import Solver, System


class Direct(Solver):
    exact = True
    patience = 10

    def __init__(self, whole: Pattern, near: Pattern) -> None:
        super().__init__(whole, near)
        rows, columns, self._source = whole.entries()
        self._copies = np.where(rows == columns, 1.0, 2.0)
        self._kind = backend()

    @cached_property
    def _cholesky(self) -> Cholesky:
        rows, columns, _ = self.whole.entries()
        return self._kind(rows, columns)

    def expect_draws(self) -> None:
        self._kind = Portable

    @property
    def flops(self) -> float:  # type: ignore[override]
        return self.factorisations * self._cholesky.flops

    def _factor(self, system: System) -> None:
        lead = system.base.lead
        values = np.append(np.outer(lead.space, lead.time) if lead else [], system.base.rest)
        values[self.inner] += system.values
        self._cholesky.factor(values[self._source])

    def precondition(self, right: Floats) -> Floats:
        return self._cholesky.solve(right.T).T

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        return self.precondition(right)

    def invert(self, batch: int) -> tuple[float, Floats]:
        packed = group_sums(self._source, self._copies * self._cholesky.selected_inverse())
        return self._cholesky.log_determinant, packed

    def colour(self, white: Floats) -> Floats:
        return self._cholesky.draw(white.T).T
