"""Symmetric matrices on the pattern (sparse) ⊗ (tridiagonal)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, group_starts
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.large_arrays import sparse_times
from lgcp_spde._util.threads import in_parallel, matmul

_NONE = slice(0, 0)


def row_products(left: sparse.csr_matrix, right: sparse.csr_matrix) -> sparse.csr_matrix:
    """The Kronecker product of each two rows. In each matrix they have equally many entries."""
    count, width = right.shape
    if not count:
        return sparse.csr_matrix((0, left.shape[1] * width))
    columns = width * left.indices.reshape(count, -1, 1).astype(np.int64)
    columns = columns + right.indices.reshape(count, 1, -1)
    values = left.data.reshape(count, -1, 1) * right.data.reshape(count, 1, -1)
    arrays = values.ravel(), columns.ravel(), values[0].size * np.arange(count + 1)
    return sparse.csr_matrix(arrays, shape=(count, left.shape[1] * width))


def with_even_rows(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    """The same matrix, with short rows padded by zeros so that all have equally many entries."""
    matrix = sparse.csr_matrix(matrix)
    lengths = np.diff(matrix.indptr)
    width = max(lengths.max(initial=0), 1)
    if (lengths == width).all():
        return matrix
    real = np.arange(width) < lengths[:, None]
    firsts = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
    columns = np.repeat(firsts[:, None], width, axis=1)
    values = np.zeros(real.shape)
    columns[real] = matrix.indices
    values[real] = matrix.data
    arrays = values.ravel(), columns.ravel(), width * np.arange(len(lengths) + 1)
    return sparse.csr_matrix(arrays, shape=matrix.shape)


def _sharing(matrix: sparse.csr_matrix, skipped: slice) -> tuple[Integers, Integers]:
    """The pairs of places in a row, other than those that both hold one of the `skipped` columns.
    Every row has those in the same places."""
    first = matrix.indices[: matrix.indptr[1]]
    within = (first >= skipped.start) & (first < skipped.stop)
    one, other = np.tril_indices(len(first))
    kept = ~(within[one] & within[other])
    return one[kept], other[kept]


def row_pairs(matrix: sparse.csr_matrix, skipped: slice = _NONE) -> tuple[Integers, Integers]:
    """The pairs of columns that share a row, with repeats. Rows have equally many entries."""
    if not matrix.nnz:
        return np.zeros(0, int), np.zeros(0, int)
    index = matrix.indices.reshape(matrix.shape[0], -1)
    index = index[np.append(True, (index[1:] != index[:-1]).any(axis=1))]
    one, other = _sharing(matrix, skipped)
    return index[:, one].ravel(), index[:, other].ravel()


class PairPattern:
    """The lower triangle of a symmetric sparsity pattern, as a list of index pairs."""

    def __init__(self, pattern: sparse.spmatrix) -> None:
        lower = sparse.tril(pattern, format="coo")
        self.size = pattern.shape[0]
        self._keys = np.unique(lower.row.astype(np.int64) * self.size + lower.col)
        self.rows, self.columns = np.divmod(self._keys, self.size)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.copies = np.where(self.rows == self.columns, 1.0, 2.0)

    @classmethod
    def of_pairs(cls, size: int, rows: Integers, columns: Integers) -> "PairPattern":
        """From pairs in either order, with any repeats."""
        lower = np.maximum(rows, columns), np.minimum(rows, columns)
        return cls(sparse.coo_matrix((np.ones(len(rows), bool), lower), shape=(size, size)))

    def __len__(self) -> int:
        return len(self._keys)

    @cached_property
    def starts(self) -> Integers:
        """Where each row's pairs begin, and then where the last one's end."""
        return group_starts(self.rows, self.size)

    def holds(self, rows: Integers, columns: Integers) -> bool:
        """Whether all the given pairs are in the pattern."""
        slots = self.find(rows, columns)
        same_row = self.rows[slots] == np.maximum(rows, columns)
        return bool((same_row & (self.columns[slots] == np.minimum(rows, columns))).all())

    def values(self, matrix: sparse.spmatrix) -> Floats:
        return np.asarray(matrix.tocsr()[self.rows, self.columns]).ravel()

    def matrix(self, values: Floats) -> sparse.csr_matrix:
        entries = values * self.copies / 2, (self.rows, self.columns)
        half = sparse.csr_matrix(entries, shape=(self.size, self.size))
        return half + half.T

    def find(self, rows: Integers, columns: Integers) -> Integers:
        """The numbers of the given pairs, which may come in either order."""
        keys = np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)
        return np.searchsorted(self._keys, keys).clip(None, len(self) - 1)

    def products(self, projector: sparse.csr_matrix, skipped: slice = _NONE) -> sparse.csr_matrix:
        """M such that Mᵀ w holds the values of Bᵀ diag(w) B. B's rows have equally many entries."""
        if not (count := projector.shape[0]):
            return sparse.csr_matrix((0, len(self)))
        index = projector.indices.reshape(count, -1)
        data = projector.data.reshape(count, -1)
        a, b = _sharing(projector, skipped)
        arrays = (
            (data[:, a] * data[:, b]).ravel(),
            self.find(index[:, a], index[:, b]).ravel(),
            len(a) * np.arange(count + 1),
        )
        return sparse.csr_matrix(arrays, shape=(count, len(self)))


