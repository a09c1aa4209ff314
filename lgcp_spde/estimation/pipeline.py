"""From a model and a user's table to a problem, and on to a result or a log likelihood."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lgcp_spde._util.errors import DataWarning, FitWarning, InputError
from lgcp_spde._util.validation import choice
from lgcp_spde.assembly import compatibility
from lgcp_spde.core.sharing import with_prefix
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation.automatic.choices import Choices
from lgcp_spde.estimation.marks import MarkFit, log_mark_density
from lgcp_spde.estimation.pooling import solve_pooled
from lgcp_spde.estimation.result import Result
from lgcp_spde.inference.accuracy.at_values import log_likelihood_at
from lgcp_spde.inference.problem import Numerics, Problem
from lgcp_spde.inference.runtime import sizing
from lgcp_spde.inference.runtime.work import Runtime
from lgcp_spde.inference.solve import solve

INTEGRATIONS = ("auto", "nodes")
_TOLERANCE = 0.1  # in a log likelihood


def read(
    spec: Specification, table: Any, outside: str, rng: np.random.Generator | None = None
) -> Catalogue:
    """`rng` draws any uncertain times."""
    choice("outside", outside, ("error", "drop", "history"))
    return spec.observation.read(spec, table, outside, rng or np.random.default_rng(0))


def warn_of_doubts(spec: Specification, table: Any, catalogue: Catalogue) -> None:
    for doubt in spec.observation.doubts(spec, table, catalogue):
        warnings.warn(doubt, DataWarning, stacklevel=3)


def expected_evaluations(spec: Specification, catalogue: Catalogue, method: str) -> int:
    """Roughly those of a whole fit, for choosing the solver."""
    rounds = 1
    if method == "bayes":
        rounds = 12 if spec.effect else 5
    fits = len(spec.effect.grid) * (4 if catalogue.uncertain else 1)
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
    catalogue: Catalogue,
    integration: str = "auto",
    resolution: int = 1,
    solver: str = "auto",
    evaluations: int = 1,
    probe_seed: int = 0,
) -> Problem:
    """Choose the solver, and refuse a problem that cannot fit in memory."""
    at_nodes = compatibility.sums_at_nodes(spec, integration)
    sizes = sizing.sizes_of(spec, len(catalogue.times), at_nodes, resolution)
    iterative = sizing.is_iterative(sizes, solver, evaluations)
    scouted = not iterative and spec.effect.concave and sizing.worth_scouting(sizes)
    numerics = Numerics(at_nodes, resolution, iterative, scouted, probe_seed)
    return Problem.build(spec, catalogue, numerics)


def estimate(
    choices: Choices,
    method: str,
    rng: np.random.Generator,
    runtime: Runtime,
    imputations: int,
    marks: MarkFit | None,
) -> Result:
    """`marks` is their fit to the problem's own catalogue."""
    problem = choices.problem
    if not choices.pooled:
        solution = solve(problem, method, rng, runtime, guess=choices.guess)
        result = Result(**vars(solution), marks=marks)
    else:
        result = solve_pooled(problem, method, rng, runtime, imputations, marks, choices.guess)
    evidence = result.log_evidence + (result.marks.log_evidence if result.marks else 0.0)
    return replace(
        result,
        log_evidence=evidence,
        measures=_measures(result),
        refinement=choices.refinement,
        found_delay=choices.found_delay,
        link_gain=choices.link_gain,
        widened_prior=problem.own_prior,
    )


def _measures(result: Result) -> dict[str, float]:
    best = result.best
    top = best.optimum.point
    problem = result.problem
    latent = np.append(top.mean, top.z[: best.coordinates.coefficients])
    values = best.coordinates.values(top.z)
    measures: dict[str, float] = {}
    for part, own, grid in zip(
        problem.spec.parts, problem.parts, best.integrand.parts, strict=True
    ):
        spec = part.spec
        fitted = problem.log_background_of(part, latent, values)
        found = spec.observation.measure(spec, own.catalogue, grid.rule, fitted)
        measures |= with_prefix(part.prefix, found)
    return measures


def log_likelihood(problem: Problem, values: Mapping[str, float]) -> float:
    """Exact without a field, and otherwise with the field integrated out."""
    value, error = log_likelihood_at(problem, values, _TOLERANCE)
    if error > _TOLERANCE:
        warnings.warn(
            f"The iterative solver's log-likelihood has a Monte Carlo error of {error:.2g}. Most "
            "of that cancels between nearby parameters; solver='direct' has none.",
            FitWarning,
            stacklevel=3,
        )
    return value + log_mark_density(problem.spec, problem.catalogue, values)
