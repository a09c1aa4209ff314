"""L at parameters that are given, on a rule that is refined for them."""

from collections.abc import Mapping

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.geometry.rules.refinement import LIKELIHOOD, refine
from lgcp_spde.inference.hyper.search import UNUSABLE
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.laplace.newton import NoMode
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.sizing import LARGEST_DOUBLED
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

_FINER = 3  # than a fit's lattice
_LARGE = 250_000  # points, beyond which a rule is doubled no further
_MOST_BATCHES = 16


def log_likelihood_at(
    problem: Problem, values: Mapping[str, float], tolerance: float
) -> tuple[float, float]:
    """L, on a rule refined towards `tolerance`, and its Monte Carlo error."""
    names = problem.spec.coefficient_names
    coefficients = np.linalg.solve(problem.transform, [values[name] for name in names])
    try:
        likelihood = _refined(problem, values, coefficients, tolerance)
        likelihood, value = _doubled(likelihood, values, coefficients, tolerance)
        if not problem.numerics.iterative:
            return value, 0.0
        estimates = [value]
        for batch in range(1, _MOST_BATCHES):
            estimates.append(likelihood.value(values, coefficients, range(batch, batch + 1)))
            error = float(np.std(estimates, ddof=1) / np.sqrt(len(estimates)))
            if batch >= 2 and error < tolerance / 20:
                break
    except (NoMode, NotPositiveDefinite):
        raise InputError(UNUSABLE.format(dict(values))) from None
    return float(np.mean(estimates)), error


def _refined(
    problem: Problem, values: Mapping[str, float], coefficients: Floats, tolerance: float
) -> MarginalLikelihood:
    """On a rule that is split where the field is steep.

    The splits need only the mode. A lattice that each new rule lays again is no finer for them
    than in a fit, which costs a ninth as much.
    """
    fineness = _FINER * problem.numerics.resolution
    likelihood = MarginalLikelihood(problem, problem.integrands, False, fineness)
    if not likelihood.refinable:
        return likelihood
    likelihood.follow(values)
    if likelihood.lattice and likelihood.lattice.tied_to_rule:
        likelihood = likelihood.on(likelihood.integrands, problem.numerics.resolution)

    def finer(likelihood: MarginalLikelihood) -> MarginalLikelihood | None:
        if not likelihood.refinable:
            return None
        likelihood.mode(values, coefficients)
        splits = likelihood.splits(tolerance)
        return likelihood.split(splits) if splits else None

    likelihood = refine(likelihood, finer, LIKELIHOOD)
    if likelihood.fineness == fineness:
        return likelihood
    return likelihood.on(likelihood.integrands, fineness)


def _doubled(
    likelihood: MarginalLikelihood,
    values: Mapping[str, float],
    coefficients: Floats,
    tolerance: float,
) -> tuple[MarginalLikelihood, float]:
    """The likelihood and L, once doubling the rule moves L by under `tolerance`, or it is large."""
    before = None
    while 0 < 8 * likelihood.size <= LARGEST_DOUBLED:
        finer = likelihood.halved(True, True)
        if max(each.rule.size for each in finer) > _LARGE:  # the last, so nothing is compared to it
            likelihood = likelihood.on(finer, likelihood.fineness)
            break
        if before is None:
            before = likelihood.value(values, coefficients)
        likelihood = likelihood.on(finer, likelihood.fineness)
        value = likelihood.value(values, coefficients)
        if abs(value - before) < tolerance:
            return likelihood, value
        before = value
    return likelihood, likelihood.value(values, coefficients)
