"""Sparse Cholesky factorisation of many matrices with one pattern."""

import contextlib
import functools
import logging
import os
import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, group_starts
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.threads import threaded_blas
from lgcp_spde._util.validation import choice
from lgcp_spde.linalg import symbolic
from lgcp_spde.linalg.ordering import fill_reducing_order, portable_order
from lgcp_spde.linalg.supernodes import Supernodes

_THREADED_ENTRIES = 300_000


class NotPositiveDefinite(ArithmeticError):
    """The matrix has no Cholesky factor in floating point."""


class Cholesky(ABC):
    """Factors of symmetric matrices whose entries are at (`rows`, `columns`), one triangle only.

    The ordering is found once, unless the rows are `ordered` already. Each `factor` replaces the
    one before.
    """

    def __init__(self, rows: Integers, columns: Integers, ordered: bool = False) -> None:
        self._ordered = ordered
        self._entries: Floats = np.zeros(0)  # of the matrix last factored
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
    def _decompose(self, values: Floats) -> float:
        """Factor, and return the log determinant."""

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """A⁻¹ `right`, for a vector or for columns."""

    @abstractmethod
    def lower(self) -> sparse.csc_matrix:
        """A new copy of L, fill included, where L Lᵀ is the matrix in `order`."""

    def factor(self, values: Floats) -> None:
        if not np.isfinite(values).all():
            raise NotPositiveDefinite
        with self._threads(), np.errstate(all="ignore"):
            log_determinant = self._decompose(values)
        if not np.isfinite(log_determinant):
            raise NotPositiveDefinite
        self.log_determinant = log_determinant
        self._entries = values

    def draw(self, white: Floats) -> Floats:
        """From `white` noise, as a vector or columns, to noise with the covariance A⁻¹.

        That takes a second factor, in the portable order, so that a seed gives one draw everywhere.
        """
        if self._portable._entries is not self._entries:
            self._portable.factor(self._entries)
        return self._portable.draw(white)

    @functools.cached_property
    def _portable(self) -> "Portable":
        return Portable(self.rows, self.columns)

    def selected_inverse(self) -> Floats:
        """The entries of A⁻¹ at (`rows`, `columns`)."""
        lower = self.lower()
        if self._supernodes is None:
            self._set_pattern(lower.indptr, lower.indices, self.order)
        assert self._supernodes
        with self._threads():
            self._supernodes.invert(lower.data)
        return lower.data[self._wanted]

    def _set_pattern(self, indptr: Integers, indices: Integers, order: Integers) -> None:
        """The factor's."""
        self._supernodes = Supernodes(indptr, indices)
        self.flops = float((np.diff(indptr).astype(float) ** 2).sum())
        rank = np.argsort(order)
        self._wanted = self._supernodes.positions(rank[self.rows], rank[self.columns])

    def _threads(self) -> contextlib.AbstractContextManager[Any]:
        return threaded_blas() if len(self.rows) > _THREADED_ENTRIES else contextlib.nullcontext()

    def _compress(self, rows: Integers, columns: Integers) -> tuple[sparse.csc_matrix, Integers]:
        """A matrix with the given entries, and which of them each stored value is."""
        source = np.lexsort((rows, columns))
        arrays = np.ones(len(rows)), rows[source], group_starts(columns, self.size)
        return sparse.csc_matrix(arrays, shape=(self.size, self.size)), source


class Cholmod(Cholesky):
    """CHOLMOD's supernodal factorisation, ordered by METIS, through scikit-sparse 0.4."""

    def _analyse(self) -> Integers:
        cholmod = _import_cholmod()
        self._matrix, self._source = self._compress(self.rows, self.columns)
        method = "natural" if self._ordered else "metis"
        try:
            self._factor = cholmod.analyze(self._matrix, mode="supernodal", ordering_method=method)
        except cholmod.CholmodError:  # built without METIS
            self._factor = cholmod.analyze(self._matrix, mode="supernodal")
        return np.array(self._factor.P())

    def _decompose(self, values: Floats) -> float:
        self._matrix.data = values[self._source]
        try:
            self._factor.cholesky_inplace(self._matrix)
        except _import_cholmod().CholmodNotPositiveDefiniteError:
            raise NotPositiveDefinite from None
        return float(np.log(self._factor.D()).sum())

    def solve(self, right: Floats) -> Floats:
        return self._factor.solve_A(right)

    def lower(self) -> sparse.csc_matrix:
        return self._factor.L()


