"""Sparse Cholesky factorisation of many matrices with one pattern, on CHOLMOD or SciPy."""

import contextlib
import functools
import logging
import os
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lgcp_spde._util.arrays import Floats, Integers, group_starts
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.threads import threaded_blas
from lgcp_spde._util.validation import choice
from lgcp_spde.linalg.supernodes import Supernodes

_THREADED_ENTRIES = 300_000


class NotPositiveDefinite(ArithmeticError):
    """The matrix has no Cholesky factor in floating point."""


class Cholesky(ABC):
    """Factors of symmetric matrices whose entries are at (`rows`, `columns`), one triangle only.

    The ordering is found once. Each `factor` replaces the one before.
    """

    def __init__(self, rows: Integers, columns: Integers) -> None:
        self.rows = np.maximum(rows, columns)
        self.columns = np.minimum(rows, columns)
        self.size = int(self.rows.max()) + 1
        self.flops = 0.0  # in one factorisation; known after the first inverse
        self.log_determinant = np.nan
        self._supernodes: Supernodes | None = None
        self.order = self._analyse()

    @abstractmethod
    def _analyse(self) -> Integers:
        """Prepare for the pattern, and return the fill-reducing order of its rows."""

    @abstractmethod
    def _pivots(self, values: Floats) -> Floats:
        """Factor, and return the squares of the factor's diagonal."""

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """A⁻¹ `right`, for a vector or for columns."""

    @abstractmethod
    def lower(self) -> sparse.csc_matrix:
        """A new copy of L, fill included, where L Lᵀ is the matrix in `order`."""

    def factor(self, values: Floats) -> None:
        if not np.isfinite(values).all():
            raise NotPositiveDefinite
        with self._threads():
            pivots = self._pivots(values)
        if not (pivots > 0).all():
            raise NotPositiveDefinite
        self.log_determinant = float(np.log(pivots).sum())

    def draw(self, white: Floats) -> Floats:
        """From `white` noise, as a vector or columns, to noise with the covariance A⁻¹.

        With A = L Lᵀ, L times white noise has the covariance A, and A⁻¹ times that has A⁻¹.
        """
        noise = np.empty(white.shape)
        noise[self.order] = self.lower() @ white
        return self.solve(noise)

    def selected_inverse(self) -> Floats:
        """The entries of A⁻¹ at (`rows`, `columns`)."""
        lower = self.lower()
        if self._supernodes is None:
            self._supernodes = Supernodes(lower.indptr, lower.indices)
            self.flops = float((np.diff(lower.indptr).astype(float) ** 2).sum())
            rank = np.argsort(self.order)
            self._wanted = self._supernodes.positions(rank[self.rows], rank[self.columns])
        with self._threads():
            self._supernodes.invert(lower.data)
        return lower.data[self._wanted]

    def _threads(self) -> contextlib.AbstractContextManager[Any]:
        return threaded_blas() if len(self.rows) > _THREADED_ENTRIES else contextlib.nullcontext()

    def _compress(self, rows: Integers, columns: Integers) -> tuple[sparse.csc_matrix, Integers]:
        """A matrix with the given entries, and which of them each stored value is."""
        source = np.lexsort((rows, columns))
        arrays = np.ones(len(rows)), rows[source], group_starts(columns, self.size)
        return sparse.csc_matrix(arrays, shape=(self.size, self.size)), source


class Cholmod(Cholesky):
    """CHOLMOD's supernodal factorisation, ordered by METIS."""

    def _analyse(self) -> Integers:
        cholmod = _import_cholmod()
        self._matrix, self._source = self._compress(self.rows, self.columns)
        try:
            self._factor = cholmod.analyze(self._matrix, mode="supernodal", ordering_method="metis")
        except cholmod.CholmodError:  # built without METIS
            self._factor = cholmod.analyze(self._matrix, mode="supernodal")
        return np.array(self._factor.P())

    def _pivots(self, values: Floats) -> Floats:
        self._matrix.data = values[self._source]
        try:
            self._factor.cholesky_inplace(self._matrix)
        except _import_cholmod().CholmodNotPositiveDefiniteError:
            raise NotPositiveDefinite from None
        return self._factor.D()

    def solve(self, right: Floats) -> Floats:
        return self._factor.solve_A(right)

    def lower(self) -> sparse.csc_matrix:
        return self._factor.L()


