"""The log-intensity at events that came either from the background or from earlier events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.block import Derivatives, Likelihood


@dataclass(frozen=True, eq=False)
class Superposition(Likelihood):
    """ℓ = log λ, with λ = exp(η) + G and the `triggered` intensity G as its input.

    With π = exp(η) / λ, the background's share:

        ℓ′ = π        ℓ″ = π (1 - π)        ℓ‴ = π (1 - π) (1 - 2π)

    So it is convex, and an event that may have been triggered takes curvature away from H.
    """

    triggered: Floats
    input_derivatives: Sequence[Floats] = ()
    concave = False

    @np.errstate(divide="ignore")
    def derivatives(self, eta: Floats, values: Values) -> Derivatives:
        log_rate = np.logaddexp(eta, np.log(self.triggered))
        share = np.exp(eta - log_rate)
        second = share * (1 - share)
        return Derivatives(log_rate, share, second, second * (1 - 2 * share))

    def by_input(self, eta: Floats) -> Derivatives:
        """∂ℓ/∂G = 1 / λ, ∂ℓ′/∂G = -π / λ and ∂ℓ″/∂G = π (2π - 1) / λ."""
        log_rate, share, _, _ = self.derivatives(eta, {})
        inverse = np.exp(-log_rate)
        return Derivatives(inverse, -share * inverse, share * (2 * share - 1) * inverse, None)
