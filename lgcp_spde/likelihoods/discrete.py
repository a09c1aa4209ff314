"""Distributions of responses that are counts."""

from typing import Any

import numpy as np
from scipy.special import expit, gammaln, logit

from lgcp_spde._util.arrays import Booleans, Floats, Values
from lgcp_spde.core.block import Derivatives
from lgcp_spde.likelihoods.family import Family, is_count, log_gamma
from lgcp_spde.parameters.hyperparameters import Parameter, log_limits
from lgcp_spde.parameters.priors import LogNormal

SIZE = "response.size"


class _Counted(Family):
    support = "a whole number, 0 or more"
    concave = True

    @property
    def possible(self) -> Booleans:
        return is_count(self.y)

    def ranks(self, eta: Floats, values: Values) -> tuple[Floats, Floats]:
        distribution = self.distribution(eta, values)
        return distribution.cdf(self.y - 1), distribution.cdf(self.y)


class Binomial(_Counted):
    """y successes in `known` trials n, each with the chance p = 1 / (1 + exp(-η)):

    ℓ = y η - n log(1 + exp η) + log C(n, y)
    """

    link = "logit"
    support = "a whole number from 0 to the trials, which are 1 unless you name their column"

    @property
    def possible(self) -> Booleans:
        return is_count(self.y) & (self.y <= self.known)

    def expected(self, eta: Floats) -> Floats:
        return self.known * expit(eta)

    def level(self, offsets: Floats) -> float:
        share = (self.weights @ self.y + 0.5) / (self.weights @ self.known + 1)
        return float(logit(share) - offsets.mean())

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        y = self.y
        trials = self.known
        chance = expit(eta)
        variance = trials * chance * expit(-eta)
        ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        value = y * eta - trials * np.logaddexp(0, eta) + ways
        return Derivatives(value, y - trials * chance, -variance, variance * (2 * chance - 1))

    def distribution(self, eta: Floats, values: Values) -> Any:
        from scipy.stats import binom

        return binom(self.known.astype(int), expit(eta))


class Poisson(_Counted):
    """ℓ = y η - exp η - log y!"""

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        mean = np.exp(eta)
        return Derivatives(self.y * eta - mean - gammaln(self.y + 1), self.y - mean, -mean, -mean)

    def distribution(self, eta: Floats, values: Values) -> Any:
        from scipy.stats import poisson

        return poisson(np.exp(eta))


class NegativeBinomial(_Counted):
    """The mean is μ = exp η, and the variance μ + μ² / k for the size k. With p = μ / (k + μ),

    ℓ = y log p + k log(1 - p) + log Γ(y + k) - log Γ(k) - log y!
    """

    @classmethod
    def parameters(cls, spread: float) -> list[Parameter]:
        return [Parameter(SIZE, LogNormal(5, 2.5), limits=log_limits(1e-3, 1e6))]

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        y = self.y
        size = values[SIZE]
        mean = np.exp(eta)
        share = mean / (size + mean)
        value = y * eta + size * np.log(size) - (y + size) * np.log(size + mean)
        value += log_gamma(y + size) - log_gamma(size) - gammaln(y + 1)
        curvature = (y + size) * share * size / (size + mean)
        return Derivatives(value, y - (y + size) * share, -curvature, curvature * (2 * share - 1))

    def distribution(self, eta: Floats, values: Values) -> Any:
        from scipy.stats import nbinom

        return nbinom(values[SIZE], values[SIZE] / (values[SIZE] + np.exp(eta)))
