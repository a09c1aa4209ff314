"""A result as the tree of a saved fit, and back. The format has some names of its own."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Tree
from lgcp_spde.core.field import Subgrids
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.times import TimeErrors
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.estimation.result import Result
from lgcp_spde.geometry.cells import Cells, PointCells
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.history.names import UNIT
from lgcp_spde.inference.accuracy.probes import MonteCarlo
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.integration import Hyperposterior
from lgcp_spde.inference.hyper.optimise import Differences, Optimum
from lgcp_spde.inference.problem import Numerics, Problem, workspace_for
from lgcp_spde.inference.solution import ConditionalFit, Solution
from lgcp_spde.latent.matern import MaternField
from lgcp_spde.latent.subgrid import MaternSubgrid
from lgcp_spde.observations.binned import BIN_ERROR
from lgcp_spde.storage.components import points_on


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


def _store_solution(solution: Solution) -> Tree:
    catalogue = solution.problem.catalogue
    variables = solution.problem.spec.field.variables
    read: dict[int, list[Floats]] = {}
    labels = catalogue.rows
    rows = np.array(labels, int) if labels.dtype.kind in "iu" else [str(k) for k in labels]
    return _SOLUTION.of(solution) | {
        "events": _EVENTS.of(catalogue) | {"rows": rows},
        "problem": _store_problem(solution.problem),
        "monte_carlo": _MONTE_CARLO.of(solution.monte_carlo) if solution.monte_carlo else None,
        "variables": [each(catalogue.places, catalogue.times) for each in variables],
        "branches": [_store_conditional(each, read) for each in solution.conditionals],
        "bin_error": None,
        "blur": None,
        "marks": None,
        "siblings": [],
    }


def _store_problem(problem: Problem) -> Tree:
    field = problem.spec.field
    total = problem.points
    at_events = None
    if isinstance(total, Sites):
        at_events = np.column_stack([total.design, total.offset])
        total = total.total(field)
    shape = field.components[0].shape if len(field) == 1 else (field.size, min(field.size, 1))
    sums = {
        "counts": total.projector.reshape(shape),
        "totals": total.design,
        "offset_total": total.offset,
        "at_events": at_events,
    }
    return _NUMERICS.of(problem.numerics) | _PROBLEM.of(problem) | sums


def _store_conditional(fit: ConditionalFit, read: dict[int, list[Floats]]) -> Tree:
    """`read` keeps the variables' values on each rule, which many fits may share."""
    start = dict(fit.coordinates.start)
    unit = start.pop(UNIT, 1.0)
    rule = fit.integrand.rule
    if id(rule) not in read:
        field = fit.integrand.field
        pairs = zip(field.variables, points_on(field, rule), strict=True)
        read[id(rule)] = [variable(*points) for variable, points in pairs]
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
        "integral": _CELLS.of(rule.cells)
        | {"steps": rule.steps, "volumes": rule.volumes}
        | {"design": fit.integrand.design, "offset": fit.integrand.offset},
        "variables": read[id(rule)],
        "subgrids": fit.subgrid.saved() if fit.subgrid else {},
    }


def restore_result(tree: Tree, spec: Specification) -> Result:
    """No covariate is evaluated: the file has their values at the events and in the integral."""
    restorer = _Restorer(spec, Numerics(**_NUMERICS.read(tree["problem"])))
    return Result(
        **vars(restorer.solution(tree)),
        siblings=tuple(restorer.solution(sibling) for sibling in tree["siblings"]),
        time_errors=TimeErrors(**_TIME_ERRORS.read(tree["blur"])) if tree["blur"] else None,
        marks=MarkFit(**_MARKS.read(tree["marks"])) if tree["marks"] else None,
        measures={} if tree["bin_error"] is None else {BIN_ERROR: tree["bin_error"]},
    )


class _Restorer:
    """The solutions of one file share their workspace, and any integrands that are the same."""

    def __init__(self, spec: Specification, numerics: Numerics) -> None:
        self._spec = spec
        self._numerics = numerics
        self._workspace = workspace_for(spec, numerics)
        self._integrands: dict[int, Integrand] = {}

    def solution(self, saved: Tree) -> Solution:
        problem = self._problem(saved)
        carlo = saved["monte_carlo"]
        return Solution(
            problem=problem,
            conditionals=[self._conditional(each, problem) for each in saved["branches"]],
            monte_carlo=MonteCarlo(**_MONTE_CARLO.read(carlo)) if carlo else None,
            **_SOLUTION.read(saved),
        )

    def _problem(self, saved: Tree) -> Problem:
        catalogue = Catalogue(
            rows=pd.Index(saved["events"]["rows"]), **_EVENTS.read(saved["events"])
        )
        for variable, values in zip(self._spec.field.variables, saved["variables"], strict=True):
            variable.remember(catalogue.places, catalogue.times, values)
        own = saved["problem"]
        points: Sites | Total = Total(own["counts"].ravel(), own["totals"], own["offset_total"])
        if self._spec.effect.pointwise:
            table = own["at_events"]
            points = Sites(catalogue.places, catalogue.times, table[:, :-1], table[:, -1])
        return Problem(
            spec=self._spec,
            catalogue=catalogue,
            numerics=self._numerics,
            integrand=self._integrand(saved["branches"][0]),
            points=points,
            workspace=self._workspace,
            **_PROBLEM.read(own),
        )

    def _integrand(self, branch: Tree) -> Integrand:
        saved = branch["integral"]
        key = id(saved["design"])
        if key not in self._integrands:
            spec = self._spec
            kind = PointCells if saved["corners"].shape[1] == 1 else Cells
            cells = kind(**_CELLS.read(saved))
            rule = Quadrature(cells, saved["steps"], not spec.window.time, saved["volumes"])
            read = spec.field.variables, points_on(spec.field, rule), branch["variables"]
            for variable, points, values in zip(*read, strict=True):
                variable.remember(*points, values)
            table = saved["design"], saved["offset"]
            self._integrands[key] = Integrand(spec, rule, self._numerics.at_nodes, table)
        return self._integrands[key]

    def _conditional(self, saved: Tree, problem: Problem) -> ConditionalFit:
        own = saved["coordinates"]
        start = own["start"] | {UNIT: own["unit_jump"]}
        point = Evaluation(**_EVALUATION.read(saved["maximum"]))
        differences = Differences(**_DIFFERENCES.read(saved["differences"]))
        posterior = None
        if saved["posterior"]:
            points = [Evaluation(**_EVALUATION.read(each)) for each in saved["posterior"]["points"]]
            posterior = Hyperposterior(points=points, **_POSTERIOR.read(saved["posterior"]))
        parts = {
            each.name: MaternSubgrid.restored(subgrid, each.nu, saved["recovery"])
            for each in self._spec.field.components
            if isinstance(each, MaternField) and (subgrid := saved["subgrids"].get(each.name))
        }
        return ConditionalFit(
            coordinates=Coordinates(problem, start, own["bayesian"]),
            optimum=Optimum(point, differences, saved["steps"]),
            integrand=self._integrand(saved),
            posterior=posterior,
            subgrid=Subgrids(parts) if parts else None,
            **_CONDITIONAL.read(saved),
        )
