"""P, a matrix near H whose determinant, selected inverse and root P⁻¹ = W Wᵀ are all cheap.

It is block diagonal, with one part for the lead and one for the other unknowns. Each part has its
own *white* coordinates, which W maps to its unknowns. Vectors are rows.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import LinAlgError, eigh

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.threads import matmul
from lgcp_spde.linalg.batch import BatchCholesky
from lgcp_spde.linalg.cholesky import NotPositiveDefinite, Portable
from lgcp_spde.linalg.pattern import Pattern
from lgcp_spde.linalg.solver import System


class DiagonalBlock(ABC):
    """It covers the `unknowns`, and has `width` white coordinates. `flops` is one factoring's."""

    unknowns: slice | Integers
    width: int
    flops: float

    @abstractmethod
    def factor(self, system: System, remainder: Floats) -> float:
        """Take its share of the data's part from `remainder`, and return its log determinant."""

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """P⁻¹ times each row."""

    @abstractmethod
    def colour(self, white: Floats) -> Floats:
        """W times each row."""

    @abstractmethod
    def whiten(self, vectors: Floats) -> Floats:
        """Wᵀ times each row."""

    @abstractmethod
    def fold_inverse(self, packed: Floats) -> None:
        """Write its entries of P⁻¹, packed on the whole pattern."""

    def probes(self, noise: Floats) -> Floats:
        """White vectors, from independent noise on its unknowns."""
        return noise


