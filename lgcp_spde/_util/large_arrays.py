"""Arithmetic on arrays too large for the processor's caches, shared between the cores.

Small arrays go to NumPy and SciPy as they are, so a small fit compiles nothing here.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Numbers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.threads import in_parallel

_BLOCK = 2**17  # entries
_LARGE = 2**20  # entries of an array
_LARGE_PRODUCT = 2**22  # multiplications


def entrywise(
    function: Callable[..., Floats], first: Floats, *others: Numbers, out: Floats | None = None
) -> Floats:
    """`function(first, *others)`, a block of rows at a time, so that its temporaries stay small.

    It must work entry by entry, and the `others` must broadcast to the shape of the `first`.
    A large result is put in any `out`, which may be one of them.
    """
    if first.size < _LARGE:
        return function(first, *others)
    arrays = [first, *(np.broadcast_to(each, first.shape) for each in others)]
    if out is None:
        out = np.empty(first.shape, function(*(each[:0] for each in arrays)).dtype)
    height = max(_BLOCK * len(first) // first.size, 1)
    errors = np.geterr()  # each thread has its own

    def blocks(start: int, stop: int) -> None:
        with np.errstate(**errors):
            for top in range(start, stop, height):
                rows = slice(top, min(top + height, stop))
                out[rows] = function(*(each[rows] for each in arrays))

    in_parallel(blocks, len(first), work=first.size)
    return out


def dot(left: Floats, right: Floats) -> float:
    """The sum of all the products. A `right` in single precision is not converted as a whole."""
    if right.dtype != np.float32:
        return float(np.vdot(left, right))
    return float(np.einsum("i,i->", left.ravel(), right.ravel()))


def sparse_times(matrix: sparse.csr_matrix, dense: Floats) -> Floats:
    """`matrix @ dense`, for a `dense` with two axes."""
    if not _is_large(matrix, dense):
        return matrix @ dense
    out = np.empty((matrix.shape[0], dense.shape[1]))
    arguments = matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(dense), out
    in_parallel(_rows_times, len(out), *arguments, work=np.inf)
    return out


class Transposed:
    """The transpose of a sparse matrix that multiplies many dense ones."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self._columns = matrix.T

    @cached_property
    def _rows(self) -> sparse.csr_matrix:
        return self._columns.tocsr()

    def __matmul__(self, dense: Floats) -> Floats:
        large = _is_large(self._columns, dense)
        return sparse_times(self._rows, dense) if large else self._columns @ dense


def _is_large(matrix: sparse.spmatrix, dense: Floats) -> bool:
    if dense.ndim != 2 or not matrix.dtype == dense.dtype == float:
        return False
    return bool(dense.shape[1] >= 8 and matrix.nnz * dense.shape[1] >= _LARGE_PRODUCT)


@compiled(nogil=True, fastmath={"contract"})
def _rows_times(
    start: int,
    stop: int,
    indptr: Integers,
    indices: Integers,
    values: Floats,
    dense: Floats,
    out: Floats,
) -> None:
    for i in range(start, stop):
        for k in range(out.shape[1]):
            out[i, k] = 0.0
        for slot in range(indptr[i], indptr[i + 1]):
            j = indices[slot]
            value = values[slot]
            for k in range(out.shape[1]):
                out[i, k] += value * dense[j, k]
