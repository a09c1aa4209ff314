"""The two halves of a Poisson process's log likelihood, Σ log λ(event) - ∫ λ.

Counts in bins have the same two halves, with a bin's volume as its weight.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.large_arrays import entrywise
from lgcp_spde.core.block import Derivatives, Likelihood


class LogIntensity(Likelihood):
    """ℓ = η: the log-intensity at the events."""

    linear = True

    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        zero = np.zeros(eta.shape)
        return Derivatives(eta, np.ones(eta.shape), zero, zero)


def _minus_expected(eta: Floats, weights: Numbers) -> Floats:
    value = np.exp(eta)
    value *= weights
    return np.negative(value, out=value)


class Compensator(Likelihood):
    """ℓ = -w exp(η), with the `weights` w of a rule: minus the events expected at each point.

    It equals all its derivatives. Its input is w. Where a history may replace the weights before
    they are used, a function that gives them saves their memory.
    """

    def __init__(
        self, weights: Floats | Callable[[], Floats], input_derivatives: Sequence[Floats] = ()
    ) -> None:
        self._weights = weights
        self.input_derivatives = input_derivatives

    @property
    def weights(self) -> Floats:
        return self._weights() if callable(self._weights) else self._weights

    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        value = entrywise(_minus_expected, eta, self.weights)
        return Derivatives(value, value, value, value)

    def by_input(self, eta: Floats) -> Derivatives:
        """∂ℓ/∂w = -exp(η), and likewise for ℓ′ and ℓ″."""
        value = entrywise(_minus_expected, eta, 1.0)
        return Derivatives(value, value, value, value)

    def input_information(self, by_input: Derivatives) -> Floats:
        """exp(η) / w, which gives log w the information that η has."""
        return -by_input.value / np.maximum(self.weights, 1e-300)
