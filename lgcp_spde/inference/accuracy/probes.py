"""Measure the iterative solver's Monte Carlo error at a maximum, and add probes until it is small.

The search uses one fixed batch of probes, whose error changes slowly with the parameters. So the
further batches are spent at the maximum alone, and what they change is applied everywhere.
"""

from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde.inference.hyper.evaluation import Correction
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum, maximise
from lgcp_spde.linalg.iterative import BATCH

#: The standard errors aimed for: of an estimate, in posterior sds, and of a field sd, relative.
ESTIMATE_AIM = 0.04
FIELD_SD_AIM = 0.02
_FEWEST_BATCHES = 4
_MOST_BATCHES = 128


@dataclass(frozen=True)
class MonteCarlo:
    """Standard errors: the largest of any estimate, and the root mean square of the field's sds."""

    batches: int
    estimate: float
    field_sd: float
    log_likelihood: float

    @property
    def probes(self) -> int:
        return BATCH * self.batches

    @property
    def excess(self) -> float:
        """The worse of the two errors, as a multiple of its aim."""
        return max(self.estimate / ESTIMATE_AIM, self.field_sd / FIELD_SD_AIM)


class _Mean:
    """A running mean of arrays, and its standard error."""

    def __init__(self) -> None:
        self.count = 0
        self.value: Numbers = 0.0
        self._squares: Numbers = 0.0

    def add(self, sample: Numbers) -> None:
        self.count += 1
        gap = sample - self.value
        self.value = self.value + gap / self.count
        self._squares = self._squares + gap * (sample - self.value)

    @property
    def error(self) -> Floats:
        return np.sqrt(self._squares / (self.count * max(self.count - 1, 1)))


def settle_probes(
    objective: Objective, optimum: Optimum, batches: int | None = None
) -> tuple[Objective, Optimum, MonteCarlo]:
    """The corrected objective and its maximum. `batches` fixes the number of batches."""
    top = optimum.point
    covariance = optimum.covariance
    by_z = optimum.coefficient_derivatives
    free = len(top.covariance)
    size = len(top.variance)
    sds = np.sqrt(
        np.append(np.diag(covariance), np.diag(top.covariance + by_z @ covariance @ by_z.T))
    )
    value, gradient, mean, variance, estimates = (_Mean() for _ in range(5))
    for batch in range(batches or _MOST_BATCHES):
        point = replace(objective, batch=batch)(top.z, top) if batch else top
        if point is None:
            break
        move = covariance @ point.gradient
        estimates.add(np.append(move, point.mean[len(point.mean) - free :] + by_z @ move) / sds)
        value.add(point.value)
        gradient.add(point.gradient)
        mean.add(point.mean)
        variance.add(point.variance)
        least = np.maximum(variance.value, variance.error) + 1e-300
        in_field = np.sqrt(np.mean(mean.error[:size] ** 2 / least))
        error = MonteCarlo(
            batch + 1,
            float(max(estimates.error.max(initial=0), in_field)) if batch else np.inf,
            float(np.sqrt(np.mean((variance.error / least) ** 2)) / 2),
            float(value.error),
        )
        # An error judged from a few batches is itself uncertain, so it must pass with a margin.
        if not batches and batch >= _FEWEST_BATCHES - 1 and error.excess * (1 + 1 / batch) < 1:
            break
    shift = gradient.value - top.gradient
    correction = Correction(
        top.z,
        value.value - top.value,
        shift - optimum.differences.gradient_error,
        shift,
        mean.value - top.mean,
        least - top.variance,
        least / 20,
    )
    objective = objective.corrected(correction)
    return objective, maximise(objective, correction.apply(top), optimum), error
