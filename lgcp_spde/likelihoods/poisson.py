"""The two halves of a Poisson process's log likelihood, Σ log λ(event) - ∫ λ.

Counts in bins have the same two halves, with a bin's volume as its weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.block import Derivatives, Likelihood


class LogIntensity(Likelihood):
    """ℓ = η: the log-intensity at the events."""

    linear = True

    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        zero = np.zeros(eta.shape)
        return Derivatives(eta, np.ones(eta.shape), zero, zero)


@dataclass(frozen=True, eq=False)
class Compensator(Likelihood):
    """ℓ = -w exp(η), with the `weights` w of a rule: minus the events expected at each point.

    It equals all its derivatives. Its input is w.
    """

    weights: Floats
    input_derivatives: Sequence[Floats] = ()

    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        value = np.exp(eta)
        value *= self.weights
        np.negative(value, out=value)
        return Derivatives(value, value, value, value)

    def by_input(self, eta: Floats) -> Derivatives:
        """∂ℓ/∂w = -exp(η), and likewise for ℓ′ and ℓ″."""
        value = np.exp(eta)
        np.negative(value, out=value)
        return Derivatives(value, value, value, value)

    def input_information(self, by_input: Derivatives) -> Floats:
        """exp(η) / w, which gives log w the information that η has."""
        return -by_input.value / np.maximum(self.weights, 1e-300)
