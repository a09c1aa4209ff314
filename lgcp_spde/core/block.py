"""A block of observations: a log likelihood, and the points at which it reads the predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.large_arrays import dot
from lgcp_spde.core.points import Points


class Derivatives(NamedTuple):
    """ℓ, ℓ′, ℓ″ and ℓ‴ at each point. Entries that are equal may be one array: none is changed."""

    value: Numbers
    first: Numbers
    second: Numbers
    third: Numbers


class Likelihood(ABC):
    """log p(y | η) = Σ ℓᵢ(ηᵢ), for data y that it holds.

    concave: promises ℓ″ ≤ 0. Otherwise Newton's method takes guarded steps.
    linear: promises ℓ″ = 0, so that the block adds nothing to H.
    quadratic: promises ℓ‴ = 0, so that Newton's step is never too long.
    input_derivatives: an `Effect` moves ℓ through one input at each point, such as a weight. This
        has ∂ input / ∂φ for each of the effect's working parameters φ. See `by_input`.
    """

    concave = True
    linear = False
    quadratic = False
    input_derivatives: Sequence[Floats] = ()

    @abstractmethod
    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        """Each has the shape of η. `values` has the observation's own parameters, whose
        derivatives are taken by a complex step."""

    def by_input(self, eta: Floats) -> Derivatives:
        """The derivatives of ℓ, ℓ′ and ℓ″ in the input. The fourth entry is not used."""
        raise NotImplementedError

    def input_information(self, by_input: Derivatives) -> Floats:
        """Roughly -∂²ℓ / ∂input² at each point. It only guides the first steps of the search."""
        return by_input.value**2

    def through_input(self, sensitivity: Floats) -> Floats:
        """The derivatives in the effect's working parameters, from those in each input."""
        return np.array([dot(sensitivity, each) for each in self.input_derivatives])

    def information(self, by_input: Derivatives) -> Floats:
        """Roughly the information on those parameters, with η held."""
        arrays = list(self.input_derivatives)
        weights = self.input_information(by_input)
        gram = np.zeros((len(arrays), len(arrays)))
        for j, array in enumerate(arrays):
            weighted = weights * array
            gram[j, j:] = gram[j:, j] = [np.vdot(weighted, other) for other in arrays[j:]]
        return gram


#: What is added to η at a block's points, from the observation's own parameters.
Shift = Callable[[Values], Numbers]


class Shifted(Likelihood):
    """ℓ(η + shift), as when only a share exp(shift) of the events is detected."""

    def __init__(self, likelihood: Likelihood, shift: Shift, values: Values) -> None:
        self._likelihood = likelihood
        self._shift = shift
        self._values = values
        self._usual = shift(values)
        self.concave = likelihood.concave
        self.linear = likelihood.linear
        self.input_derivatives = likelihood.input_derivatives

    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        shift = self._usual if values is self._values else self._shift(values)
        return self._likelihood.derivatives(eta + shift, values)

    def by_input(self, eta: Floats) -> Derivatives:
        return self._likelihood.by_input(eta + self._usual)

    def through_input(self, sensitivity: Floats) -> Floats:
        return self._likelihood.through_input(sensitivity)

    def information(self, by_input: Derivatives) -> Floats:
        return self._likelihood.information(by_input)


class Block(NamedTuple):
    """The `likelihood` is of η at each of the `points`.

    With `sums`, a matrix W of (group, point), it is of ζ = log(W exp η) in each group instead. A
    count in a polygon is of that kind. A grid's points are numbered with the time running fastest.
    If the block is `averaged`, ζ = W η.
    """

    points: Points
    likelihood: Likelihood
    sums: sparse.csr_matrix | None = None
    averaged: bool = False
    shift: Shift | None = None
