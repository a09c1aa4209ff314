"""From a maximum at one value of the effect's grid, to values nearby.

The maximum moves little between them, and the posterior about it keeps its shape. So each costs a
few evaluations, and not a search and an integration of its own.
"""

from dataclasses import replace

import numpy as np

from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.integration import Hyperposterior
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum, maximise

# Distances from the maximum, in sds.
_CLOSE = 0.04
_PREDICTED = 1.5


def held_at(objective: Objective, held: float) -> Objective:
    """The same objective in the same z, at another value of the grid."""
    old = objective.coordinates
    name = old.problem.spec.grid_name
    assert name is not None
    coordinates = Coordinates(old.problem, old.start | {name: held}, old.bayesian)
    return replace(objective, coordinates=coordinates)


class Profile:
    """The objective's maximum at any value of the grid, to a few tenths. Each search begins where
    that at the nearest value ended, and its last step is only predicted: f + g' C g / 2."""

    def __init__(self, objective: Objective, optimum: Optimum, held: float) -> None:
        self._objective = objective
        self._found = {held: optimum}

    def __call__(self, held: float) -> float:
        near = self._found[min(self._found, key=lambda other: abs(other - held))]
        objective = held_at(self._objective, held)
        if (point := objective(near.point.z, near.point)) is None:
            return -np.inf
        found = self._found[held] = maximise(objective, point, near, rough=_PREDICTED)
        return found.point.value + min(found.distance, _PREDICTED) ** 2 / 2


def maximum_near(objective: Objective, optimum: Optimum) -> Optimum | None:
    """The objective's maximum, which keeps the curvature of `optimum` if it can."""
    top = optimum.point
    if (point := objective(top.z, top)) is None:
        return None
    found = maximise(objective, point, optimum, rough=_CLOSE)
    borrowed = replace(found, differences=optimum.differences)
    return borrowed if borrowed.converged else maximise(objective, found.point, optimum)


def moved_posterior(posterior: Hyperposterior, old: Evaluation, new: Evaluation) -> Hyperposterior:
    """The posterior about the maximum `old`, moved to `new`. Its points keep their arrays of
    variances, by which `draw` knows that they can share a factor."""
    step = new.z - old.z
    rise = new.value - old.value
    kept = np.union1d(0, np.flatnonzero(posterior.point_weights))
    points = [
        replace(
            each, z=each.z + step, value=each.value + rise, mean=each.mean + new.mean - old.mean
        )
        for each in (posterior.points[k] for k in kept)
    ]
    return replace(
        posterior,
        draws=posterior.draws + step,
        points=points,
        point_weights=posterior.point_weights[kept],
        log_evidence=posterior.log_evidence + rise,
    )
