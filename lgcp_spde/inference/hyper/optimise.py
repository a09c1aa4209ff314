"""The profile loop: quasi-Newton steps on all the outer parameters at once."""

from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.objective import Objective

MOST_STEPS = 150
#: The curvature given to a direction in which the objective is flat.
FLATTEST = 1e-3
# Distances from the maximum, in sds: accepted, where curvature is measured, and aimed for.
_CLOSE = 0.05
_NEAR = 0.01
_DONE = 1e-3
# Steps in z: too short to change the curvature, and too long to learn it from.
_SHORT = 0.002
_LONG = 0.25
_LOOSE = 40.0  # times those short steps, for a curvature that only sets axes
_VAGUE = 0.4  # an sd of z


@dataclass(frozen=True)
class Differences:
    """What short steps from `z` show.

    curvature: minus the Hessian.
    coefficient_derivatives: those of the latent coefficients' means, as (coefficient, z).
    gradient_error: the value's derivative less the gradient. Only a random error makes it nonzero.
    """

    z: Floats
    curvature: Floats
    coefficient_derivatives: Floats
    gradient_error: Floats


@dataclass(frozen=True)
class Optimum:
    point: Evaluation
    differences: Differences
    steps: int

    @property
    def curvature(self) -> Floats:
        return self.differences.curvature

    @property
    def coefficient_derivatives(self) -> Floats:
        return self.differences.coefficient_derivatives

    @property
    def covariance(self) -> Floats:
        return np.linalg.inv(definite(self.curvature))

    def sds(self, transform: Floats) -> Floats:
        """Those of the coefficients, `transform` γ, and then of the hyperparameters' z."""
        covariance = self.covariance
        given = len(transform) - len(self.point.covariance)
        by_z = self.coefficient_derivatives
        of_coefficients: Floats = self.point.covariance + by_z @ covariance @ by_z.T
        if given:
            of_coefficients = covariance[:given, :given]
        variances = np.diag(transform @ of_coefficients @ transform.T), np.diag(covariance)[given:]
        return np.sqrt(np.concatenate(variances))

    @property
    def is_vague(self) -> bool:
        """Whether some parameter is so loose that its posterior may have long, curved tails."""
        return bool(np.diag(self.covariance).max(initial=0) > _VAGUE**2)

    def predicted(self) -> "Optimum":
        """After one Newton step, to first order in the coefficients and without evaluating it."""
        point = self.point
        step = self.covariance @ point.gradient
        mean = point.mean.copy()
        mean[len(mean) - len(point.covariance) :] += self.coefficient_derivatives @ step
        value = point.value + float(point.gradient @ step) / 2
        return replace(self, point=replace(point, z=point.z + step, value=value, mean=mean))

    @property
    def distance(self) -> float:
        """How many sds remain to the maximum, by Newton's estimate."""
        return _distance(definite(self.curvature), self.point)

    @property
    def least_curvature(self) -> float:
        return float(np.linalg.eigvalsh(self.curvature).min(initial=np.inf))

    @property
    def converged(self) -> bool:
        return self.distance < _CLOSE and self.least_curvature > -0.05


def definite(curvature: Floats) -> Floats:
    values, vectors = np.linalg.eigh(curvature)
    return vectors * np.maximum(np.abs(values), FLATTEST) @ vectors.T


def maximise(
    objective: Objective,
    point: Evaluation,
    earlier: Optimum | None = None,
    remeasure: bool = False,
    rough: float = 0.0,
    most_steps: int | None = None,
) -> Optimum:
    """BFGS, started from the estimated information and finished on measured curvature.

    `earlier` is the maximum of nearly the same objective, whose measurements may still hold,
    unless `remeasure` forbids it. A `rough` search stops that many sds from the top, and measures
    nothing.
    """
    measured = earlier.differences if earlier else None
    model = definite(measured.curvature if measured else objective.information(point))
    measured = None if remeasure else measured
    most_steps = most_steps or MOST_STEPS
    radius = 1.0
    steps = 0
    done, slack = (_DONE, 3.0) if objective.exact else (_NEAR, 10.0)
    if not objective.exact and objective.integrated:
        slack = _LOOSE
    while steps < most_steps:
        current = measured is not None and _within(point.z - measured.z, model, slack)
        distance = _distance(model, point)
        if (distance < done and current) or distance < rough:
            break
        following = None
        if current or not _within(np.linalg.solve(model, point.gradient), model, 1.0):
            steps += 1
            following, radius = _step(objective, point, model, radius)
        if following is None:
            if current or rough:
                break
            measured = _measure(objective, point, np.diag(model))
            model = definite(measured.curvature)
            radius = max(radius, 0.1)
            continue
        step = following.z - point.z
        change = point.gradient - following.gradient
        point = objective.adapt(following)
        if np.abs(step).max() > _LONG and step @ change > 4:
            model = definite(objective.information(point))
        else:
            model = _update(model, step, change)
    if rough:
        measured = unmeasured(point, model)
    elif measured is None or steps == most_steps:
        measured = _measure(objective, point, np.diag(model))
    return Optimum(point, measured, steps + (earlier.steps if earlier else 0))


