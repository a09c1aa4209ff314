"""A result as the tree of a saved fit, and back. The format has some names of its own."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from lgcp_spde._util.arrays import Floats, Tree
from lgcp_spde.assembly.joining import joined_catalogue
from lgcp_spde.core.fields.field import Field, Subgrids
from lgcp_spde.core.grid_design import GridDesign
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.times import TimeErrors
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.estimation.result import Result
from lgcp_spde.geometry.cells import Cells, PointCells
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.history import UNIT
from lgcp_spde.inference.accuracy.probes import MonteCarlo
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.integration import Hyperposterior
from lgcp_spde.inference.hyper.optimise import Differences, Optimum
from lgcp_spde.inference.problem import Numerics, Problem, workspace_for
from lgcp_spde.inference.solution import ConditionalFit, Solution
from lgcp_spde.observations.binned import BIN_ERROR
from lgcp_spde.storage.components import points_on
from lgcp_spde.storage.recording import store_recorded, with_recorded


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
_EVENTS = _Fields("places", "times", "others", "stated", "sizes", "marks", "counts", "volumes")
_MEASURED = "responses", "weights", "known"
_NUMERICS = _Fields("at_nodes", "resolution", "iterative", "scouted", "probe_seed")
_PROBLEM = _Fields("smooth", "transform", "level")
_MONTE_CARLO = _Fields("batches", "estimate", "field_sd", "log_likelihood", "sd", "width")
_TIME_ERRORS = _Fields("surviving", "guided")
_MARKS = _Fields("mode", "draws", "log_evidence", "converged", "efficiency")
_CONDITIONAL = _Fields("correction", "several_peaks", "subgrid_shift", recovery="held")
_EVALUATION = _Fields(
    "z", "value", "gradient", "mode", "mean", "variance", "covariance", history="effect_total"
)
_DIFFERENCES = _Fields("z", "curvature", drift="coefficient_derivatives", slant="gradient_error")
_POSTERIOR = _Fields("draws", "draw_weights", "point_weights", "log_evidence", "error")
_CELLS = _Fields("corners", "holders", "spans")


def store_result(result: Result) -> Tree:
    return _store_solution(result) | {
        "bin_error": result.measures.get(BIN_ERROR),
        "blur": _TIME_ERRORS.of(result.time_errors) if result.time_errors else None,
        "marks": _MARKS.of(result.marks) if result.marks else None,
        "siblings": [_store_solution(sibling) for sibling in result.siblings],
    }


def store_data(result: Result, number: int) -> Tree:
    """The fit's share of that item of `models`. A companion's data are the same in each sibling,
    so its `branches` are those of the fit and then of each sibling."""
    problem = result.problem.parts[number]
    catalogue = problem.catalogue
    own = None
    if number:
        fits = [each for solution in (result, *result.siblings) for each in solution.conditionals]
        read: dict[int, Tree] = {}
        branches = [_store_rule(problem.spec, k.integrand.parts[number], read) for k in fits]
        own = _store_data(result.problem, number) | {"branches": branches}
    return {
        "measured": {k: v for k in _MEASURED if (v := getattr(catalogue, k)) is not None},
        "sites": vars(problem.points) if problem.spec.window.rows else None,
        "fit": own,
    }


def _store_solution(solution: Solution) -> Tree:
    read: dict[int, Tree] = {}
    return (
        _SOLUTION.of(solution)
        | _store_data(solution.problem, 0)
        | {
            "monte_carlo": _MONTE_CARLO.of(solution.monte_carlo) if solution.monte_carlo else None,
            "branches": [_store_conditional(each, read) for each in solution.conditionals],
            "bin_error": None,
            "blur": None,
            "marks": None,
            "siblings": [],
        }
    )


def _store_data(whole: Problem, number: int) -> Tree:
    problem = whole.parts[number]
    name = whole.spec.parts[number].name
    catalogue = problem.spec.effect.without_sources(name, problem.catalogue)
    labels = catalogue.rows
    rows = np.array(labels, int) if labels.dtype.kind in "iu" else [str(k) for k in labels]
    points = _points_of(problem.spec, catalogue, problem.points)
    # The leader's sums are as long as the whole field.
    field = problem.spec.field if number else whole.spec.field
    return {
        "events": _EVENTS.of(catalogue) | {"rows": rows},
        "recorded": store_recorded(catalogue),
        "problem": _store_problem(problem, field),
        "variables": [each(*points) for each in problem.spec.variables],
    }


def _points_of(spec: Specification, catalogue: Catalogue, points: Any) -> tuple[Floats, Floats]:
    """Where the data read the variables."""
    source = points if spec.window.rows else catalogue
    return source.places, source.times


def _store_problem(problem: Problem, field: Field) -> Tree:
    total = problem.points
    at_events = None
    if problem.spec.window.rows:
        total = Total(np.zeros(0), np.zeros(len(problem.level)), 0.0)
    if isinstance(total, Sites):
        at_events = np.column_stack([total.design, total.offset])
        total = total.total(problem.spec.field)
    shape = field.components[0].shape if len(field) == 1 else (field.size, min(field.size, 1))
    sums = {
        "counts": np.pad(total.projector, (0, field.size - len(total.projector))).reshape(shape),
        "totals": total.design,
        "offset_total": total.offset,
        "at_events": at_events,
    }
    return _NUMERICS.of(problem.numerics) | _PROBLEM.of(problem) | sums


def _store_rule(spec: Specification, integrand: Integrand, read: dict[int, Tree]) -> Tree:
    """`read` keeps what is stored of each rule, which many fits may share."""
    rule = integrand.rule
    if id(rule) not in read:
        integral = _CELLS.of(rule.cells) | {"steps": rule.steps, "volumes": rule.volumes}
        integral |= _store_design(integrand)
        pairs = zip(spec.variables, points_on(spec, rule), strict=True)
        variables = [variable(*points) for variable, points in pairs]
        read[id(rule)] = {"integral": integral, "variables": variables}
    return dict(read[id(rule)])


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


def _store_conditional(fit: ConditionalFit, read: dict[int, Tree]) -> Tree:
    start = dict(fit.coordinates.start)
    unit = start.pop(UNIT, 1.0)
    posterior = None
    if fit.posterior:
        points = [_EVALUATION.of(point) for point in fit.posterior.points]
        posterior = _POSTERIOR.of(fit.posterior) | {"points": points}
    return _CONDITIONAL.of(fit) | {
        "coordinates": {"start": start, "bayesian": fit.coordinates.bayesian, "unit_jump": unit},
        "maximum": _EVALUATION.of(fit.optimum.point),
        "differences": _DIFFERENCES.of(fit.optimum.differences),
        "steps": fit.optimum.steps,
        "posterior": posterior,
        **_store_rule(fit.coordinates.problem.spec.parts[0].spec, fit.integrand, read),
        "subgrids": fit.subgrid.saved() if fit.subgrid else {},
    }


def restore_result(whole: Tree, spec: Specification) -> Result:
    """No covariate is evaluated: the file has their values at the events and in the integral."""
    tree = whole["fit"]
    restorer = _Restorer(spec, Numerics(**_NUMERICS.read(tree["problem"])), whole["models"])
    measures = {} if tree["bin_error"] is None else {BIN_ERROR: tree["bin_error"]}
    return Result(
        **vars(restorer.solution(tree)),
        siblings=tuple(restorer.solution(sibling) for sibling in tree["siblings"]),
        time_errors=TimeErrors(**_TIME_ERRORS.read(tree["blur"])) if tree["blur"] else None,
        marks=MarkFit(**_MARKS.read(tree["marks"])) if tree["marks"] else None,
        measures=measures | whole["measures"],
    )


class _Restorer:
    """The solutions of one file share their workspace, and any integrands that are the same.
    `items` are those of the file's `models`. The solutions must be read in their order."""

    def __init__(self, spec: Specification, numerics: Numerics, items: list[Tree]) -> None:
        self._spec = spec
        self._numerics = numerics
        self._items = items
        self._workspace = workspace_for(spec, numerics)
        self._integrands: dict[tuple[int, int], Integrand] = {}
        self._branches = [iter(item["fit"]["branches"]) for item in items[1:]]

    def solution(self, saved: Tree) -> Solution:
        integrands = [self._joint_integrand(each) for each in saved["branches"]]
        problem = self._problem(saved, integrands[0])
        pairs = zip(saved["branches"], integrands, strict=True)
        carlo = saved["monte_carlo"]
        return Solution(
            problem=problem,
            conditionals=[self._conditional(each, problem, own) for each, own in pairs],
            monte_carlo=MonteCarlo(**_MONTE_CARLO.read(carlo)) if carlo else None,
            **_SOLUTION.read(saved),
        )

    def _problem(self, saved: Tree, integrand: Integrand) -> Problem:
        fits = [item["fit"] or saved for item in self._items]
        each = self._spec.parts, self._items, fits
        data = {
            part.name: _data(part.spec, item, fit) for part, item, fit in zip(*each, strict=True)
        }
        points, *companions = (own for _, own in data.values())
        return Problem(
            spec=self._spec,
            catalogue=joined_catalogue(self._spec, {name: own for name, (own, _) in data.items()}),
            numerics=self._numerics,
            integrand=integrand,
            smooth=saved["problem"]["smooth"],
            points=points,
            transform=block_diag(*(fit["problem"]["transform"] for fit in fits)),
            level=np.concatenate([fit["problem"]["level"] for fit in fits]),
            workspace=self._workspace,
            companions=tuple(companions),
        )

    def _joint_integrand(self, branch: Tree) -> Integrand:
        leader = self._integrand(0, branch)
        others = [self._integrand(k, next(own)) for k, own in enumerate(self._branches, 1)]
        fixed = [
            self._numerics.at_nodes or part.spec.observation.fixed_rule for part in self._spec.parts
        ]
        return leader.beside(others, fixed[1:]) if others else leader

    def _integrand(self, number: int, branch: Tree) -> Integrand:
        saved = branch["integral"]
        key = number, id(saved["design"])
        if key not in self._integrands:
            spec = self._spec.parts[number].spec
            kind = PointCells if saved["corners"].shape[1] == 1 else Cells
            cells = kind(**_CELLS.read(saved))
            rule = Quadrature(cells, saved["steps"], not spec.window.time, saved["volumes"])
            read = spec.variables, points_on(spec, rule), branch["variables"]
            for variable, points, values in zip(*read, strict=True):
                variable.remember(*points, values)
            at_nodes = self._numerics.at_nodes and not spec.window.rows
            design = GridDesign.of(saved["design"])
            if (in_time := saved.get("design_in_time")) is not None:
                design = GridDesign.summed(design.in_space, in_time)
            self._integrands[key] = Integrand(spec, rule, at_nodes, (design, saved["offset"]))
        return self._integrands[key]

    def _conditional(self, saved: Tree, problem: Problem, integrand: Integrand) -> ConditionalFit:
        own = saved["coordinates"]
        start = own["start"] | {UNIT: own["unit_jump"]}
        point = Evaluation(**_EVALUATION.read(saved["maximum"]))
        differences = Differences(**_DIFFERENCES.read(saved["differences"]))
        posterior = None
        if saved["posterior"]:
            points = [Evaluation(**_EVALUATION.read(each)) for each in saved["posterior"]["points"]]
            posterior = Hyperposterior(points=points, **_POSTERIOR.read(saved["posterior"]))
        parts = {
            each.name: each.restored_subgrid(subgrid, saved["recovery"])
            for each in self._spec.field.components
            if (subgrid := saved["subgrids"].get(each.name))
        }
        return ConditionalFit(
            coordinates=Coordinates(problem, start, own["bayesian"]),
            optimum=Optimum(point, differences, saved["steps"]),
            integrand=integrand,
            posterior=posterior,
            subgrid=Subgrids(parts) if parts else None,
            **_CONDITIONAL.read(saved),
        )


def _data(spec: Specification, item: Tree, fit: Tree) -> tuple[Catalogue, Sites | Total]:
    measured = {name: item["measured"].get(name) for name in _MEASURED}
    catalogue = Catalogue(
        rows=pd.Index(fit["events"]["rows"]), **_EVENTS.read(fit["events"]), **measured
    )
    catalogue = with_recorded(catalogue, fit["recorded"])
    own = fit["problem"]
    sums = own["counts"].ravel()[: spec.field.size]
    points: Sites | Total = Total(sums, own["totals"], own["offset_total"])
    if item["sites"]:
        points = Sites(**item["sites"])
    elif spec.effect.pointwise or spec.observation.pointwise:
        table = own["at_events"]
        points = Sites(catalogue.places, catalogue.times, table[:, :-1], table[:, -1])
    for variable, values in zip(spec.variables, fit["variables"], strict=True):
        variable.remember(*_points_of(spec, catalogue, points), values)
    return catalogue, points