class KroneckerPattern:
    """Sums of A ⊗ B, for symmetric A on `space` and tridiagonal B on `time`.

    Such a sum is stored as blocks, with a row for each pair of the first pattern and a column
    for each pair of the second. Vectors are rows, with the second index running fastest.
    """

    def __init__(self, space: PairPattern, time: PairPattern) -> None:
        self.space = space
        self.time = time
        self.shape = (space.size, time.size)
        self.size = space.size * time.size
        numbered = space.matrix(np.arange(1.0, len(space) + 1))
        self._links = numbered.indptr, numbered.indices, numbered.data.astype(np.int64) - 1

    def entries(self) -> tuple[Integers, Integers, Integers]:
        """The rows and columns of one triangle, and the value of the blocks that each has."""
        space = self.space
        time = self.time
        i = space.rows[:, None] * time.size
        j = space.columns[:, None] * time.size
        # Off both diagonals, one value stands for two entries.
        twice = np.outer(space.copies == 2, time.copies == 2)
        rows = np.append(i + time.rows, (i + time.columns)[twice])
        columns = np.append(j + time.columns, (j + time.rows)[twice])
        return rows, columns, np.append(np.arange(twice.size), np.flatnonzero(twice))

    def operator(self, blocks: Floats) -> Callable[[Floats], Floats]:
        """Multiplication by the matrix."""
        bands = np.zeros((len(blocks), 2, self.time.size))
        bands[:, 0] = blocks[:, ::2]
        bands[:, 1, :-1] = blocks[:, 1::2]

        def multiply(vectors: Floats) -> Floats:
            vectors = np.ascontiguousarray(vectors).reshape(-1, *self.shape)
            out = np.empty_like(vectors)
            arguments = *self._links, bands, vectors, out
            in_parallel(_multiply, self.space.size, *arguments, work=bands.size * len(out))
            return out.reshape(len(out), -1)

        return multiply

    def add_products(self, packed: Floats, left: Floats, right: Floats, scale: float) -> None:
        """Add the fold of Z = `scale` `left`ᵀ `right`: the F with tr(Z A) = Σ F ∘ blocks(A)."""
        both = [np.ascontiguousarray(a).reshape(-1, *self.shape) for a in (left, right)]
        pairs = self.space.rows, self.space.columns, scale * self.space.copies / 2
        in_parallel(_add_products, len(packed), *pairs, *both, packed, work=packed.size * len(left))


class Product:
    """A ⊗ B, from the values of A and B on a pattern."""

    def __init__(self, pattern: KroneckerPattern, space: Floats, time: Floats) -> None:
        self.space = space
        self.time = time
        self.in_space = pattern.space.matrix(space)
        self.in_time = pattern.time.matrix(time).toarray()

    def __call__(self, vectors: Floats) -> Floats:
        out = np.empty((len(vectors), self.in_space.shape[0], len(self.in_time)))
        for vector, image in zip(vectors, out, strict=True):
            matmul(sparse_times(self.in_space, vector.reshape(image.shape)), self.in_time, image)
        return out.reshape(vectors.shape)


@compiled(nogil=True, fastmath={"contract"})
def _multiply(
    start: int,
    stop: int,
    indptr: Integers,
    indices: Integers,
    pairs: Integers,
    bands: Floats,
    vectors: Floats,
    out: Floats,
) -> None:
    """out = M v for the nodes from `start` to `stop`, where both are (vector, node, knot).

    Each pair of nodes has a tridiagonal block of M. `bands` holds it as (pair, 2, knot): the
    diagonal, and then the entries that join each knot to the next.
    """
    count = out.shape[2]
    same = np.empty(count)
    earlier = np.empty(count)
    later = np.zeros(count)
    for i in range(start, stop):
        for r in range(len(out)):
            for t in range(count):
                same[t] = earlier[t] = later[t] = 0.0
            for slot in range(indptr[i], indptr[i + 1]):
                j = indices[slot]
                pair = pairs[slot]
                for t in range(count):
                    same[t] += bands[pair, 0, t] * vectors[r, j, t]
                    earlier[t] += bands[pair, 1, t] * vectors[r, j, t]
                for t in range(count - 1):
                    later[t] += bands[pair, 1, t] * vectors[r, j, t + 1]
            out[r, i, 0] = same[0] + later[0]
            for t in range(count - 1):
                out[r, i, t + 1] = same[t + 1] + earlier[t] + later[t + 1]


@compiled(nogil=True, fastmath={"contract"})
def _add_products(
    start: int,
    stop: int,
    rows: Integers,
    columns: Integers,
    scales: Floats,
    left: Floats,
    right: Floats,
    packed: Floats,
) -> None:
    """Add leftᵀ right + rightᵀ left, times each pair's scale, at the entries of the pattern.

    `left` and `right` are (vector, node, knot). `packed` is (pair of nodes, pair of knots), where
    column 2t is knot t with itself, and 2t + 1 is knot t with the next.
    """
    count = left.shape[2]
    same = np.empty(count)
    between = np.empty(count)
    for pair in range(start, stop):
        for t in range(count):
            same[t] = between[t] = 0.0
        i = rows[pair]
        j = columns[pair]
        for r in range(len(left)):
            for _ in range(2):
                for t in range(count):
                    same[t] += left[r, i, t] * right[r, j, t]
                for t in range(count - 1):
                    between[t] += (
                        left[r, i, t] * right[r, j, t + 1] + left[r, i, t + 1] * right[r, j, t]
                    )
                i, j = j, i
        for t in range(count):
            packed[pair, 2 * t] += scales[pair] * same[t]
        for t in range(count - 1):
            packed[pair, 2 * t + 1] += scales[pair] * between[t]