def unmeasured(point: Evaluation, curvature: Floats) -> Differences:
    """For a curvature that is only estimated. The coefficients are taken not to follow z."""
    count = len(point.z)
    return Differences(
        point.z, curvature, np.zeros((len(point.covariance), count)), np.zeros(count)
    )


def _within(step: Floats, model: Floats, slack: float) -> bool:
    """Whether a step is too short to change the curvature, beside either z or the sds."""
    short = np.abs(step).max(initial=0) < _SHORT * slack
    return bool(short or step @ model @ step < (slack * _NEAR) ** 2)


def _distance(model: Floats, point: Evaluation) -> float:
    return float(np.sqrt(point.gradient @ np.linalg.solve(model, point.gradient)))


def _measure(objective: Objective, point: Evaluation, scales: Floats) -> Differences:
    """Minus the Hessian in z, by forward differences of the gradient. Among latent entries the
    information serves, since their likelihood is that of a linear model."""
    count = len(point.z)
    outer = count - len(objective.coordinates.latent)
    free = len(point.covariance)
    curvature = np.zeros((count, count))
    coefficient_derivatives = np.zeros((free, count))
    gradient_error = np.zeros(count)
    # An iterative solver's gradient is less smooth, and needs the longer step. That in a
    # coefficient is roughest, as a small difference of large terms, but is also nearly linear.
    steps = np.minimum(1e-3, 0.01 / np.sqrt(scales))
    if not objective.exact:
        longest = np.where(np.arange(count) < objective.coordinates.coefficients, 0.05, 5e-3)
        steps = np.minimum(longest, 0.3 / np.sqrt(scales))
    if outer < count:
        curvature[outer:, outer:] = objective.information(point)[outer:, outer:]
        coefficient_derivatives[:, outer:] = objective.coefficient_derivatives(point)[:, outer:]
    for k, unit in enumerate(np.eye(count)[:outer]):
        for step in (steps[k], -steps[k]):
            if other := objective(point.z + step * unit, point):
                curvature[k] = (point.gradient - other.gradient) / step
                coefficient_derivatives[:, k] = (other.mean - point.mean)[
                    len(point.mean) - free :
                ] / step
                gradient_error[k] = (other.value - point.value) / step
                gradient_error[k] -= (point.gradient[k] + other.gradient[k]) / 2
                break
    curvature[outer:, :outer] = curvature[:outer, outer:].T
    return Differences(
        point.z, (curvature + curvature.T) / 2, coefficient_derivatives, gradient_error
    )


def _step(
    objective: Objective, point: Evaluation, model: Floats, radius: float
) -> tuple[Evaluation | None, float]:
    """A better point within a trust radius, if there is one, and the next radius."""
    for _ in range(8):
        damping = FLATTEST
        step = np.linalg.solve(model, point.gradient)
        while np.abs(step).max() > radius:
            damping *= 1.5
            step = np.linalg.solve(model + damping * np.eye(len(step)), point.gradient)
        promised = point.gradient @ step - step @ model @ step / 2
        if trial := objective(point.z + step, point):
            gain = trial.value - point.value
            if not objective.exact and np.abs(step).max() <= _LONG:
                gain = float((point.gradient + trial.gradient) @ step) / 2
            if gain > 0.05 * promised:
                return trial, min(1.0, 2 * radius) if gain > promised / 2 else radius
            # So near the top that rounding hides the gain, the gradient is the better guide.
            if (
                promised < 1e-3
                and gain > -1e-3
                and _distance(model, trial) < 0.9 * _distance(model, point)
            ):
                return trial, radius
        if promised < 1e-6:
            break
        radius = np.abs(step).max() / 3
    return None, radius


def _update(model: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep the model definite."""
    image = model @ step
    modelled = step @ image
    seen = step @ change
    if seen < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - seen)
        change = share * change + (1 - share) * image
    updated = model - np.outer(image, image) / modelled + np.outer(change, change) / (step @ change)
    return definite(updated)
