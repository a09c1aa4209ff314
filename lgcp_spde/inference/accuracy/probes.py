"""Measure the iterative solver's Monte Carlo error at a maximum, and add probes until it is small.

The search uses one fixed batch of probes, whose error changes slowly with the parameters. So the
further batches are spent at the maximum alone, and what they change is applied everywhere.

That leaves the curvature with the error of one batch. It matters only where a hyperparameter is
vague, and there the objective itself takes more batches.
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
#: That of a hyperparameter's sd, relative.
SD_AIM = 0.08
_FEWEST_BATCHES = 4
_MOST_BATCHES = 128
_WIDEST = 32  # batches in each evaluation


@dataclass(frozen=True)
class MonteCarlo:
    """Standard errors: the largest of any estimate, and the root mean square of the field's sds.

    sd: the largest of any hyperparameter's sd, relative. The gradient's error changes by about its
        own size over a unit of z, so this is about the error that it makes in the maximum's z.
    width: the batches in each evaluation.
    """

    batches: int
    estimate: float
    field_sd: float
    log_likelihood: float
    sd: float
    width: int

    @property
    def probes(self) -> int:
        return BATCH * self.batches

    @property
    def excess(self) -> float:
        """The worst of the errors, as a multiple of its aim."""
        return max(self.excess_at_maximum, self.sd / SD_AIM)

    @property
    def excess_at_maximum(self) -> float:
        """That of the errors which more batches at the maximum would lessen."""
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
    objective: Objective, optimum: Optimum, like: MonteCarlo | None = None
) -> tuple[Objective, Optimum, MonteCarlo]:
    """The corrected objective and its maximum. `like` fixes the numbers of batches."""
    if like:
        return _average(*_widened(objective, optimum, like.width), like.batches // like.width)
    while True:
        corrected, found, error = _average(objective, optimum)
        if error.sd <= SD_AIM or error.width == _WIDEST:
            return corrected, found, error
        needed = error.width * (error.sd / SD_AIM) ** 2
        width = min(2 ** int(np.ceil(np.log2(needed))), _WIDEST)
        objective, optimum = _widened(objective, found, width)
        if len(objective.batches) < width:
            return corrected, found, error


def _widened(objective: Objective, optimum: Optimum, width: int) -> tuple[Objective, Optimum]:
    """With that many batches in each evaluation, if it can be computed."""
    wider = replace(objective, batches=range(width))
    if wider.batches != objective.batches and (point := wider(optimum.point.z, optimum.point)):
        return wider, maximise(wider, point, optimum, remeasure=True)
    return objective, optimum


def _average(
    objective: Objective, optimum: Optimum, rounds: int | None = None
) -> tuple[Objective, Optimum, MonteCarlo]:
    """Evaluate at the maximum again and again, each time with other probes."""
    width = len(objective.batches)
    top = optimum.point
    covariance = optimum.covariance
    by_z = optimum.coefficient_derivatives
    free = len(top.covariance)
    size = len(top.variance)
    sds = np.sqrt(
        np.append(np.diag(covariance), np.diag(top.covariance + by_z @ covariance @ by_z.T))
    )
    value, gradient, mean, variance, estimates = (_Mean() for _ in range(5))
    for k in range(rounds or max(_MOST_BATCHES // width, 2 * _FEWEST_BATCHES)):
        batches = range(k * width, (k + 1) * width)
        point = replace(objective, batches=batches)(top.z, top) if k else top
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
        in_z = (estimates.error * sds)[: len(top.z)] * np.sqrt(k + 1)
        error = MonteCarlo(
            batches.stop,
            float(max(estimates.error.max(initial=0), in_field)) if k else np.inf,
            float(np.sqrt(np.mean((variance.error / least) ** 2)) / 2),
            float(value.error),
            float(in_z.max(initial=0)),
            width,
        )
        # An error judged from a few batches is itself uncertain, so it must pass with a margin.
        if rounds or k < _FEWEST_BATCHES - 1:
            continue
        if error.excess_at_maximum * (1 + 1 / k) < 1 or (error.sd > SD_AIM and width < _WIDEST):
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
