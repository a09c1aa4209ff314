"""The direct solver: one sparse Cholesky factor over space and time together."""

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.linalg.cholesky import backend
from lgcp_spde.linalg.kronecker import KroneckerPattern
from lgcp_spde.linalg.solver import Solver, System


class Direct(Solver):
    exact, patience = True, 10

    def __init__(self, whole: KroneckerPattern, near: KroneckerPattern) -> None:
        super().__init__(whole, near)
        space, time = whole.space, whole.time
        i, j = space.rows[:, None] * time.size, space.columns[:, None] * time.size
        # Off both diagonals, one value stands for two entries of the lower triangle.
        twice = np.outer(space.copies == 2, time.copies == 2)
        rows = np.append(i + time.rows, (i + time.columns)[twice])
        columns = np.append(j + time.columns, (j + time.rows)[twice])
        self._source = np.append(np.arange(twice.size), np.flatnonzero(twice))
        self._copies = np.where(rows == columns, 1.0, 2.0)
        self._cholesky = backend()(rows, columns)

    @property
    def flops(self) -> float:  # type: ignore[override]
        return self.factorisations * self._cholesky.flops

    def _factor(self, system: System) -> None:
        blocks = np.outer(system.base.space, system.base.time)
        blocks[self.inner] += system.blocks
        self._cholesky.factor(blocks.ravel()[self._source])

    def precondition(self, right: Floats) -> Floats:
        return self._cholesky.solve(right.T).T

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        return self.precondition(right)

    def invert(self, batch: int) -> tuple[float, Floats]:
        folded = np.bincount(self._source, self._copies * self._cholesky.selected_inverse())
        return self._cholesky.log_determinant, folded.reshape(len(self.whole.space), -1)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        noise = np.empty((self.whole.size, count))
        noise[self._cholesky.order] = self._cholesky.lower() @ rng.standard_normal(noise.shape)
        return self._cholesky.solve(noise).T
