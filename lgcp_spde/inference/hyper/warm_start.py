"""The direct solver's maximum, from that of an iterative warm start.

The iterative solver's error changes slowly with the parameters. So one direct evaluation measures
it, and the iterative objective, corrected by that, takes the last short step. What is left is of
second order.
"""

from dataclasses import replace

import numpy as np

from lgcp_spde.inference.hyper.evaluation import Correction
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum, maximise
from lgcp_spde.inference.problem import Problem

# Its curvature gives the sds to under 1% with this many unknowns. With the fewer, it does so
# if its error moves the maximum by less than `_SLIGHT` in z.
_SELF_AVERAGING = 15_000
_FEWEST = 4000
_SLIGHT = 0.03
_NEAR = 0.2  # sds


def after_warm_start(
    iterative: Objective, optimum: Optimum, problem: Problem
) -> tuple[Objective, Optimum | None]:
    """The objective under the `problem`'s own solver, and its maximum if that can be computed."""
    top = optimum.point
    objective = replace(iterative, likelihood=iterative.likelihood.under(problem))
    if (exact := objective(top.z, top)) is None:
        return objective, None
    step = optimum.covariance @ exact.gradient
    size = problem.spec.field.size
    slight = size >= _FEWEST and np.abs(step).max(initial=0) < _SLIGHT
    if slight and step @ exact.gradient < _NEAR**2:
        slope = exact.gradient - top.gradient
        moments = exact.mean - top.mean, exact.variance - top.variance, exact.variance / 2
        correction = Correction(top.z, 0.0, slope, slope, *moments)
        if last := iterative.corrected(correction)(top.z + step, top):
            value = exact.value + float(step @ (exact.gradient + last.gradient)) / 2
            covariance = last.covariance + exact.covariance - top.covariance
            found = replace(optimum, point=replace(last, value=value, covariance=covariance))
            if found.distance < _NEAR / 20:
                return objective, found
    return objective, maximise(
        objective, exact, optimum, remeasure=not (slight or size >= _SELF_AVERAGING)
    )