class NewerCholmod(Cholesky):
    """The same through scikit-sparse 0.5, which has another interface."""

    def _analyse(self) -> Integers:
        cholmod = _import_cholmod()
        matrix, self._source = self._compress(self.rows, self.columns)
        self._matrix = sparse.csc_array(matrix)
        options = {"lower": True, "supernodal_mode": "supernodal"}
        method = "natural" if self._ordered else "metis"
        try:
            self._factor = cholmod.CholeskyFactor(self._matrix, order=method, **options)
        except cholmod.CholmodError:  # built without METIS
            self._factor = cholmod.CholeskyFactor(self._matrix, order="default", **options)
        return np.array(self._factor.perm)

    def _decompose(self, values: Floats) -> float:
        self._matrix.data = values[self._source]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", _import_cholmod().CholmodWarning)
                self._factor.factorize(self._matrix)
        except _import_cholmod().CholmodNotPositiveDefiniteError:
            raise NotPositiveDefinite from None
        return float(self._factor.logdet())

    def solve(self, right: Floats) -> Floats:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", _import_cholmod().CholmodWarning)
            return self._factor.solve(np.asarray(right, float)).reshape(right.shape)

    def lower(self) -> sparse.csc_matrix:
        """scikit-sparse leaves out entries that happen to be zero, so they are put back. Reading
        a factor also ends its supernodal form, so a copy is read."""
        lower = self._factor.copy().get_factor("LL", lower=True)
        indptr, indices = self._filled
        values = _spread(lower.indptr, lower.indices, lower.data, indptr, indices)
        return sparse.csc_matrix((values, indices, indptr), shape=lower.shape)

    @functools.cached_property
    def _filled(self) -> tuple[Integers, Integers]:
        return symbolic.fill_pattern(*symbolic.upper_triangle(self.rows, self.columns, self.order))


@compiled()
def _spread(
    indptr: Integers, indices: Integers, data: Floats, to_indptr: Integers, to_indices: Integers
) -> Floats:
    """A matrix's values on a pattern that holds its own."""
    values = np.empty(len(to_indices))
    column = np.zeros(len(indptr))
    for j in range(len(indptr) - 1):
        for slot in range(indptr[j], indptr[j + 1]):
            column[indices[slot]] = data[slot]
        for slot in range(to_indptr[j], to_indptr[j + 1]):
            values[slot] = column[to_indices[slot]]
            column[to_indices[slot]] = 0.0
    return values


class Supernodal(Cholesky):
    """The package's own factorisation, which needs only SciPy's BLAS."""

    def _analyse(self) -> Integers:
        order: Integers = np.arange(self.size)
        if not self._ordered:
            order = fill_reducing_order(self.rows, self.columns, self.size)
        order = order[symbolic.postorder(*symbolic.upper_triangle(self.rows, self.columns, order))]
        filled = symbolic.fill_pattern(*symbolic.upper_triangle(self.rows, self.columns, order))
        self._set_pattern(*symbolic.padded(*filled), order)
        assert self._supernodes
        self._nodes = self._supernodes
        self._values = np.empty(len(self._nodes.indices))
        return order

    def _decompose(self, values: Floats) -> float:
        self._values[:] = 0
        self._values[self._wanted] = values
        if not self._nodes.factor(self._values):
            raise NotPositiveDefinite
        return 2 * float(np.log(self._values[self._nodes.indptr[:-1]]).sum())

    def solve(self, right: Floats) -> Floats:
        ordered = np.array(right[self.order], float, order="C")
        self._nodes.solve(self._values, ordered.reshape(self.size, -1))
        solution = np.empty(right.shape)
        solution[self.order] = ordered
        return solution

    def lower(self) -> sparse.csc_matrix:
        arrays = self._values.copy(), self._nodes.indices, self._nodes.indptr
        return sparse.csc_matrix(arrays, shape=(self.size, self.size))


class Portable(Cholesky):
    """The installed factorisation, in the portable order.

    It may still permute the subtrees of the elimination tree. That permutes L's rows and columns
    and changes no entry, so nothing depends on it if noise is numbered as the unknowns are.
    """

    def _analyse(self) -> Integers:
        self._outer = portable_order(self.rows, self.columns, self.size)
        self._rank = np.argsort(self._outer)
        self._inner = backend()(self._rank[self.rows], self._rank[self.columns], ordered=True)
        return self._outer[self._inner.order]

    def _decompose(self, values: Floats) -> float:
        return self._inner._decompose(values)

    def solve(self, right: Floats) -> Floats:
        return self._inner.solve(right[self._outer])[self._rank]

    def lower(self) -> sparse.csc_matrix:
        return self._inner.lower()

    def draw(self, white: Floats) -> Floats:
        """With A = L Lᵀ, L times white noise has the covariance A, and A⁻¹ times that has A⁻¹."""
        noise = np.empty(white.shape)
        noise[self.order] = self.lower() @ white[self.order]
        return self.solve(noise)


@functools.cache
def _import_cholmod() -> Any:
    """scikit-sparse's module, or None."""
    try:
        from sksparse import cholmod
    except ModuleNotFoundError:
        return None
    except (ImportError, ValueError) as error:  # built against other libraries
        logging.getLogger("lgcp_spde").warning(
            "scikit-sparse does not load (%s), so lgcp_spde uses its own factorisation.", error
        )
        return None
    return cholmod


def backend() -> type[Cholesky]:
    """CHOLMOD where it is installed, unless LGCP_SPDE_CHOLESKY is `scipy`."""
    wanted = os.environ.get("LGCP_SPDE_CHOLESKY") or "auto"
    choice("LGCP_SPDE_CHOLESKY", wanted, ("auto", "scipy"))
    if wanted == "scipy" or not (cholmod := _import_cholmod()):
        return Supernodal
    return Cholmod if hasattr(cholmod, "analyze") else NewerCholmod
