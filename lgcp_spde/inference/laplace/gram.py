"""The two products of a field's projector A that need a sparsity pattern. Each is the other's
adjoint, so both come from one table of the products of A's columns."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.large_arrays import Transposed, sparse_times
from lgcp_spde._util.threads import matmul
from lgcp_spde.linalg.pattern import Pattern


class Gram(ABC):
    @abstractmethod
    def assemble(self, weights: Floats) -> Floats:
        """Aᵀ diag(weights) A, as values on the pattern."""

    @abstractmethod
    def diagonal(self, packed: Floats) -> Floats:
        """diag(A Z Aᵀ) on the points, for a symmetric Z packed as `Solver.invert` gives it."""


class ScatteredGram(Gram):
    """`products` is (point, value of the pattern)."""

    def __init__(self, products: sparse.csr_matrix) -> None:
        self._products = products

    def assemble(self, weights: Floats) -> Floats:
        return self._products.T @ weights.ravel()

    def diagonal(self, packed: Floats) -> Floats:
        return self._products @ packed


class ZeroGram(Gram):
    """For points, of that `shape`, at which none of a pattern's `entries` has a part."""

    def __init__(self, entries: int, shape: tuple[int, ...]) -> None:
        self._entries = entries
        self._shape = shape

    def assemble(self, weights: Floats) -> Floats:
        return np.zeros(self._entries)

    def diagonal(self, packed: Floats) -> Floats:
        return np.zeros(self._shape)


class ScaledGram(Gram):
    """That of A diag(s), from A's own `gram`. `scales` is s, which is the same across the lead."""

    def __init__(self, gram: Gram, pattern: Pattern, scales: Floats) -> None:
        self._gram = gram
        self._products = pattern.zeros()
        of_lead, of_rest = pattern.split(self._products)
        of_lead[:] = scales[pattern.rows.start] ** 2
        if pattern.rest:
            of_rest[:] = scales[pattern.rest.rows] * scales[pattern.rest.columns]

    def assemble(self, weights: Floats) -> Floats:
        return self._products * self._gram.assemble(weights)

    def diagonal(self, packed: Floats) -> Floats:
        return self._gram.diagonal(self._products * packed)


class KroneckerGram(Gram):
    """On a grid: `in_space` is (place, pair of nodes), and `in_time` (time, pair of knots).

    The sparse product is made on whichever are the fewer, the times or the pairs of knots.
    """

    def __init__(self, in_space: sparse.csr_matrix, in_time: Floats) -> None:
        self._in_space = in_space
        self._from_places = Transposed(in_space)
        self._in_time = in_time
        self._narrow = 2 * in_time.shape[1] <= len(in_time) + 2

    def assemble(self, weights: Floats) -> Floats:
        if self._narrow:
            return (self._from_places @ matmul(weights, self._in_time)).ravel()
        return matmul(self._from_places @ weights, self._in_time).ravel()

    def diagonal(self, packed: Floats) -> Floats:
        blocks = packed.reshape(self._in_space.shape[1], -1)
        if self._narrow:
            return matmul(sparse_times(self._in_space, blocks), self._in_time.T)
        return sparse_times(self._in_space, matmul(blocks, self._in_time.T))


class SummedGram(Gram):
    """On a grid, for a sum of components. Each two have a term: their own Gram, the `slots` of its
    entries among all `entries`, and the share of each that counts."""

    def __init__(self, terms: list[tuple[KroneckerGram, Integers, Floats]], entries: int) -> None:
        self._terms = terms
        self._entries = entries

    def assemble(self, weights: Floats) -> Floats:
        total = np.zeros(self._entries)
        for gram, slots, shares in self._terms:
            total += np.bincount(slots, shares * gram.assemble(weights), self._entries)
        return total

    def diagonal(self, packed: Floats) -> Floats:
        terms = (gram.diagonal(packed[slots] * shares) for gram, slots, shares in self._terms)
        total = next(terms)
        for term in terms:
            total += term
        return total


class JoinedGram(Gram):
    """For a `pattern` that has both a `lead` and a `rest`."""

    def __init__(self, pattern: Pattern, lead: Gram, rest: Gram) -> None:
        self._pattern = pattern
        self._lead = lead
        self._rest = rest

    def assemble(self, weights: Floats) -> Floats:
        return np.append(self._lead.assemble(weights), self._rest.assemble(weights))

    def diagonal(self, packed: Floats) -> Floats:
        of_lead, of_rest = self._pattern.split(packed)
        total = self._lead.diagonal(of_lead.ravel())
        total += self._rest.diagonal(of_rest)
        return total
