"""The profile loop: quasi-Newton steps on all the outer parameters at once."""

from dataclasses import dataclass

import numpy as np

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.objective import Objective, Point

MOST_STEPS = 150
#: The curvature given to a direction in which the objective is flat.
FLATTEST = 1e-3
# Distances from the maximum, in sds: accepted, where curvature is measured, and aimed for.
_CLOSE, _NEAR, _DONE = 0.05, 0.01, 1e-3


@dataclass(frozen=True)
class Optimum:
    """`curvature` is minus the Hessian. `drift` is the latent coefficients' derivative in z."""

    point: Point
    curvature: Floats
    drift: Floats
    steps: int

    @property
    def covariance(self) -> Floats:
        return np.linalg.inv(definite(self.curvature))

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


def maximise(objective: Objective, point: Point, guess: Floats | None = None) -> Optimum:
    """BFGS, started from measured curvature (or `guess`) and finished on measured curvature."""
    measured = None if guess is not None else _measure(objective, point, np.ones(len(point.z)))
    model = definite(measured[0] if measured else np.asarray(guess))
    measured_at, radius, steps = point.z, 1.0, 0
    while steps < MOST_STEPS:
        moved = point.z - measured_at
        current = measured is not None and moved @ model @ moved < (3 * _NEAR) ** 2
        distance = _distance(model, point)
        if distance < _DONE and current:
            break
        following = None
        if distance >= _NEAR or current:
            steps += 1
            following, radius = _step(objective, point, model, radius)
        if following is None:
            if current:
                break
            measured, measured_at = _measure(objective, point, np.diag(model)), point.z
            model, radius = definite(measured[0]), max(radius, 0.1)
            continue
        model = _update(model, following.z - point.z, point.gradient - following.gradient)
        point = objective.adapt(following)
    if measured is None or steps == MOST_STEPS:
        measured = _measure(objective, point, np.diag(model))
    return Optimum(point, *measured, steps)


def _distance(model: Floats, point: Point) -> float:
    return float(np.sqrt(point.gradient @ np.linalg.solve(model, point.gradient)))


def _measure(objective: Objective, point: Point, scales: Floats) -> tuple[Floats, Floats]:
    """The curvature and the drift, from differences of the exact gradient."""
    count, free = len(point.z), len(point.covariance)
    curvature, drift = np.zeros((count, count)), np.zeros((free, count))
    for k, unit in enumerate(np.eye(count)):
        step = min(1e-3, 0.01 / np.sqrt(scales[k]))
        for signed in (step, -step):
            if other := objective(point.z + signed * unit, point):
                curvature[k] = (point.gradient - other.gradient) / signed
                drift[:, k] = (other.mean - point.mean)[len(point.mean) - free :] / signed
                break
    return (curvature + curvature.T) / 2, drift


def _step(
    objective: Objective, point: Point, model: Floats, radius: float
) -> tuple[Point | None, float]:
    """A better point within a trust radius, if there is one, and the next radius."""
    for _ in range(8):
        damping, step = FLATTEST, np.linalg.solve(model, point.gradient)
        while np.abs(step).max() > radius:
            damping *= 1.5
            step = np.linalg.solve(model + damping * np.eye(len(step)), point.gradient)
        promised = point.gradient @ step - step @ model @ step / 2
        if trial := objective(point.z + step, point):
            gain = trial.value - point.value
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
    modelled, seen = step @ image, step @ change
    if seen < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - seen)
        change = share * change + (1 - share) * image
    updated = model - np.outer(image, image) / modelled + np.outer(change, change) / (step @ change)
    return definite(updated)
