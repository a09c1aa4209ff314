"""A solution as plain data, and back. docs/saving.md describes the format."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.geometry.cells import Cells, Spots
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.inference.accuracy.probes import MonteCarlo
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.integration import Hyperposterior
from lgcp_spde.inference.hyper.objective import Point
from lgcp_spde.inference.hyper.optimise import Differences, Optimum
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.inference.solve import Blur, Branch, Solution
from lgcp_spde.latent.subgrid import Grain, Subgrid
from lgcp_spde.storage.model import Tree

_PROBLEM = (
    *("at_nodes", "resolution", "iterative", "scouted", "probe_seed", "smooth"),
    *("counts", "totals", "offset_total", "transform", "level", "at_events"),
)
_SOLUTION = (
    "method",
    "shares",
    "log_evidence",
    "integration_shift",
    "integration_left",
    "bin_error",
)
_EVENTS = ("places", "times", "others", "stated", "sizes", "marks", "counts", "volumes")
_BRANCH = ("recovery", "correction", "several_peaks", "subgrid_shift")


def _some(item: Any, names: tuple[str, ...]) -> Tree:
    """An entry that a file lacks is None."""
    return {
        name: item.get(name) if isinstance(item, dict) else getattr(item, name) for name in names
    }


def store_solution(solution: Solution) -> Tree:
    catalogue, rows = solution.problem.catalogue, solution.problem.catalogue.rows
    return _some(solution, _SOLUTION) | {
        "events": _some(catalogue, _EVENTS)
        | {"rows": np.array(rows, int) if rows.dtype.kind in "iu" else [str(k) for k in rows]},
        "problem": _some(solution.problem, _PROBLEM),
        "monte_carlo": solution.monte_carlo and asdict(solution.monte_carlo),
        "blur": solution.blur and solution.blur._asdict(),
        "marks": solution.marks and vars(solution.marks),
        "branches": [_store_branch(branch) for branch in solution.branches],
        "siblings": [store_solution(sibling) for sibling in solution.siblings],
    }


def _store_branch(branch: Branch) -> Tree:
    coordinates, optimum, posterior = branch.coordinates, branch.optimum, branch.posterior
    integrand, subgrid = branch.integrand, branch.subgrid
    return _some(branch, _BRANCH) | {
        "coordinates": _some(coordinates, ("start", "bayesian", "unit_jump")),
        "maximum": vars(optimum.point),
        "differences": vars(optimum.differences),
        "steps": optimum.steps,
        "posterior": posterior and vars(posterior) | {"points": [*map(vars, posterior.points)]},
        "integral": _some(integrand.rule.cells, ("corners", "holders", "spans"))
        | _some(integrand.rule, ("steps", "volumes"))
        | {"design": integrand.design, "offset": integrand.offset},
        "subgrid": subgrid and {"fitted": subgrid.fitted, "grain": vars(subgrid.grain)},
    }


def restore_solution(tree: Tree, spec: Specification) -> Solution:
    """No covariate is evaluated: the file has their values at the events and in the integral."""
    integrands: dict[int, Integrand] = {}
    problems: list[Problem] = []

    def integrand_of(saved: Tree) -> Integrand:
        if (key := id(saved["design"])) not in integrands:
            kind = Spots if saved["corners"].shape[1] == 1 else Cells
            cells = kind(saved["corners"], saved["holders"], saved.get("spans"))
            rule = Quadrature(cells, saved["steps"], not spec.window.time, saved.get("volumes"))
            table = saved["design"], saved["offset"]
            integrands[key] = Integrand(spec, rule, tree["problem"]["at_nodes"], table)
        return integrands[key]

    def solution_of(saved: Tree) -> Solution:
        events, problem = saved["events"], object.__new__(Problem)
        catalogue = Catalogue(**events | {"rows": pd.Index(events["rows"])})
        vars(problem).update(_some(saved["problem"], _PROBLEM), spec=spec, catalogue=catalogue)
        problem.shape = problem.counts.shape
        problem.integrand = integrand_of(saved["branches"][0]["integral"])
        problem.first = problems[0] if problems else None
        problems.append(problem)
        return Solution(
            problem=problem,
            branches=[
                _restore_branch(b, problem, integrand_of(b["integral"])) for b in saved["branches"]
            ],
            monte_carlo=saved["monte_carlo"] and MonteCarlo(**saved["monte_carlo"]),
            blur=saved["blur"] and Blur(**saved["blur"]),
            marks=MarkFit(**saved["marks"]) if saved.get("marks") else None,
            siblings=tuple(solution_of(sibling) for sibling in saved.get("siblings", ())),
            **_some(saved, _SOLUTION),
        )

    return solution_of(tree)


def _restore_branch(saved: Tree, problem: Problem, integrand: Integrand) -> Branch:
    point, posterior, subgrid = Point(**saved["maximum"]), saved["posterior"], saved["subgrid"]
    if posterior:
        points = [Point(**each) for each in posterior["points"]]
        posterior = Hyperposterior(**posterior | {"points": points})
    if subgrid and (nu := problem.spec.subgrid_nu):
        grain = Grain(**subgrid["grain"])
        subgrid = Subgrid(nu, subgrid["fitted"], grain, saved["recovery"])
    return Branch(
        coordinates=Coordinates(problem, **saved["coordinates"]),
        optimum=Optimum(point, Differences(**saved["differences"]), saved["steps"]),
        posterior=posterior,
        integrand=integrand,
        subgrid=subgrid,
        **_some(saved, _BRANCH),
    )
