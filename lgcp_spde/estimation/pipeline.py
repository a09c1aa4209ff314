"""From a model and a user's table to a problem, and on to a result or a log likelihood."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lgcp_spde._util.errors import DataWarning, FitWarning, InputError
from lgcp_spde._util.validation import choice
from lgcp_spde.assembly import compatibility
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.sharing import with_prefix
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, Catalogues
from lgcp_spde.estimation.automatic.choices import Choices
from lgcp_spde.estimation.automatic.rivals import widened
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.estimation.pooling import solve_pooled
from lgcp_spde.estimation.result import Result
from lgcp_spde.geometry.rules.refinement import LIKELIHOOD
from lgcp_spde.inference.accuracy.at_values import log_likelihood_at
from lgcp_spde.inference.problem import Numerics, Problem
from lgcp_spde.inference.runtime import sizing
from lgcp_spde.inference.runtime.work import Runtime
from lgcp_spde.inference.solve import solve

INTEGRATIONS = ("auto", "nodes")


def warn_of_doubts(part: Part, table: Any, catalogue: Catalogue) -> None:
    for doubt in part.observation.doubts(part, table, catalogue):
        warnings.warn(doubt, DataWarning, stacklevel=3)


def expected_evaluations(spec: Specification, catalogues: Catalogues, method: str) -> int:
    """Roughly those of a whole fit, for choosing the solver."""
    rounds = 1
    if method == "bayes":
        rounds = 12 if spec.leader.effect else 5
    fits = len(spec.grid) * (4 if catalogues[0].uncertain else 1)
    return fits * (len(spec.parameters) + 4) * rounds


def check_resolution(resolution: int) -> None:
    if resolution not in (1, 2, 4, 8):
        raise InputError(f"resolution must be 1, 2, 4 or 8, not {resolution!r}.")


def check_options(spec: Specification, integration: str, resolution: int, solver: str) -> None:
    choice("integration", integration, INTEGRATIONS)
    choice("solver", solver, sizing.SOLVERS)
    check_resolution(resolution)
    compatibility.sums_at_nodes(spec, integration)


def pose(
    spec: Specification,
    catalogues: Catalogues,
    integration: str = "auto",
    resolution: int = 1,
    solver: str = "auto",
    evaluations: int = 1,
    probe_seed: int = 0,
) -> Problem:
    """Choose the solver, and refuse a problem that cannot fit in memory."""
    at_nodes = compatibility.sums_at_nodes(spec, integration)
    sizes = sizing.sizes_of(spec, catalogues, at_nodes, resolution)
    iterative = sizing.is_iterative(sizes, solver, evaluations)
    concave = all(part.effect.concave for part in spec.parts)
    warm_started = not iterative and concave and sizing.worth_a_warm_start(sizes)
    numerics = Numerics(at_nodes, resolution, iterative, warm_started, probe_seed)
    return Problem.build(spec, catalogues, numerics)


def estimate(
    choices: Choices,
    method: str,
    rng: np.random.Generator,
    runtime: Runtime,
    imputations: int,
    marks: MarkFit,
) -> Result:
    """`marks` is their fit to the problem's own catalogue."""
    problem = choices.problem
    if not choices.pooled:
        solution = solve(problem, method, rng, runtime, guess=choices.guess)
        result = Result(**vars(solution), marks=marks)
    else:
        result = solve_pooled(problem, method, rng, runtime, imputations, marks, choices.guess)
    if choices.rivals:
        members = [widened(each, choices.rivals, rng) for each in (result, *result.siblings)]
        result = replace(result, conditionals=members[0].conditionals, siblings=tuple(members[1:]))
    evidence = result.log_evidence + result.marks.log_evidence
    return replace(
        result,
        log_evidence=evidence,
        measures=_measures(result),
        refinement=choices.refinement,
        found_delay=choices.found_delay,
        attempts=choices.attempts,
        rival_shifts=tuple(each.coefficients for each in choices.rivals),
        interrupted=choices.interrupted,
        widened_prior=problem.own_prior,
    )


def _measures(result: Result) -> dict[str, float]:
    best = result.best
    top = best.optimum.point
    problem = result.problem
    latent = np.append(top.mean, top.z[: best.coordinates.coefficients])
    values = best.coordinates.values(top.z)
    measures: dict[str, float] = {}
    for k, (part, catalogue, *_) in enumerate(problem.parts):
        fitted = problem.log_background(latent, values, k, seen=False)
        found = part.observation.measure(part, catalogue, best.integrands[k].rule, fitted)
        measures |= with_prefix(part.prefix, found)
    return measures


def log_likelihood(problem: Problem, values: Mapping[str, float]) -> float:
    """Exact without a field, and otherwise with the field integrated out."""
    value, error = log_likelihood_at(problem, values, LIKELIHOOD.tolerance)
    if error > LIKELIHOOD.tolerance:
        warnings.warn(
            f"The iterative solver's log-likelihood has a Monte Carlo error of {error:.2g}. Most "
            "of that cancels between nearby parameters; solver='direct' has none.",
            FitWarning,
            stacklevel=3,
        )
    for part, own, *_ in problem.parts:
        value += part.marks.log_density(part.local(values), own, own.places, own.times).sum()
    return float(value)
