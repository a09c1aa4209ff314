"""The entries that hold a fit's data and its posterior, and how it was chosen."""

import math
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage.schema.readers import (
    Damaged,
    Scope,
    array,
    by_type,
    flag,
    label,
    list_of,
    named,
    number,
    one_of,
    optional,
    record,
    text,
    whole,
)

_EVENTS = record(
    ("events",),
    places=array("events", 2, finite=True),
    times=array("events", finite=True),
    rows=by_type({list: list_of(text)}, array("events", kinds="i")),
    others=array(None, "past", finite=True),
    stated=optional(array("events", 4, finite=True)),
    sizes=optional(array("events", finite=True)),
    marks=optional(array("events", finite=True)),
    counts=optional(array("events", finite=True)),
    volumes=optional(array("events", finite=True)),
)
_PROBLEM = record(
    at_nodes=flag,
    resolution=one_of(1, 2, 4, 8),
    iterative=flag,
    scouted=flag,
    probe_seed=whole,
    smooth=flag,
    counts=array("nodes", "knots"),
    totals=array("terms"),
    offset_total=number,
    transform=array("terms", "terms"),
    level=array("terms"),
    at_events=optional(array("events", "terms and offset")),
)
_RECORDING = record(
    time_step=optional(label),
    time_anchor=optional(one_of("start", "middle", "end")),
    cell=optional(number),
    duplicates=one_of("drop", "keep"),
)
_RECORDED = record(
    cells=optional(array("events", 7, finite=True)),
    magnitudes=optional(array("events", finite=True)),
    reading=record(words=text, recording=_RECORDING, cell=number, narrowest=number),
)
_VALUES = list_of(array(None, finite=True))
#: Of one model. The events come first, since they set the length of the others.
DATA = {
    "events": _EVENTS,
    "recorded": optional(_RECORDED),
    "problem": _PROBLEM,
    "variables": _VALUES,
}
_POINT = record(
    z=array("z"),
    value=number,
    gradient=array("z"),
    mode=array("latent"),
    mean=array("latent"),
    variance=array("field"),
    covariance=array("free", "free"),
    history=array("value and z"),
)
_POSTERIOR = record(
    ("draws",),
    draws=array("draws", "z"),
    draw_weights=array("draws"),
    points=list_of(_POINT, 1),
    point_weights=array(None),
    log_evidence=number,
    error=optional(number),
)
_INTEGRAL = record(
    ("cells", "places", "instants"),
    corners=array("cells", None, 2, finite=True),
    holders=array("cells", kinds="i"),
    spans=optional(array("cells", 2, finite=True)),
    steps=array(None, finite=True),
    volumes=optional(array("cells", None, finite=True)),
    design=array("places", "instants", "terms"),
    design_in_time=optional(array(None, "terms", finite=True)),
    offset=array("places", "instants"),
)
_GRAIN = record(edge=number, step=number, duration=number, rates=array(6), events=whole)
_SUBGRID = record(fitted=array(3, finite=True), grain=_GRAIN)


def _integral(entry: Any, scope: Scope) -> Tree:
    """Many branches rightly share one, which is then held once. So it takes none of the room."""
    integral: Tree = _INTEGRAL(entry, Scope(math.inf, scope.sizes))
    steps = integral["steps"]
    if integral["corners"].shape[1] not in (1, 3) or len(steps) < 2:
        raise Damaged(" has no cells or no steps")
    if (np.diff(steps) < 0).any():
        raise Damaged(" has steps out of order")
    in_time = integral["design_in_time"]
    if in_time is not None and len(in_time) != 2 * (len(steps) - 1):
        raise Damaged(" has terms in time for other steps")
    if in_time is not None and integral["design"].shape[1] != 1:
        raise Damaged(" has its terms in time twice")
    return integral


