"""The solutions as the tree of a saved fit, and back. The format has some names of its own.

No covariate is evaluated to read one: the file has their values at the data and in the integral.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from lgcp_spde._util.arrays import Floats, Tree
from lgcp_spde.assembly.joining import joined_catalogues
from lgcp_spde.core.fields.field import Subgrids
from lgcp_spde.core.grid_design import GridDesign
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.core.points import Integrand, Integrands, Sites, Total
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.recording import Reading, Recording
from lgcp_spde.geometry.cells import Cells, PointCells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.inference.accuracy.probes import MonteCarlo
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.integration import Hyperposterior
from lgcp_spde.inference.hyper.optimise import Differences, Optimum
from lgcp_spde.inference.problem import Numerics, PartProblem, Problem, workspace_for
from lgcp_spde.inference.solution import ConditionalFit, Solution


class _Fields:
    """The attributes of a class that are saved as they are: under the `same` names, or with
    `renamed` giving the attribute for a name in the file."""

    def __init__(self, *same: str, **renamed: str) -> None:
        self._attributes = {name: name for name in same} | renamed

    def of(self, item: object) -> Tree:
        return {key: getattr(item, attribute) for key, attribute in self._attributes.items()}

    def read(self, saved: Tree) -> dict[str, Any]:
        return {attribute: saved[key] for key, attribute in self._attributes.items()}


_SOLUTION = _Fields("method", "shares", "log_evidence", "integration_shift", "integration_left")
_EVENTS = _Fields(
    *("places", "times", "others", "stated", "cells", "magnitudes", "sizes", "marks"),
    *("counts", "volumes", "responses", "weights", "known"),
)
_NUMERICS = _Fields("at_nodes", "resolution", "iterative", "probe_seed", scouted="warm_started")
_MONTE_CARLO = _Fields("batches", "estimate", "field_sd", "log_likelihood", "sd", "width")
_CONDITIONAL = _Fields("correction", "several_peaks", "subgrid_shift", recovery="held")
_EVALUATION = _Fields(
    "z", "value", "gradient", "mode", "mean", "variance", "covariance", history="effect_total"
)
_DIFFERENCES = _Fields("z", "curvature", drift="coefficient_derivatives", slant="gradient_error")
_POSTERIOR = _Fields("draws", "draw_weights", "point_weights", "log_evidence", "error", "errors")
_CELLS = _Fields("corners", "holders", "spans")


def store_solutions(solutions: Sequence[Solution]) -> list[Tree]:
    stored: dict[int, Tree] = {}  # by each rule, which many fits share
    return [_store_solution(each, stored) for each in solutions]


def _store_solution(solution: Solution, stored: dict[int, Tree]) -> Tree:
    problem = solution.problem
    return _SOLUTION.of(solution) | {
        "numerics": _NUMERICS.of(problem.numerics),
        "smooth": problem.smooth,
        "monte_carlo": solution.monte_carlo and _MONTE_CARLO.of(solution.monte_carlo),
        "data": [_store_data(problem, each) for each in problem.parts],
        "branches": [_store_conditional(each, stored) for each in solution.conditionals],
    }


def _store_data(problem: Problem, own: PartProblem) -> Tree:
    part, catalogue, points, _ = own
    catalogue = part.effect.without_sources(part.name, catalogue)
    labels = catalogue.rows
    rows = np.array(labels, int) if labels.dtype.kind in "iu" else [str(k) for k in labels]
    columns = problem.spec.columns_of(part)
    return {
        "events": _EVENTS.of(catalogue) | {"rows": rows, "reading": asdict(catalogue.reading)},
        "points": {"kind": "sites" if isinstance(points, Sites) else "total"} | vars(points),
        "transform": problem.transform[columns, columns],
        "level": problem.level[columns],
        "variables": [each(*_where_read(catalogue, points)) for each in part.variables],
    }


def _where_read(catalogue: Catalogue, points: Sites | Total) -> tuple[Floats, Floats]:
    """Where the data read the variables."""
    source = points if isinstance(points, Sites) else catalogue
    return source.places, source.times


def _store_rule(part: Part, integrand: Integrand, stored: dict[int, Tree]) -> Tree:
    rule = integrand.rule
    if id(rule) not in stored:
        integral = _CELLS.of(rule.cells) | {"steps": rule.steps, "volumes": rule.volumes}
        variables = [variable(*variable.on_rule(rule)) for variable in part.variables]
        stored[id(rule)] = {"integral": integral | _store_design(integrand), "variables": variables}
    return stored[id(rule)]


def _store_design(integrand: Integrand) -> Tree:
    """On the whole grid, unless its terms in space and in time can be held apart."""
    design = integrand.design
    offset = integrand.offset
    on_steps = len(design.in_time) == 2 * (len(integrand.rule.steps) - 1)
    if on_steps and not len(design.mixing) and offset.shape[1] == 1:
        apart = {"design": design.in_space[:, None], "design_in_time": design.in_time}
        return apart | {"offset": offset}
    table = design.dense()
    shape = np.broadcast_shapes(table.shape[:2], offset.shape)
    table = np.broadcast_to(table, (*shape, design.terms))
    return {"design": table, "offset": np.broadcast_to(offset, shape)}


def _store_conditional(fit: ConditionalFit, stored: dict[int, Tree]) -> Tree:
    posterior = None
    if fit.posterior:
        points = [_EVALUATION.of(point) for point in fit.posterior.points]
        posterior = _POSTERIOR.of(fit.posterior) | {"points": points}
    rules = zip(fit.coordinates.problem.spec.parts, fit.integrands, strict=True)
    return _CONDITIONAL.of(fit) | {
        "coordinates": {"start": fit.coordinates.start, "bayesian": fit.coordinates.bayesian},
        "maximum": _EVALUATION.of(fit.optimum.point),
        "differences": _DIFFERENCES.of(fit.optimum.differences),
        "steps": fit.optimum.steps,
        "posterior": posterior,
        "rules": [_store_rule(*pair, stored) for pair in rules],
        "subgrids": fit.subgrid.saved() if fit.subgrid else {},
    }


def restore_solutions(saved: list[Tree], spec: Specification) -> list[Solution]:
    restorer = _Restorer(spec, Numerics(**_NUMERICS.read(saved[0]["numerics"])))
    return [restorer.solution(each) for each in saved]


class _Restorer:
    """The solutions of one file share their workspace, and any integrands that are the same."""

    def __init__(self, spec: Specification, numerics: Numerics) -> None:
        self._spec = spec
        self._numerics = numerics
        self._workspace = workspace_for(spec, numerics)
        self._integrands: dict[tuple[str, int], Integrand] = {}

    def solution(self, saved: Tree) -> Solution:
        parts = self._spec.parts
        integrands = [tuple(map(self._integrand, parts, k["rules"])) for k in saved["branches"]]
        problem = self._problem(saved, integrands[0])
        pairs = zip(saved["branches"], integrands, strict=True)
        carlo = saved["monte_carlo"]
        return Solution(
            problem=problem,
            conditionals=[self._conditional(each, problem, own) for each, own in pairs],
            monte_carlo=carlo and MonteCarlo(**_MONTE_CARLO.read(carlo)),
            **_SOLUTION.read(saved),
        )

    def _problem(self, saved: Tree, integrands: Integrands) -> Problem:
        spec = self._spec
        catalogues, points = zip(*map(_data, spec.parts, saved["data"]), strict=True)
        named = {part.name: each for part, each in zip(spec.parts, catalogues, strict=True)}
        return Problem(
            spec=spec,
            catalogues=joined_catalogues(spec, named),
            points=points,
            integrands=integrands,
            numerics=self._numerics,
            smooth=saved["smooth"],
            transform=block_diag(*(each["transform"] for each in saved["data"])),
            level=np.concatenate([each["level"] for each in saved["data"]]),
            workspace=self._workspace,
        )

    def _integrand(self, part: Part, on_rule: Tree) -> Integrand:
        saved = on_rule["integral"]
        key = part.name, id(saved["design"])
        if key not in self._integrands:
            kind = PointCells if saved["corners"].shape[1] == 1 else Cells
            cells = kind(**_CELLS.read(saved))
            rule = Quadrature(cells, saved["steps"], not part.window.time, saved["volumes"])
            for variable, values in zip(part.variables, on_rule["variables"], strict=True):
                variable.remember(*variable.on_rule(rule), values)
            design = GridDesign.of(saved["design"])
            if saved["design_in_time"] is not None:
                design = GridDesign.summed(design.in_space, saved["design_in_time"])
            given = self._numerics.at_nodes, (design, saved["offset"])
            self._integrands[key] = part.observation.integrand(part, rule, *given)
        return self._integrands[key]

    def _conditional(self, saved: Tree, problem: Problem, integrands: Integrands) -> ConditionalFit:
        point = Evaluation(**_EVALUATION.read(saved["maximum"]))
        differences = Differences(**_DIFFERENCES.read(saved["differences"]))
        posterior = None
        if saved["posterior"]:
            points = [Evaluation(**_EVALUATION.read(each)) for each in saved["posterior"]["points"]]
            posterior = Hyperposterior(points=points, **_POSTERIOR.read(saved["posterior"]))
        subgrids = {
            each.name: each.restored_subgrid(subgrid, saved["recovery"])
            for each in self._spec.field.components
            if (subgrid := saved["subgrids"].get(each.name))
        }
        return ConditionalFit(
            coordinates=Coordinates(problem, **saved["coordinates"]),
            optimum=Optimum(point, differences, saved["steps"]),
            integrands=integrands,
            posterior=posterior,
            subgrid=Subgrids(subgrids) if subgrids else None,
            **_CONDITIONAL.read(saved),
        )


def _data(part: Part, saved: Tree) -> tuple[Catalogue, Sites | Total]:
    events = saved["events"]
    reading = Reading()
    if told := events["reading"]:
        reading = Reading(**told | {"recording": Recording(**told["recording"])})
    catalogue = Catalogue(rows=pd.Index(events["rows"]), reading=reading, **_EVENTS.read(events))
    arrays = dict(saved["points"])
    points = {"sites": Sites, "total": Total}[arrays.pop("kind")](**arrays)
    for variable, values in zip(part.variables, saved["variables"], strict=True):
        variable.remember(*_where_read(catalogue, points), values)
    return catalogue, points
