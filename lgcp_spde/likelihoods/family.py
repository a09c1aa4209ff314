"""What every distribution of a measured response has in common."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln, logit

from lgcp_spde._util.arrays import Booleans, Floats, Numbers, Values
from lgcp_spde.core.block import Derivatives, Likelihood
from lgcp_spde.parameters.hyperparameters import Parameter, Parameterisation


def log_gamma(value: Numbers) -> Numbers:
    """log Γ, for a parameter that may have a tiny imaginary part.

    Args:
        value: A positive number, or an array of them.

    Returns:
        The logarithm of the gamma function.

    Examples:
        >>> from lgcp_spde.components import log_gamma
        >>> print(round(np.exp(log_gamma(5.0))))
        24
    """
    if np.iscomplexobj(value):
        return gammaln(value.real) + 1j * value.imag * digamma(value.real)
    return gammaln(value)


class Link(NamedTuple):
    """`mean` is the link's inverse. `level` takes responses, weights and offsets, and gives about
    the constant η that expects those responses."""

    mean: Callable[[Floats], Floats]
    level: Callable[[Floats, Floats, Floats], float]


def _log_level(y: Floats, weights: Floats, offsets: Floats) -> float:
    top = offsets.max()
    total = float(weights @ y)
    total = total if total > 0 else max(float(weights @ np.abs(y)) / 10, 0.5)
    return float(np.log(total / (weights @ np.exp(offsets - top))) - top)


def _identity_level(y: Floats, weights: Floats, offsets: Floats) -> float:
    return float(np.average(y - offsets, weights=weights))


def _logit_level(y: Floats, weights: Floats, offsets: Floats) -> float:
    return float(logit((weights @ y + 0.5) / (weights.sum() + 1)) - offsets.mean())


LINKS = {
    "log": Link(np.exp, _log_level),
    "identity": Link(np.asarray, _identity_level),
    "logit": Link(expit, _logit_level),
}


@dataclass(frozen=True, eq=False)
class Family(Likelihood):
    """The distribution of a response y, whose mean follows the predictor η through a link.

    A subclass defines `log_density` and `distribution`, and any `parameters`. The package makes the
    instances, each of which holds some rows.

    Args:
        y: The responses.
        weights: What each one's log density is multiplied by.
        known: A number that the family needs for each, such as its trials.

    Attributes:
        link: "log", "identity" or "logit".
        support: The values that y may take, in words. `possible` says which rows have one.

    Examples:
        >>> from lgcp_spde.components import Family
        >>> class InverseGaussian(Family):  # the guide to writing a family has the whole of it
        ...     support = "above 0"
    """

    y: Floats
    weights: Floats
    known: Floats

    link: ClassVar[str] = "log"
    support: ClassVar[str] = "a number"
    concave = False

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

    @classmethod
    def mean(cls, eta: Floats) -> Floats:
        """The inverse of the link."""
        return LINKS[cls.link].mean(eta)

    def expected(self, eta: Floats) -> Floats:
        """E y."""
        return self.mean(eta)

    def level(self, offsets: Floats) -> float:
        """About the constant that, added to the `offsets`, expects the responses seen."""
        return LINKS[self.link].level(self.y, self.weights, offsets)

    @abstractmethod
    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        """log p(y | η) for each row, and its first three derivatives in η."""

    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        return Derivatives(*(self.weights * each for each in self.log_density(eta, values)))

    @abstractmethod
    def distribution(self, eta: Floats, values: Values) -> Any:
        """That of each response, with SciPy's `cdf` and `rvs`."""

    def ranks(self, eta: Floats, values: Values) -> tuple[Floats, Floats]:
        """P(Y < y) and P(Y ≤ y)."""
        distribution = self.distribution(eta, values)
        return distribution.cdf(np.nextafter(self.y, -np.inf)), distribution.cdf(self.y)


def is_count(values: Floats) -> Booleans:
    return np.asarray((values >= 0) & (values == values.round()))