class SuperLU(Cholesky):
    """SciPy's LU factorisation without pivoting, which is L D Lᵀ for a definite matrix."""

    def _analyse(self) -> Integers:
        off = np.flatnonzero(self.rows != self.columns)
        rows = np.concatenate([self.rows, self.columns[off]])
        columns = np.concatenate([self.columns, self.rows[off]])
        dominant = self._compress(rows, columns)[0] + self.size * sparse.identity(self.size)
        rank = self._lu(dominant.tocsc(), "MMD_AT_PLUS_A").perm_c
        self._matrix, source = self._compress(rank[rows], rank[columns])
        self._source = np.concatenate([np.arange(len(self.rows)), off])[source]
        self._filled = fill_pattern(self._matrix.indptr, self._matrix.indices)
        return np.argsort(rank)

    @staticmethod
    def _lu(matrix: sparse.csc_matrix, ordering: str) -> Any:
        return splu(matrix, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _pivots(self, values: Floats) -> Floats:
        self._matrix.data = values[self._source]
        try:
            self._factor = self._lu(self._matrix, "NATURAL")
        except RuntimeError:
            raise NotPositiveDefinite from None
        if (self._factor.perm_r != np.arange(self.size)).any():
            raise NotPositiveDefinite
        self._diagonal = self._factor.U.diagonal()
        return self._diagonal

    def solve(self, right: Floats) -> Floats:
        solution = np.empty(right.shape)
        solution[self.order] = self._factor.solve(right[self.order])
        return solution

    def lower(self) -> sparse.csc_matrix:
        unit = self._factor.L
        indptr, indices = self._filled
        values = _spread(unit.indptr, unit.indices, unit.data, indptr, indices)
        values *= np.repeat(np.sqrt(self._diagonal), np.diff(indptr))
        return sparse.csc_matrix((values, indices, indptr), shape=unit.shape)


@compiled()
def fill_pattern(indptr: Integers, indices: Integers) -> tuple[Integers, Integers]:
    """The factor's pattern. Row i holds the elimination tree's paths up from row i of A."""
    size = len(indptr) - 1
    parent = np.full(size, -1)
    seen = np.full(size, -1)
    starts = np.zeros(size + 1, np.int64)
    cursor = np.zeros(size, np.int64)
    rows = np.empty(0, np.int32)
    for sweep in range(2):  # count, then fill
        for i in range(size):
            seen[i] = -1
            for j in indices[indptr[i] : indptr[i + 1]]:
                while j <= i and seen[j] != i:
                    seen[j] = i
                    if sweep:
                        rows[starts[j] + cursor[j]] = i
                    cursor[j] += 1
                    if j < i:
                        if parent[j] < 0:
                            parent[j] = i
                        j = parent[j]
        if not sweep:
            for j in range(size):
                starts[j + 1] = starts[j] + cursor[j]
                cursor[j] = 0
            rows = np.empty(starts[size], np.int32)
    return starts, rows


@compiled()
def _spread(
    indptr: Integers, indices: Integers, data: Floats, to_indptr: Integers, to_indices: Integers
) -> Floats:
    """Values on the full pattern: SciPy leaves out entries that happen to be zero."""
    values = np.empty(len(to_indices))
    column = np.zeros(len(indptr))
    for j in range(len(indptr) - 1):
        for slot in range(indptr[j], indptr[j + 1]):
            column[indices[slot]] = data[slot]
        for slot in range(to_indptr[j], to_indptr[j + 1]):
            values[slot] = column[to_indices[slot]]
            column[to_indices[slot]] = 0.0
    return values


@functools.cache
def _import_cholmod() -> Any:
    """scikit-sparse's module, or None after saying, once, how to get it."""
    try:
        from sksparse import cholmod

        if hasattr(cholmod, "analyze"):
            return cholmod
        reason = "scikit-sparse is 0.5 or later, which has another interface"
    except ModuleNotFoundError:
        reason = "scikit-sparse is not installed"
    except (ImportError, ValueError) as error:  # built against other libraries
        reason = f"scikit-sparse does not load ({error})"
    logging.getLogger("lgcp_spde").warning(
        "lgcp_spde is using SciPy's sparse factorisation, because %s. CHOLMOD is several times "
        "faster: install SuiteSparse and OpenBLAS (apt install libsuitesparse-dev "
        "libopenblas-dev), then pip install 'scikit-sparse<0.5'.",
        reason,
    )
    return None


def backend() -> type[Cholesky]:
    """CHOLMOD where it is installed, unless LGCP_SPDE_CHOLESKY is `scipy`."""
    wanted = os.environ.get("LGCP_SPDE_CHOLESKY") or "auto"
    choice("LGCP_SPDE_CHOLESKY", wanted, ("auto", "scipy"))
    return Cholmod if wanted == "auto" and _import_cholmod() else SuperLU
