"""The objective of the other entries of z, once its latent ones are integrated out.

Given the others θ, the latent entries e are taken as normal, with the curvature P that they have at
the maximum, about a mean that is linear in θ. If they have the gradient g there, the maximum over e
is higher by ½ gᵀ P⁻¹ g.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum, definite, unmeasured
from lgcp_spde.parameters.hyperparameters import LATENT_UNIT


class Marginalised:
    """It stands in for an `Objective` in the integration. `optimum` is its maximum."""

    def __init__(self, objective: Objective, whole: Optimum) -> None:
        self.exact = objective.exact
        self._objective = objective
        self._top = whole.point
        self._count = count = len(whole.point.z) - len(objective.coordinates.latent)
        covariance = whole.covariance
        outer = np.linalg.inv(covariance[:count, :count])
        self._follows = covariance[:, :count] @ outer
        self._spread = np.linalg.inv(definite(whole.curvature)[count:, count:])
        self._moves = whole.coefficient_derivatives[:, count:]
        self._wholes: dict[int, tuple[Evaluation, Evaluation]] = {}
        top = self._reduced(whole.point)
        self.optimum = Optimum(top, unmeasured(top, outer), 0)

    def _z(self, outer: Floats) -> Floats:
        return np.asarray(self._top.z + (outer - self._top.z[: self._count]) @ self._follows.T)

    def _reduced(self, point: Evaluation) -> Evaluation:
        left = point.gradient[self._count :]
        value = point.value + float(left @ self._spread @ left) / 2
        gradient = point.gradient @ self._follows
        reduced = replace(point, z=point.z[: self._count], value=value, gradient=gradient)
        self._wholes[id(reduced)] = reduced, point
        return reduced

    def whole(self, point: Evaluation) -> Evaluation:
        """The coefficients' covariance gains what the latent entries' own spread adds."""
        whole = self._wholes[id(point)][1]
        return replace(
            whole, covariance=whole.covariance + self._moves @ self._spread @ self._moves.T
        )

    def far_from(self, places: Sequence[Floats], near: Evaluation) -> list[Evaluation | None]:
        points = self._objective.far_from([self._z(each) for each in places], self._top)
        return [point and self._reduced(point) for point in points]

    def log_prior(self, outer: Numbers) -> Numbers:
        z = np.vstack([outer, np.zeros((len(self._spread), outer.shape[1]))])
        return self._objective.coordinates.log_prior(z, of_latent=False)

    def completed(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """Draws of the others, each with one of the latent entries."""
        z = self._z(draws)
        noise = rng.standard_normal((len(z), len(self._spread)))
        z[:, self._count :] += (noise - noise.mean(axis=0)) @ np.linalg.cholesky(self._spread).T
        return z

    @property
    def log_volume(self) -> float:
        """What the latent entries add to the log evidence, beyond what the objective holds."""
        return float(np.linalg.slogdet(self._spread / LATENT_UNIT**2)[1] / 2)
