"""A Cholesky factor in dense blocks: making it, solving with it, and its selected inverse."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled


class Supernodes:
    """A Cholesky factor's pattern, grouped into runs of columns that share their rows.

    `indptr` and `indices` are compressed columns with sorted rows, and include all fill.
    """

    def __init__(self, indptr: Integers, indices: Integers, widest: int = 384) -> None:
        self.indptr = indptr.astype(np.int64)
        self.indices = indices.astype(np.int32)
        counts = np.diff(self.indptr)
        below = self.indices[self.indptr[:-2] + (counts[:-1] > 1)]
        joins = (counts[1:] == counts[:-1] - 1) & (below == np.arange(1, len(counts)))
        opens = np.concatenate([[True], ~joins])
        rank = np.arange(len(counts)) - np.flatnonzero(opens)[np.cumsum(opens) - 1]
        opens |= rank % widest == 0
        self.starts = np.append(np.flatnonzero(opens), len(counts))
        self.first = self.starts[np.cumsum(opens) - 1]
        self._scratch = np.zeros(int(counts.max()) ** 2)

    def positions(self, rows: Integers, columns: Integers) -> Integers:
        """Where entries of the symmetric matrix are stored."""
        lower = np.maximum(rows, columns)
        upper = np.minimum(rows, columns)
        return _search(self.indptr, self.indices, lower.astype(np.int64), upper.astype(np.int64))

    def factor(self, values: Floats) -> bool:
        """Overwrite a matrix with its factor, and say whether it was positive definite.

        For columns J with rows R below them: L_JJ L_JJᵀ = A_JJ and L_RJ = A_RJ L_JJ⁻ᵀ. Then
        L_RJ L_RJᵀ is taken from A_RR.
        """
        for start, width, rest in self._blocks:
            top = np.zeros((width, width), order="F")
            side = np.empty((rest, width), order="F")
            _move(self.indptr, values, start, top.T, side.T, False)
            top, failed = lapack.dpotrf(top, lower=1, overwrite_a=1, clean=0)
            if failed:
                return False
            if rest:
                side = blas.dtrsm(1.0, top, side, side=1, lower=1, trans_a=1, overwrite_b=1)
                update = self._scratch[: rest * rest].reshape(rest, rest)
                blas.dsyrk(1.0, side, 0.0, update.T, lower=1, overwrite_c=1)
                last = start + width - 1
                _exchange(self.indptr, self.indices, self.first, values, last, update, True)
            _move(self.indptr, values, start, top.T, side.T, True)
        return True

    def solve(self, values: Floats, right: Floats) -> None:
        """Overwrite `right`, which is (row, right side), with (L Lᵀ)⁻¹ times it."""
        _substitute(self.indptr, self.indices, self.starts, values, right)

    @cached_property
    def _blocks(self) -> list[tuple[int, int, int]]:
        """Each supernode's first column, its width, and the number of rows below it."""
        widths = np.diff(self.starts)
        rests = np.diff(self.indptr)[self.starts[:-1]] - widths
        return list(zip(self.starts.tolist(), widths.tolist(), rests.tolist(), strict=False))

    def invert(self, values: Floats) -> None:
        """Overwrite the factor L with the same entries of Z = (L Lᵀ)⁻¹.

        For columns J with rows R below them, and U = L_RJ L_JJ⁻¹, working from the last column:
        Z_RJ = -Z_RR U and Z_JJ = (L_JJ L_JJᵀ)⁻¹ - Uᵀ Z_RJ.
        """
        for start, width, rest in reversed(self._blocks):
            top = np.zeros((width, width), order="F")
            side = np.empty((rest, width), order="F")
            _move(self.indptr, values, start, top.T, side.T, False)
            inverse = lapack.dtrtri(top, lower=1, overwrite_c=1)[0]
            top = blas.dsyrk(1.0, inverse, trans=1, lower=1)
            if rest:
                known = self._scratch[: rest * rest].reshape(rest, rest)
                last = start + width - 1
                _exchange(self.indptr, self.indices, self.first, values, last, known, False)
                scaled = blas.dtrmm(1.0, inverse, side, side=1, lower=1, overwrite_b=1)
                side = blas.dsymm(-1.0, known.T, scaled, lower=1)
                top = blas.dgemm(-1.0, scaled, side, 1.0, top, trans_a=1, overwrite_c=1)
            _move(self.indptr, values, start, top.T, side.T, True)


