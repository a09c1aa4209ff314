"""A maximum and its evidence, just well enough to choose between models.

The curvature is the average information, which costs about one evaluation, where measuring it
costs one for each parameter. Its error is much the same in neighbouring models, and so cancels.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.integration import log_evidence
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum, definite, maximise, unmeasured
from lgcp_spde.inference.hyper.search import UNUSABLE, Start, corrects_for_subgrid, opening
from lgcp_spde.inference.hyper.signs import best_signs
from lgcp_spde.inference.runtime.work import Runtime

_NEAR = 0.4  # sds from the top: the last step is only predicted, to about a tenth of an sd
_STEPS = 3  # in the first round. Each later round has twice as many
_ROUNDS = 4
#: A search is given up if it would fall short with this many times the gain that is predicted.
_OPTIMISM = 4.0


class RoughMaximum(NamedTuple):
    """The `evidence` is without any subgrid correction, which only some models make. It is that of
    the `uncorrected` maximum."""

    optimum: Optimum
    evidence: float
    objective: Objective
    uncorrected: Optimum


def _evidence(optimum: Optimum, coordinates: Coordinates) -> float:
    """By Laplace's method, or without priors, the log likelihood less Akaike's penalty."""
    latent = len(coordinates.latent)
    top = optimum.point.value - len(optimum.point.z) + latent
    if coordinates.bayesian:
        top = log_evidence(optimum, latent)
    return float(top + min(optimum.distance, 1.0) ** 2 / 2)


def _informed(objective: Objective, point: Evaluation) -> Optimum:
    return Optimum(point, unmeasured(point, definite(objective.information(point))), 0)


def _climb(objective: Objective, point: Evaluation, needed: float = -np.inf) -> Optimum:
    optimum = _informed(objective, point)
    for round_ in range(_ROUNDS):
        hope = _evidence(optimum, objective.coordinates) + _OPTIMISM * optimum.distance**2 / 2
        if optimum.distance < _NEAR or (round_ and hope + 1 < needed):
            break
        point = maximise(objective, point, optimum, rough=_NEAR, most_steps=_STEPS << round_).point
        if point is optimum.point:
            break
        optimum = _informed(objective, point)
    return optimum


def rough_maximum(start: Start, held: float, runtime: Runtime, needed: float) -> RoughMaximum:
    """The search stops early if the evidence will not reach what is `needed`."""
    objective, point = opening(start, held, runtime)
    optimum = _climb(objective, objective.adapt(point), needed)
    if (point := best_signs(objective, optimum.point)) is not optimum.point:
        optimum = _climb(objective, point)
    evidence = _evidence(optimum, objective.coordinates)
    if start.first is not start.problem:  # a warm start's value has a random error
        top = optimum.point
        direct = replace(objective, likelihood=objective.likelihood.under(start.problem))
        if (exact := direct(top.z, top)) is None:
            raise InputError(UNUSABLE.format(objective.coordinates.start))
        evidence += exact.value - top.value
        direct.likelihood.release()
    corrected = optimum
    if corrects_for_subgrid(start) and evidence >= needed:
        objective, point = objective.with_subgrid(optimum.point)
        corrected = maximise(objective, point, optimum, rough=_NEAR)
    objective.likelihood.release()
    return RoughMaximum(corrected, float(evidence), objective, optimum)
