"""Symmetric matrices on the pattern (sparse) ⊗ (tridiagonal)."""

import numpy as np
from scipy import sparse

from lgcp_spde.arrays import Floats, Integers


class PairPattern:
    """The lower triangle of a symmetric sparsity pattern, as a list of index pairs."""

    def __init__(self, pattern: sparse.spmatrix) -> None:
        lower = sparse.tril(pattern, format="coo")
        self.size = pattern.shape[0]
        self._keys = np.unique(lower.row.astype(np.int64) * self.size + lower.col)
        self.rows, self.columns = np.divmod(self._keys, self.size)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.copies = np.where(self.rows == self.columns, 1.0, 2.0)

    def __len__(self) -> int:
        return len(self._keys)

    def values(self, matrix: sparse.spmatrix) -> Floats:
        return np.asarray(matrix.tocsr()[self.rows, self.columns]).ravel()

    def matrix(self, values: Floats) -> sparse.csr_matrix:
        half = sparse.csr_matrix((values * self.copies / 2, (self.rows, self.columns)))
        return half + half.T

    def products(self, projector: sparse.csr_matrix) -> sparse.csr_matrix:
        """M such that Mᵀ w holds the values of Bᵀ diag(w) B. B's rows have equally many entries."""
        count = projector.shape[0]
        index = projector.indices.reshape(count, -1).astype(np.int64)
        data = projector.data.reshape(count, -1)
        a, b = np.tril_indices(index.shape[1])
        keys = np.maximum(index[:, a], index[:, b]) * self.size
        keys += np.minimum(index[:, a], index[:, b])
        arrays = (
            (data[:, a] * data[:, b]).ravel(),
            np.searchsorted(self._keys, keys.ravel()),
            len(a) * np.arange(count + 1),
        )
        return sparse.csr_matrix(arrays, shape=(count, len(self)))


class KroneckerPattern:
    """Sums of A ⊗ B, for symmetric A and B on two patterns.

    Such a sum is stored as `blocks`, with a row for each pair of the first pattern and a column
    for each pair of the second. Vectors are ordered with the second index running fastest.
    """

    def __init__(self, first: PairPattern, second: PairPattern) -> None:
        self.shape = len(first), len(second)
        i, j = first.rows[:, None] * second.size, first.columns[:, None] * second.size
        # Off both diagonals, one value stands for two entries of the lower triangle.
        twice = np.outer(first.copies == 2, second.copies == 2)
        self.rows: Integers = np.append(i + second.rows, (i + second.columns)[twice])
        self.columns: Integers = np.append(j + second.columns, (j + second.rows)[twice])
        self._source = np.append(np.arange(twice.size), np.flatnonzero(twice))

    def entries(self, blocks: Floats) -> Floats:
        """The values at (`rows`, `columns`)."""
        return blocks.ravel()[self._source]

    def fold(self, entries: Floats) -> Floats:
        """F such that tr(Z A) = Σ F ∘ blocks(A), from the `entries` of a symmetric Z."""
        weighted = np.where(self.rows == self.columns, entries, 2 * entries)
        return np.bincount(self._source, weighted).reshape(self.shape)