@compiled(inner=True)
def longest_run(starts: Integers) -> int:
    longest = 0
    for k in range(len(starts) - 1):
        longest = max(longest, starts[k + 1] - starts[k])
    return longest


@compiled()
def _search(indptr: Integers, indices: Integers, rows: Integers, columns: Integers) -> Integers:
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        low = indptr[columns[k]]
        high = indptr[columns[k] + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if indices[middle] < rows[k]:
                low = middle + 1
            else:
                high = middle
        found[k] = low
    return found


@compiled()
def _move(
    indptr: Integers, values: Floats, start: int, top: Floats, side: Floats, store: bool
) -> None:
    """Copy a supernode out of `values`, or back in. `top` and `side` hold a column in each row."""
    width, rest = side.shape
    for j in range(width):
        column = values[indptr[start + j] : indptr[start + j + 1]]
        upper = top[j, j:]
        lower = column[width - j :]
        if store:
            for i in range(width - j):
                column[i] = upper[i]
            for i in range(rest):
                lower[i] = side[j, i]
        else:
            for i in range(width - j):
                upper[i] = column[i]
            for i in range(rest):
                side[j, i] = lower[i]


@compiled()
def _exchange(
    indptr: Integers,
    indices: Integers,
    first: Integers,
    values: Floats,
    last: int,
    out: Floats,
    subtract: bool,
) -> None:
    """For the rows R below column `last`, copy the entries (R, R) to a triangle of `out`, or
    subtract that triangle from them."""
    rows = indices[indptr[last] + 1 : indptr[last + 1]]
    offsets = np.empty(len(rows), np.uint32)
    current = -1
    for j in range(len(rows)):
        column = rows[j]
        if first[column] != current:
            current = first[column]
            slot = indptr[current] + column - current
            for i in range(j, len(rows)):
                while indices[slot] < rows[i]:
                    slot += 1
                offsets[i] = slot - indptr[current]
        source = values[indptr[column] - (column - current) :]
        target = out[j, j:]
        picks = offsets[j:]
        if subtract:
            for i in range(len(picks)):
                source[picks[i]] -= target[i]
        else:
            for i in range(len(picks)):
                target[i] = source[picks[i]]


@compiled(fastmath={"contract", "reassoc", "nsz"})
def _substitute(
    indptr: Integers, indices: Integers, starts: Integers, values: Floats, right: Floats
) -> None:
    """Forward and then back. A supernode's rows are gathered, so that its loops are dense."""
    count = right.shape[1]
    nodes = len(starts) - 1
    dense = np.empty((count, longest_run(indptr)))
    for step in range(2 * nodes):
        node = step if step < nodes else 2 * nodes - 1 - step
        head = starts[node]
        width = starts[node + 1] - head
        rows = indices[indptr[head] : indptr[head + 1]]
        for i in range(len(rows)):
            for k in range(count):
                dense[k, i] = right[rows[i], k]
        for turn in range(width):
            j = turn if step < nodes else width - 1 - turn
            pivot = values[indptr[head + j]]
            column = values[indptr[head + j] + 1 : indptr[head + j + 1]]
            for k in range(count):
                below = dense[k, j + 1 : len(rows)]
                value = dense[k, j]
                if step < nodes:
                    value /= pivot
                    for i in range(len(column)):
                        below[i] -= value * column[i]
                else:
                    for i in range(len(column)):
                        value -= below[i] * column[i]
                    value /= pivot
                dense[k, j] = value
        for i in range(len(rows) if step < nodes else width):
            for k in range(count):
                right[rows[i], k] = dense[k, i]