class Modes(DiagonalBlock):
    """The lead, A ⊗ B + D: the prior precisions in space and in time, and the data's part.

    D is approximated by the product of its margins, M ⊗ N. With Vᵀ B V = I and Vᵀ N V = diag(c),
    A ⊗ B + M ⊗ N splits into the independent matrices A + c_k M = L_k L_kᵀ, and
    W = (I ⊗ V) diag(L_k⁻ᵀ). `order` is a fill-reducing order in space.
    """

    def __init__(self, whole: Pattern, near: Pattern, order: Integers) -> None:
        assert whole.lead and near.lead
        self._whole = whole
        self._near = near
        self._space = whole.lead.space
        self._time = whole.lead.time
        self._close = near.lead.space
        self._inner = self._space.find(self._close.rows, self._close.columns)
        self._factors = BatchCholesky(self._space, order, self._time.size)
        self.unknowns = whole.rows
        self.width = self._space.size * self._factors.width

    def factor(self, system: System, remainder: Floats) -> float:
        """log|P| = Σ_k log|A + c_k M| + nodes × log|B|.

        M is first scaled on both sides by sᵢ = Σₜ Nₜₜ √(Dᵢₜ / Mᵢᵢ Nₜₜ) / Σₜ Nₜₜ, which is 1 if D is
        a product.
        """
        space = self._close
        time = self._time
        base = system.base.lead
        assert base is not None
        blocks = self._near.split(system.guide)[0]
        in_space = blocks @ time.copies
        in_time = space.copies @ blocks
        if not np.isfinite(in_time).all():
            raise NotPositiveDefinite
        in_time /= max(float(in_time @ time.copies), 1e-300)
        # Where a place's share moves about in time, a mean of square roots suits it better.
        plain = np.outer(in_space[space.diagonal], in_time[time.diagonal]) + 1e-300
        ratios = blocks[np.ix_(space.diagonal, time.diagonal)] / plain
        scales = np.sqrt(ratios) @ in_time[time.diagonal] / (in_time[time.diagonal].sum() + 1e-300)
        in_space *= scales[space.rows] * scales[space.columns]
        try:
            multiples, modes = eigh(time.matrix(in_time).toarray(), base.in_time)
            root = np.linalg.cholesky(base.in_time)
        except (LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        added = np.zeros(len(self._space))
        added[self._inner] = in_space
        log_determinant = self._factors.factor(base.space, added, multiples.clip(0))
        self.flops = self._factors.flops
        self._modes = np.pad(modes, ((0, 0), (0, self._factors.width - time.size)))
        # Probes turned by this do not depend on the signs or the order of the modes.
        self._turn = root.T @ self._modes
        self._inverse: Floats | None = None
        self._near.split(remainder)[0][:] -= np.outer(in_space, in_time)
        return float(log_determinant + 2 * space.size * np.log(np.diag(root)).sum())

    def _to_modes(self, vectors: Floats, basis: Floats) -> Floats:
        product = matmul(vectors.reshape(-1, len(basis)), basis)
        return product.reshape(len(vectors), self._space.size, -1)

    def _from_modes(self, vectors: Floats) -> Floats:
        product = matmul(vectors.reshape(-1, self._factors.width), self._modes.T)
        return product.reshape(len(vectors), -1)

    def solve(self, right: Floats) -> Floats:
        vectors = self._to_modes(right, self._modes)
        self._factors.substitute(vectors, forward=True, backward=True)
        return self._from_modes(vectors)

    def colour(self, white: Floats) -> Floats:
        vectors = white.copy().reshape(len(white), self._space.size, -1)
        self._factors.substitute(vectors, forward=False, backward=True)
        return self._from_modes(vectors)

    def whiten(self, vectors: Floats) -> Floats:
        image = self._to_modes(vectors, self._modes)
        self._factors.substitute(image, forward=True, backward=False)
        return image.reshape(len(image), -1)

    def fold_inverse(self, packed: Floats) -> None:
        time = self._time
        if self._inverse is None:
            self._inverse = self._factors.selected_inverse() * self._space.copies[:, None]
        products = self._modes[time.rows] * self._modes[time.columns] * time.copies[:, None]
        matmul(self._inverse, products.T, self._whole.split(packed)[0])

    def probes(self, noise: Floats) -> Floats:
        return self._to_modes(noise, self._turn).reshape(len(noise), -1)


class Border(DiagonalBlock):
    """Other `unknowns`, whose own block of H is factored exactly, as L Lᵀ. Then W = L⁻ᵀ."""

    def __init__(self, whole: Pattern, near: Pattern, unknowns: Integers) -> None:
        assert whole.rest is not None
        self._whole = whole
        self._near = near
        self.unknowns = unknowns
        self.width = len(unknowns)
        numbers = np.full(whole.size, -1)
        numbers[unknowns] = np.arange(len(unknowns))
        rows = numbers[whole.rest.rows]
        columns = numbers[whole.rest.columns]
        self._slots = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._copies = whole.rest.copies[self._slots]
        self._cholesky = Portable(rows[self._slots], columns[self._slots])

    def factor(self, system: System, remainder: Floats) -> float:
        added = self._near.split(system.guide)[1][self._slots]
        self._cholesky.factor(system.base.rest[self._slots] + added)
        lower = self._cholesky.lower()
        lower.sort_indices()
        self._lower = lower.indptr, lower.indices, lower.data
        self.flops = self._cholesky.flops
        self._inverse: Floats | None = None
        self._near.split(remainder)[1][self._slots] -= added
        return self._cholesky.log_determinant

    def solve(self, right: Floats) -> Floats:
        return self._cholesky.solve(right.T).T

    def colour(self, white: Floats) -> Floats:
        columns = np.ascontiguousarray(white.T[self._cholesky.order])
        _backward(*self._lower, columns)
        vectors = np.empty(white.shape)
        vectors[:, self._cholesky.order] = columns.T
        return vectors

    def whiten(self, vectors: Floats) -> Floats:
        columns = np.ascontiguousarray(vectors.T[self._cholesky.order])
        _forward(*self._lower, columns)
        white = np.empty(vectors.shape)
        white[:, self._cholesky.order] = columns.T
        return white

    def fold_inverse(self, packed: Floats) -> None:
        if self._inverse is None:
            self._inverse = self._cholesky.selected_inverse() * self._copies
        self._whole.split(packed)[1][self._slots] = self._inverse


@compiled(nogil=True, fastmath={"contract"})
def _forward(starts: Integers, rows: Integers, values: Floats, x: Floats) -> None:
    """In place: L⁻¹ x, for x as (unknown, vector). Each column of L begins at its diagonal."""
    for j in range(len(x)):
        for r in range(x.shape[1]):
            x[j, r] /= values[starts[j]]
        for slot in range(starts[j] + 1, starts[j + 1]):
            for r in range(x.shape[1]):
                x[rows[slot], r] -= values[slot] * x[j, r]


@compiled(nogil=True, fastmath={"contract"})
def _backward(starts: Integers, rows: Integers, values: Floats, x: Floats) -> None:
    """In place: L⁻ᵀ x."""
    for j in range(len(x) - 1, -1, -1):
        for slot in range(starts[j] + 1, starts[j + 1]):
            for r in range(x.shape[1]):
                x[j, r] -= values[slot] * x[rows[slot], r]
        for r in range(x.shape[1]):
            x[j, r] /= values[starts[j]]
