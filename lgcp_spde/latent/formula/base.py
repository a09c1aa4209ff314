"""What smooths and random effects share: a fixed structure, and a projector made of variables."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Numbers, Values
from lgcp_spde.core.fields.component import Component, FieldGuess
from lgcp_spde.core.fields.precision import Precision, PrecisionDerivative, PrecisionMatrix
from lgcp_spde.core.findings import Curve
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.linalg.cholesky import backend
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product, row_products
from lgcp_spde.mean.variables import Variable
from lgcp_spde.parameters.hyperparameters import Parameter, log_limits
from lgcp_spde.parameters.priors import PCSigma, Setting

#: A variable, its number of columns, and its matrix of (point, column) for some of its values.
Basis = tuple[Variable, int, Callable[[Floats], sparse.csr_matrix]]


def indicators(variable: Variable) -> Basis:
    """A column for each level. A label that is not among them has a row of zeros."""
    count = len(variable.levels or ())

    def matrix(codes: Floats) -> sparse.csr_matrix:
        arrays = 1.0 * (codes >= 0), codes.astype(int).clip(0), np.arange(len(codes) + 1)
        return sparse.csr_matrix(arrays, shape=(len(codes), count))

    return variable, count, matrix


def multiplier(variable: Variable) -> Basis:
    def matrix(values: Floats) -> sparse.csr_matrix:
        arrays = values, np.zeros(len(values), int), np.arange(len(values) + 1)
        return sparse.csr_matrix(arrays, shape=(len(values), 1))

    return variable, 1, matrix


class FormulaComponent(Component):
    """Q = S / σ², for a fixed `structure` S. A row of A is the Kronecker product of its `bases`'.

    `unit` is the typical size of what multiplies it, which scales σ's default prior.
    """

    in_mean = True
    usual_names = True

    def __init__(self, name: str, sigma: Setting, unit: float = 1.0) -> None:
        self.name = name
        self.unit = unit
        limits = log_limits(1e-4 / unit, 100 / unit)
        usual = Parameter(f"{name}.sigma", PCSigma(2 / unit, 0.05), limits=limits)
        self.parameters = (usual.given(sigma),)

    @property
    @abstractmethod
    def bases(self) -> list[Basis]: ...

    @abstractmethod
    def structure(self) -> sparse.spmatrix: ...

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(variable for variable, _, _ in self.bases)

    def continued(self, end: float) -> "FormulaComponent":
        """Itself, since its variables are read at any time, and `during` adds any levels."""
        return self

    def renamed(self, names: Mapping[str, str]) -> "FormulaComponent":
        return self._renamed(names)

    def precision(self) -> Precision:
        return ScaledPrecision(self.parameters[0].name, self.structure())

    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        return reduce(row_products, (form(read(places, times)) for read, _, form in self.bases))

    @property
    def separates(self) -> bool:
        """Each basis must be in space or in time, and those in time must run fastest."""
        in_time = [not variable.steady for variable, columns, _ in self.bases if columns > 1]
        one_axis = all(each.steady or each.uniform for each in self.variables)
        return one_axis and in_time == sorted(in_time)

    def factors(
        self, places: Floats, times: Floats, holders: Integers | None = None
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix] | None:
        if not self.separates:
            return None
        in_space, in_time = (sparse.csr_matrix(np.ones((len(each), 1))) for each in (places, times))
        for variable, _, form in self.bases:
            matrix = form(variable(*variable.on_grid(places, times)))
            if variable.steady:
                in_space = row_products(in_space, matrix)
            else:
                in_time = row_products(in_time, matrix)
        return in_space, in_time

    def start(self, guess: FieldGuess) -> dict[str, float]:
        return {each.name: each.start(0.4 / self.unit) for each in self.parameters}

    @cached_property
    def _on_probes(self) -> sparse.csr_matrix:
        return self.projector(*self.variables[0].probes)

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Numbers:
        values = self._on_probes @ vector
        return values.max() + 0.05 * np.ptp(values)

    def curves(self, mean: Floats, sd: Floats) -> list[Curve]:
        """None: its picture is its effect."""
        return []


class ScaledPrecision(Precision):
    """Q = S / σ², for the parameter of that `name`. So log|Q| = log|S| - 2 n log σ."""

    def __init__(self, name: str, structure: sparse.spmatrix) -> None:
        self._name = name
        pairs = PairPattern(structure)
        self._values = pairs.values(structure)
        self._cholesky = backend()(pairs.rows, pairs.columns)
        self._cholesky.factor(self._values)
        self.pattern = KroneckerPattern(pairs, PairPattern(sparse.identity(1)))
        self.order = self._cholesky.order

    def at(self, values: Values) -> PrecisionMatrix:
        sigma = values[self._name]
        size = self.pattern.size
        entries = self._values / sigma**2
        log_determinant = self._cholesky.log_determinant - 2 * size * np.log(sigma)
        derivative = PrecisionDerivative(-2 * entries, np.ones(1), -2.0 * size)
        matrix = Product(self.pattern, entries, np.ones(1))
        return PrecisionMatrix(matrix, log_determinant, [derivative])

    def solve(self, values: Values, vector: Floats) -> Floats:
        return values[self._name] ** 2 * self._cholesky.solve(vector)

    def draw(self, values: Values, rng: np.random.Generator, known: Floats | None = None) -> Floats:
        """What is `known` is the first entries, which must be independent of the others."""
        vector = values[self._name] * self._cholesky.draw(rng.standard_normal(self.pattern.size))
        if known is not None:
            vector[: len(known)] = known
        return vector
