"""The log posterior of the outer parameters, as a function of their coordinates."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.laplace import NoMode
from lgcp_spde.inference.likelihood import Likelihood
from lgcp_spde.inference.parameters import JUMP, Coordinates, differentiate, kernel_at
from lgcp_spde.linalg.cholesky import NotPositiveDefinite


@dataclass(frozen=True)
class Point:
    """The objective at z, with the moments of the latent vector there."""

    z: Floats
    value: float
    gradient: Floats
    mode: Floats
    mean: Floats
    variance: Floats
    covariance: Floats


@dataclass(frozen=True)
class Objective:
    likelihood: Likelihood
    coordinates: Coordinates
    tick: Callable[[], object] = lambda: None

    def __call__(self, z: Floats, near: Point | None = None) -> Point | None:
        """None where the likelihood cannot be computed. `near` gives Newton's method its start."""
        self.tick()
        coordinates = self.coordinates
        if near is not None:
            self.likelihood.laplace.start = near.mode
        with np.errstate(all="ignore"):
            if not np.isfinite(coordinates.working(z)).all():
                return None
            values = coordinates.values(z)
            kernel = kernel_at(values) if JUMP in values else None
            coefficients = None if coordinates.bayesian else z[: coordinates.coefficients]
            try:
                value, by_working, latent = self.likelihood(values, kernel, coefficients)
            except (NoMode, NotPositiveDefinite):
                return None
            value += float(coordinates.log_prior(z))
            gradient = by_working @ differentiate(coordinates.working, z)
            gradient += differentiate(coordinates.log_prior, z)
        if not np.isfinite([value, *gradient]).all():
            return None
        return Point(
            z, value, gradient, latent.mode, latent.mean, latent.variance, latent.covariance
        )

    def log_prior(self, z: Floats) -> Floats:
        return self.coordinates.log_prior(z)

    def adapt(self, point: Point) -> Point:
        """Refine the integral to suit the point just evaluated, and evaluate it again if need be.

        A steep field makes the rule fall short, and the search would then steepen it further.
        """
        if self.likelihood.sharpen(self._tolerance) | self.follow(point.z):
            return self(point.z, point) or point
        return point

    def far_from(self, z: Floats, near: Point) -> Point | None:
        """Evaluate in the tails, where a wilder field may need a finer rule for this z alone."""
        self.follow(z)
        point, aside = self(z, near), replace(self, likelihood=copy(self.likelihood))
        for _ in range(6):
            if point and aside.likelihood.sharpen(3 * self._tolerance):
                point = aside(z, point)
        return point

    @property
    def _tolerance(self) -> float:
        """The error allowed in the integral, in events."""
        return 0.05 * np.sqrt(len(self.likelihood.problem.catalogue) + 10)

    def follow(self, z: Floats) -> bool:
        """Fit the history's lattice to z, and say whether that changed the objective."""
        values = self.coordinates.values(z)
        return JUMP in values and self.likelihood.follow(kernel_at(values))
