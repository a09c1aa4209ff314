"""Q(θ), the prior precision of one latent component."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lgcp_spde._util.arrays import Floats, Integers, Values
from lgcp_spde._util.complex_step import STEP
from lgcp_spde.linalg.cholesky import backend
from lgcp_spde.linalg.constrained import Kriging
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product
from lgcp_spde.parameters.hyperparameters import Parameter


class PrecisionDerivative(NamedTuple):
    """∂Q = `space` ⊗ `time`, each as values on the pattern, and ∂ log|Q|."""

    space: Floats
    time: Floats
    log_determinant: float


class PrecisionMatrix(NamedTuple):
    """Q and log|Q|, with a derivative in each of the component's working quantities."""

    matrix: Product
    log_determinant: float
    derivatives: list[PrecisionDerivative]


class Precision(ABC):
    """Computes Q at one θ after another, and may keep factors between calls.

    Q is held as A ⊗ B on `pattern`. Where it is no Kronecker product, B is the number 1.
    `order` is a fill-reducing order of A's rows.
    """

    pattern: KroneckerPattern
    order: Integers

    @abstractmethod
    def at(self, values: Values) -> PrecisionMatrix: ...

    @abstractmethod
    def solve(self, values: Values, vector: Floats) -> Floats:
        """Q⁻¹ `vector`."""

    @abstractmethod
    def draw(self, values: Values, rng: np.random.Generator, known: Floats | None = None) -> Floats:
        """A vector from N(0, Q⁻¹), given what `Component.carried_from` says is `known` of it."""


class SparsePrecision(Precision):
    """The precision of any component, from a function that gives it as a sparse matrix.

    The function must accept a complex step, which gives ∂Q. Then ∂ log|Q| = tr(Q⁻¹ ∂Q).

    Args:
        parameters: The component's.
        matrix: From a dict of their values to Q, which must be symmetric and positive definite,
            with its entries in the same places for all values.

    Examples:
        >>> from scipy import sparse
        >>> from lgcp_spde.components import Parameter, SparsePrecision
        >>> own = (Parameter("plots.sigma", ls.PCSigma(2, 0.05)),)
        >>> precision = SparsePrecision(own, lambda v: sparse.identity(9) / v["plots.sigma"] ** 2)
    """

    def __init__(
        self, parameters: Sequence[Parameter], matrix: Callable[[Values], sparse.spmatrix]
    ) -> None:
        self._parameters = parameters
        self._matrix = matrix
        # At a special value, such as a correlation of 0, some entries would be missed.
        ordinary = {each.name: each.scale.value(np.exp(-1)) for each in parameters}
        self._pairs = PairPattern(matrix(ordinary))
        self._cholesky = backend()(self._pairs.rows, self._pairs.columns)
        self.pattern = KroneckerPattern(self._pairs, PairPattern(sparse.identity(1)))
        self.order = self._cholesky.order

    def _factor(self, values: Values) -> Floats:
        entries = self._pairs.values(self._matrix(values))
        self._cholesky.factor(entries)
        return entries

    def at(self, values: Values) -> PrecisionMatrix:
        entries = self._factor(values)
        inverse = self._cholesky.selected_inverse() * self._pairs.copies
        derivatives = []
        for each in self._parameters:
            moved = each.scale.value(each.scale.entry(values[each.name]) + 1j * STEP)
            change = self._pairs.values(self._matrix({**values, each.name: moved})).imag / STEP
            derivatives.append(PrecisionDerivative(change, np.ones(1), float(inverse @ change)))
        matrix = Product(self.pattern, entries, np.ones(1))
        return PrecisionMatrix(matrix, self._cholesky.log_determinant, derivatives)

    def solve(self, values: Values, vector: Floats) -> Floats:
        self._factor(values)
        return self._cholesky.solve(vector)

    def draw(self, values: Values, rng: np.random.Generator, known: Floats | None = None) -> Floats:
        """What is `known` is the first entries, k. Given them, a free draw's other entries n move
        by -Q_nn⁻¹ Q_nk (known - drawn)."""
        self._factor(values)
        vector = self._cholesky.draw(rng.standard_normal(self._pairs.size))
        if known is not None:
            count = len(known)
            rows = sparse.csr_matrix(self._matrix(values))[count:]
            pull = rows[:, :count] @ (known - vector[:count])
            vector = np.append(known, vector[count:] - spsolve(rows[:, count:], pull))
        return vector


class ConstrainedPrecision(Precision):
    """The prior `free`, given C u = 0. Q is the same, and log|Q| gains log|C Q⁻¹ Cᵀ|."""

    def __init__(self, free: Precision, constraints: Floats) -> None:
        self._free = free
        self._constraints = constraints
        self.pattern = free.pattern
        self.order = free.order

    def _kriging(self, values: Values) -> Kriging:
        covariances = np.array([self._free.solve(values, row) for row in self._constraints])
        return Kriging(self._constraints, covariances)

    def at(self, values: Values) -> PrecisionMatrix:
        """With Z from the kriging, ∂ log|C Q⁻¹ Cᵀ| = -tr(Z ∂Q Zᵀ)."""
        matrix, log_determinant, free_derivatives = self._free.at(values)
        kriging = self._kriging(values)
        derivatives = []
        for space, time, slope in free_derivatives:
            change = Product(self.pattern, space, time)(kriging.lost)
            slope -= float(np.vdot(kriging.lost, change))
            derivatives.append(PrecisionDerivative(space, time, slope))
        return PrecisionMatrix(matrix, log_determinant + kriging.log_determinant, derivatives)

    def solve(self, values: Values, vector: Floats) -> Floats:
        return self._kriging(values)(self._free.solve(values, vector))

    def draw(self, values: Values, rng: np.random.Generator, known: Floats | None = None) -> Floats:
        """What is `known` obeyed the constraints already, and the rest only goes on from it."""
        vector = self._free.draw(values, rng, known)
        return self._kriging(values)(vector) if known is None else vector
