"""The two products of a field's projector A that need a sparsity pattern. Each is the other's
adjoint, so both come from one table of the products of A's columns."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.threads import matmul
from lgcp_spde.linalg.kronecker import KroneckerPattern


class Gram(ABC):
    @abstractmethod
    def assemble(self, weights: Floats) -> Floats:
        """Aᵀ diag(weights) A, as (pair of nodes, pair of knots)."""

    @abstractmethod
    def diagonal(self, folded: Floats) -> Floats:
        """diag(A Z Aᵀ) on the points, for a symmetric Z folded as `Solver.invert` gives it."""


class ScatteredGram(Gram):
    """`products` is (point, entry of the pattern)."""

    def __init__(self, products: sparse.csr_matrix, pattern: KroneckerPattern) -> None:
        self._products = products
        self._shape = len(pattern.space), len(pattern.time)

    def assemble(self, weights: Floats) -> Floats:
        return (self._products.T @ weights.ravel()).reshape(self._shape)

    def diagonal(self, folded: Floats) -> Floats:
        return self._products @ folded.ravel()


class KroneckerGram(Gram):
    """On a grid: `in_space` is (place, pair of nodes), and `in_time` (time, pair of knots)."""

    def __init__(self, in_space: sparse.csr_matrix, in_time: Floats) -> None:
        self._in_space = in_space
        self._in_time = in_time

    def assemble(self, weights: Floats) -> Floats:
        return matmul(self._in_space.T @ weights, self._in_time)

    def diagonal(self, folded: Floats) -> Floats:
        return self._in_space @ matmul(folded, self._in_time.T)


class SummedGram(Gram):
    """On a grid, for a sum of components. Each two have a term: their own Gram, the `slots` of its
    entries among all `entries`, and the share of each that counts."""

    def __init__(self, terms: list[tuple[KroneckerGram, Integers, Floats]], entries: int) -> None:
        self._terms = terms
        self._entries = entries

    def assemble(self, weights: Floats) -> Floats:
        total = np.zeros(self._entries)
        for gram, slots, shares in self._terms:
            sums = shares * gram.assemble(weights)
            total += np.bincount(slots.ravel(), sums.ravel(), self._entries)
        return total[:, None]

    def diagonal(self, folded: Floats) -> Floats:
        first, *rest = self._terms
        total = first[0].diagonal(folded[first[1], 0] * first[2])
        for gram, slots, shares in rest:
            total += gram.diagonal(folded[slots, 0] * shares)
        return total
