"""One evaluation of the objective, and corrections to it."""

from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde.inference.runtime.work import Record


@dataclass(frozen=True)
class Evaluation:
    """The objective at z, with the `Moments` of the latent vector there.

    `effect_total` is `Action.total`, followed by its gradient in z.
    """

    z: Floats
    value: float
    gradient: Floats
    mode: Floats
    mean: Floats
    variance: Floats
    covariance: Floats
    effect_total: Floats

    @classmethod
    def from_record(cls, record: Record) -> "Evaluation":
        return replace(cls(**record), value=float(record["value"]))

    def plus(self, change: Floats) -> "Evaluation":
        """`change` holds that in the value, followed by that in the gradient."""
        return replace(self, value=self.value + change[0], gradient=self.gradient + change[1:])


@dataclass(frozen=True)
class Correction:
    """What a more accurate objective adds at `z`, to be carried to points nearby.

    `slope` is that of the value. It differs from `gradient` only where errors are random.
    """

    z: Floats
    value: float
    slope: Floats
    gradient: Floats
    mean: Floats
    variance: Numbers = 0.0
    least_variance: Numbers = -np.inf

    @classmethod
    def between(cls, rough: Evaluation, accurate: Evaluation) -> "Correction":
        """That which gives the first the value, gradient and mean of the second, at their z."""
        slope = accurate.gradient - rough.gradient
        moved = accurate.mean - rough.mean
        return cls(accurate.z, accurate.value - rough.value, slope, slope, moved)

    def apply(self, point: Evaluation) -> Evaluation:
        return replace(
            point,
            value=point.value + self.value + float(self.slope @ (point.z - self.z)),
            gradient=point.gradient + self.gradient,
            mean=point.mean + self.mean,
            variance=np.maximum(point.variance + self.variance, self.least_variance),
        )
