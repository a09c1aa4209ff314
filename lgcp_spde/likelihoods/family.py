"""What every distribution of a measured response has in common."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import digamma, gammaln

from lgcp_spde._util.arrays import Booleans, Floats, Numbers, Values
from lgcp_spde.core.block import Derivatives, Likelihood
from lgcp_spde.parameters.hyperparameters import Parameter, Parameterisation


def log_gamma(value: Numbers) -> Numbers:
    """It takes a complex step."""
    if np.iscomplexobj(value):
        return gammaln(value.real) + 1j * value.imag * digamma(value.real)
    return gammaln(value)


@dataclass(frozen=True, eq=False)
class Family(Likelihood):
    """The responses `y`, the `weights` on their log likelihoods, and what is `known` of each.

    support: the values that y may take, in words.
    identity: whether the mean is η itself, so that η has the unit of y.
    """

    y: Floats
    weights: Floats
    known: Floats

    support: ClassVar[str] = "a number"
    identity: ClassVar[bool] = False

    @classmethod
    def parameters(cls, spread: float) -> list[Parameter]:
        """With their default priors, for responses that have that sd."""
        return []

    @classmethod
    def parameterisation(
        cls, parameters: Sequence[Parameter], start: Mapping[str, float], spread: float
    ) -> Parameterisation:
        """Of its `parameters`, with any settings of the user's."""
        return Parameterisation(parameters, start)

    @property
    def possible(self) -> Booleans:
        return np.ones(len(self.y), bool)

    @staticmethod
    def mean(eta: Floats) -> Floats:
        """The inverse of the link."""
        return np.exp(eta)

    def expected(self, eta: Floats) -> Floats:
        """E y."""
        return self.mean(eta)

    def level(self, offsets: Floats) -> float:
        """About the constant that, added to the `offsets`, expects the responses seen."""
        top = offsets.max()
        total = float(self.weights @ self.y)
        total = total if total > 0 else max(float(self.weights @ np.abs(self.y)) / 10, 0.5)
        return float(np.log(total / (self.weights @ np.exp(offsets - top))) - top)

    @abstractmethod
    def unweighted(self, eta: Floats, values: Values) -> Derivatives:
        """log p(y | η), with its derivatives."""

    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        return Derivatives(*(self.weights * each for each in self.unweighted(eta, values)))

    @abstractmethod
    def distribution(self, eta: Floats, values: Values) -> Any:
        """That of each response, with SciPy's `cdf` and `rvs`."""

    def ranks(self, eta: Floats, values: Values) -> tuple[Floats, Floats]:
        """P(Y < y) and P(Y ≤ y)."""
        distribution = self.distribution(eta, values)
        return distribution.cdf(np.nextafter(self.y, -np.inf)), distribution.cdf(self.y)


def is_count(values: Floats) -> Booleans:
    return np.asarray((values >= 0) & (values == values.round()))
