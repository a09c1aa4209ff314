"""Measure the integration error at a maximum, and refine the integral until it is small."""

from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde.core.points import Integrands
from lgcp_spde.geometry.rules.refinement import ESTIMATES, Criterion
from lgcp_spde.inference.hyper.evaluation import Correction, Evaluation
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum, maximise
from lgcp_spde.inference.runtime.sizing import LARGEST_DOUBLED

_CHEAP = 500_000  # points
# Each doubling divides a smooth integrand's error by 9 to 16. Extrapolating as if by 12 leaves
# under a tenth of the move, for any divisor above 6.
_EXTRAPOLATED = 12 / 11
_LEFT = 0.1
_LINEAR = 3.0  # sds
#: Latent entries move at random with the fine points, and that error adds to their sds in
#: quadrature. So at twice the tolerance it widens them by only 2%.
_OF_LATENT = 0.5
_MOST_COARSE_SHIFT = 0.5  # sds


@dataclass(frozen=True)
class Settled:
    """Doubling every resolution moves the estimates by `shift` sds, and the value by `gain`.

    If that move is applied to `objective`, `left` is the error thought to remain.
    """

    objective: Objective
    optimum: Optimum
    gain: float
    shift: float
    left: float | None = None


def settle_integral(objective: Objective, optimum: Optimum) -> Settled:
    """Refine the integral. In a large survey a slight bias is many sds, and refining is costly, so
    there the measured error is subtracted instead."""
    problem = objective.likelihood.problem
    for round_ in range(ESTIMATES.rounds + 1):
        top = optimum.point
        fineness = objective.likelihood.fineness
        integrands = objective.likelihood.integrands
        doubled = _doubled(objective, objective, top)
        shift = _shift(objective, optimum, doubled)
        share_left = _LEFT if problem.smooth and objective.likelihood.size > _CHEAP else 1.0
        if shift * share_left < 0.9 * ESTIMATES.tolerance or round_ == ESTIMATES.rounds:
            break
        # Each pass cuts the error about fivefold.
        passes = 1 if shift < 3 * ESTIMATES.tolerance else 2
        if lattice := objective.likelihood.lattice:
            by_lattice = _shift(
                objective, optimum, _on(objective, integrands, 2 * fineness)(top.z, top)
            )
            if by_lattice > shift / 2 and lattice.at_budget:
                break
            fineness *= 2 if by_lattice > shift / 2 else 1
            # The error of fine points that serve any rule is independent of the rule's own.
            passes *= lattice.tied_to_rule or shift > np.hypot(by_lattice, ESTIMATES.tolerance)
        finer = _on(objective, integrands, fineness)
        point = finer.refined(finer(top.z, top), Criterion(0.0, passes))
        if point is None or _shift(objective, optimum, point) < shift / 3:
            break
        objective = finer
        optimum = maximise(finer, point, optimum)
    return _subtract(objective, optimum, doubled)


def match_integral(objective: Objective, optimum: Optimum, reference: Objective) -> Settled:
    """Measure another objective against twice the resolution of `reference`."""
    return _subtract(objective, optimum, _doubled(objective, reference, optimum.point))


def coarse_objective(settled: Objective, searched: Objective, optimum: Optimum) -> Objective:
    """An objective for the points around the maximum, on the coarser rule of the search if it can.

    That rule's error is measured at the maximum and taken out to first order. If it moves the
    estimates by under half an sd, its change across the posterior is a few hundredths of one.
    A vague posterior reaches too far for that.
    """
    if optimum.is_vague or searched.likelihood is settled.likelihood:
        return settled
    top = optimum.point
    settled.likelihood.release()
    coarse = replace(settled, likelihood=searched.likelihood)
    point = coarse(top.z, top)
    if point is None or _shift(settled, optimum, point) > _MOST_COARSE_SHIFT:
        coarse.likelihood.release()
        return settled
    return replace(coarse.corrected(Correction.between(point, top)), finer=settled)


def _subtract(objective: Objective, optimum: Optimum, doubled: Evaluation | None) -> Settled:
    top = optimum.point
    shift = _shift(objective, optimum, doubled)
    if doubled is None:
        return Settled(objective, optimum, 0.0, shift)
    gain = doubled.value - top.value
    if not 0.9 * ESTIMATES.tolerance <= shift < _LINEAR:
        return Settled(objective, optimum, gain, shift)
    scale, left = (_EXTRAPOLATED, _LEFT) if objective.likelihood.problem.smooth else (1.0, 1.0)
    slope = scale * (doubled.gradient - top.gradient)
    correction = Correction(top.z, 0.0, slope, slope, scale * (doubled.mean - top.mean))
    objective = objective.corrected(correction)
    optimum = maximise(objective, correction.apply(top), optimum)
    return Settled(objective, optimum, scale * gain, shift, left * shift)


def _doubled(objective: Objective, reference: Objective, top: Evaluation) -> Evaluation | None:
    coarse = reference.likelihood
    fineness = coarse.fineness
    objective.likelihood.release()
    if 8 * coarse.size <= LARGEST_DOUBLED or all(k.rule.timeless for k in coarse.integrands):
        return _on(objective, coarse.halved(True, True), 2 * fineness)(top.z, top)
    # To save memory, space and time are doubled apart. Their errors add.
    in_space = _on(objective, coarse.halved(True, False), 2 * fineness)(top.z, top)
    in_time = _on(objective, coarse.halved(False, True), fineness)(top.z, top)
    if in_space is None or in_time is None:
        return None
    base = (
        top
        if objective is reference
        else _on(objective, coarse.integrands, fineness)(top.z, top) or top
    )
    return replace(
        top,
        value=in_space.value + in_time.value - base.value,
        gradient=in_space.gradient + in_time.gradient - base.gradient,
        mean=in_space.mean + in_time.mean - base.mean,
    )


def _on(objective: Objective, integrands: Integrands, fineness: int) -> Objective:
    return replace(objective, likelihood=objective.likelihood.on(integrands, fineness))


def _shift(objective: Objective, optimum: Optimum, after: Evaluation | None) -> float:
    """How many sds the maximum moves when the objective at it changes to `after`.

    This is a Mahalanobis length, so it bounds the move in every function of the parameters.
    The moves of the field and of any latent entries count by their root mean squares.
    """
    if after is None:
        return np.inf
    before = optimum.point
    covariance = optimum.covariance
    move = covariance @ (after.gradient - before.gradient)
    outer = len(move) - len(objective.coordinates.latent)
    shift = float(np.sqrt(move[:outer] @ np.linalg.solve(covariance[:outer, :outer], move[:outer])))
    if outer < len(move):
        squares = (move**2 / np.diag(covariance))[outer:]
        shift = max(shift, _OF_LATENT * float(np.sqrt(squares.mean())))
    if free := len(before.covariance):
        change = (after.mean - before.mean)[-free:] + optimum.coefficient_derivatives @ move
        spread = (
            before.covariance
            + optimum.coefficient_derivatives @ covariance @ optimum.coefficient_derivatives.T
        )
        shift = max(shift, float(np.sqrt(change @ np.linalg.solve(spread, change))))
    # The iterative solver's estimate of a small variance can be negative.
    if len(known := np.flatnonzero(before.variance > 0)):
        moves = (after.mean - before.mean)[known] ** 2 / before.variance[known]
        shift = max(shift, float(np.sqrt(moves.mean())))
    return shift