def _subgrid(entry: Any, scope: Scope) -> Tree:
    """Its spectrum is tabulated at each doubling between these scales."""
    subgrid: Tree = _SUBGRID(entry, scope)
    grain = subgrid["grain"]
    _, range_, theta = subgrid["fitted"]
    ratios = [range_ / grain["edge"]]
    if grain["step"]:
        ratios += [grain["duration"] / grain["step"], theta * grain["step"]]
    if not all(1e-18 < ratio < 1e18 for ratio in ratios):
        raise Damaged(" has scales that are absurd")
    return subgrid


QUADRATURE = {"integral": _integral, "variables": _VALUES}
_BRANCH = record(
    **QUADRATURE,
    recovery=number,
    correction=number,
    several_peaks=flag,
    subgrid_shift=optional(array("z")),
    coordinates=record(start=named(number), bayesian=flag, unit_jump=number),
    maximum=_POINT,
    differences=record(
        z=array("z"),
        curvature=array("z", "z"),
        drift=array("free", "z"),
        slant=array("z"),
    ),
    steps=whole,
    posterior=optional(_POSTERIOR),
    subgrids=named(_subgrid),
)
_MONTE_CARLO = record(
    batches=whole, estimate=number, field_sd=number, log_likelihood=number, sd=number, width=whole
)
_MARKS = record(
    mode=array("marks"),
    draws=array(None, "marks"),
    log_evidence=number,
    converged=flag,
    efficiency=number,
)
METHOD = one_of("bayes", "eb", "ml")
_SOLUTION = {
    **DATA,
    "method": METHOD,
    "shares": array("branches"),
    "log_evidence": number,
    "integration_shift": optional(number),
    "integration_left": optional(number),
    "bin_error": optional(number),
    "monte_carlo": optional(_MONTE_CARLO),
    "blur": optional(record(surviving=number, guided=number)),
    "marks": optional(_MARKS),
    "branches": list_of(_BRANCH, 1),
}
_FIT = record(**_SOLUTION, siblings=list_of(record(**_SOLUTION)))

_STEP = record(
    refined=one_of("start", "mesh", "knots"),
    nodes=whole,
    knots=whole,
    edge=number,
    graded=flag,
    move=number,
    estimates=named(number),
    field=text,
)
_REFINEMENT = record(
    steps=list_of(_STEP, 1), chosen=whole, budget=whole, sizes=named(whole), obstacles=named(text)
)
_CHECK = record(check=text, passed=flag, value=number, finding=text, remedy=text)


def _refinement(entry: Any, scope: Scope) -> Tree:
    refinement: Tree = _REFINEMENT(entry, scope)
    if not 0 <= refinement["chosen"] < len(refinement["steps"]):
        raise Damaged(" chose a step that it lacks")
    return refinement


RECORD = record(
    refinement=optional(_refinement),
    found_delay=flag,
    link_gain=optional(number),
    widened_prior=flag,
    tried=optional(record(checks=list_of(_CHECK), unmade=list_of(text))),
)


def fit(entry: Any, scope: Scope) -> Tree:
    """The scope must hold the lengths that the model implies."""
    checked: Tree = _FIT(entry, scope)
    for solution in (checked, *checked["siblings"]):
        _check_solution(solution, scope.sizes)
    return checked


def _check_solution(solution: Tree, sizes: dict[str, int]) -> None:
    """What shapes alone do not say. The compiled loops check no index, and rely on this."""
    events = solution["events"]
    bayesian = {branch["coordinates"]["bayesian"] for branch in solution["branches"]}
    faults = {
        "events out of order": (np.diff(events["times"]) < 0).any(),
        "the wrong number of rows": len(events["rows"]) != len(events["times"]),
        "the wrong number of branches": len(solution["branches"]) != sizes["branches"],
        "marks that its history lacks": (events["sizes"] is None) != (sizes["past"] == 3),
        "sums for another field": solution["problem"]["counts"].size != sizes["field"],
        "a branch of another method": bayesian != {solution["method"] != "ml"},
    }
    for fault, present in faults.items():
        if present:
            raise Damaged(f" has {fault}")
