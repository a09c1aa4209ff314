"""One block's log likelihood, expanded to third order about a latent vector.

Write F(η) for the block's whole log likelihood, as a function of the predictor at its points. The
engine needs F, its gradient, its Hessian, and the derivative of tr(S ∇²F) for S = B H⁻¹ Bᵀ.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.large_arrays import entrywise
from lgcp_spde.core.block import Derivatives, Likelihood
from lgcp_spde.inference.laplace.gram import Gram
from lgcp_spde.inference.laplace.projectors import Projector

#: Above this variance of η, the expansion of the mean about the mode fails.
LARGE_VARIANCE = 4.0


class Curvature(NamedTuple):
    """A part of -Bᵀ ∇²F B: the `field`'s block on its pattern, and the coefficients' `border`.

    `mass` is the sum of its weights. It is negative for a part that takes curvature away.
    """

    field: Numbers
    border: Floats
    mass: float


class Covariance(NamedTuple):
    """H⁻¹, as the inverse of the field's block `packed` on the data's pattern, plus
    `border`ᵀ `border`."""

    packed: Floats
    border: Floats


class Line(NamedTuple):
    """A step's `change` in η, the `curvature` -changeᵀ ∇²F change, and the most that η moves."""

    change: Floats
    curvature: float
    reach: float


@dataclass(frozen=True, eq=False)
class Expansion(ABC):
    """At the predictor `eta`. `gram` is None if there is no field. `values` has the parameters."""

    projector: Projector
    gram: Gram | None
    likelihood: Likelihood
    values: Values
    eta: Floats
    argument: Floats  # of ℓ
    derivatives: Derivatives

    @property
    def value(self) -> float:
        """F."""
        return float(np.sum(self.derivatives.value))

    @abstractmethod
    def value_at(self, eta: Floats) -> float:
        """F at another predictor."""

    @abstractmethod
    def to_points(self, values: Floats) -> Floats:
        """The chain rule, from derivatives in ℓ's argument to those in η."""

    @abstractmethod
    def hessian_times(self, change: Floats) -> Floats:
        """∇²F times a change in η."""

    @abstractmethod
    def curvatures(self) -> Iterator[Curvature]:
        """Parts that sum to -Bᵀ ∇²F B, each either positive or negative semidefinite."""

    @abstractmethod
    def variances(self, covariance: Covariance) -> tuple[Floats, ...]:
        """What the two methods below need of S. The first is v = diag(S)."""

    @abstractmethod
    def trace_gradient(self, variances: tuple[Floats, ...], damped: bool = False) -> Floats:
        """∂ tr(S ∇²F) / ∂η. If `damped`, variances above `LARGE_VARIANCE` count for less."""

    @abstractmethod
    def sensitivity(
        self, change: Derivatives, variances: tuple[Floats, ...], skew: Floats
    ) -> Floats:
        """∂L/∂φ for each argument of ℓ, if φ changes ℓ, ℓ′ and ℓ″ there by `change`."""

    @property
    def score(self) -> Floats:
        """∇F."""
        return self.to_points(self.derivatives.first)

    def along(self, step: Floats) -> Line:
        change = self.projector.apply(step)
        curvature = -np.vdot(change, self.hessian_times(change))
        reach = (
            0 if self.likelihood.quadratic else max(change.max(initial=0), -change.min(initial=0))
        )
        return Line(change, float(curvature), reach)

    def _curvature(self, second: Floats) -> Curvature:
        """-Bᵀ diag(`second`) B."""
        field = -self.gram.assemble(second) if self.gram else 0.0
        return Curvature(field, -self.projector.border(second), -float(second.sum()))

    def _point_variances(self, covariance: Covariance) -> Floats:
        if self.gram:
            total = self.gram.diagonal(covariance.packed).reshape(self.eta.shape)
        else:
            total = np.zeros(self.eta.shape)
        for row in covariance.border:
            part = self.projector.apply(row)
            total += np.square(part, out=part)
            del part  # before the next, which is as large
        return total


class PointExpansion(Expansion):
    """F = Σ ℓᵢ(ηᵢ), whose Hessian is diagonal."""

    @classmethod
    def at(
        cls,
        projector: Projector,
        gram: Gram | None,
        likelihood: Likelihood,
        values: Values,
        eta: Floats,
    ) -> "PointExpansion":
        derivatives = likelihood.derivatives(eta, values)
        return cls(projector, gram, likelihood, values, eta, eta, derivatives)

    def value_at(self, eta: Floats) -> float:
        return float(np.sum(self.likelihood.derivatives(eta, self.values).value))

    def to_points(self, values: Floats) -> Floats:
        return values

    def hessian_times(self, change: Floats) -> Floats:
        return entrywise(np.multiply, change, self.derivatives.second)

    def curvatures(self) -> Iterator[Curvature]:
        second = self.derivatives.second
        if self.likelihood.concave:
            yield self._curvature(second)
        else:
            yield from map(self._curvature, by_sign(second))

    def variances(self, covariance: Covariance) -> tuple[Floats, ...]:
        return (self._point_variances(covariance),)

    def trace_gradient(self, variances: tuple[Floats, ...], damped: bool = False) -> Floats:
        """ℓ‴ v."""
        variance = damp(variances[0]) if damped else variances[0]
        return entrywise(np.multiply, variance, self.derivatives.third)

    def sensitivity(
        self, change: Derivatives, variances: tuple[Floats, ...], skew: Floats
    ) -> Floats:
        """∂ℓ + ½ v ∂ℓ″ - ½ (B u) ∂ℓ′, with u the `skew`."""

        def formula(
            moved: Floats, v: Floats, value: Floats, first: Floats, second: Floats
        ) -> Floats:
            return value + (v * second - moved * first) / 2

        moved = self.projector.apply(skew)
        return entrywise(formula, moved, variances[0], *change[:3], out=moved)


def by_sign(values: Floats) -> list[Floats]:
    """The negative part and the positive part, but not one that is zero throughout."""
    return [part for part in (np.minimum(values, 0), np.maximum(values, 0)) if part.any()]


def damp(variance: Floats) -> Floats:
    """Where v is large the mean is about 2 sds from the mode, and not v / 2 away: so 4√v - 4."""
    if not (large := variance > LARGE_VARIANCE).any():
        return variance
    damped = variance.copy()
    damped[large] = 4 * np.sqrt(variance[large]) - 4
    return damped
