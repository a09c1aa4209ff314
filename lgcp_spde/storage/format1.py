"""Version 1 of the saved fit: every field, with its type and shape. docs/saving.md explains them.

This file is frozen. It describes files that users hold, and follows no class of the package. What
it does not list is not read. To save anything else, add a version.
"""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage.schema import (
    Damaged,
    Scope,
    array,
    by_type,
    coordinate_system,
    flag,
    label,
    list_of,
    named,
    number,
    one_of,
    optional,
    pair,
    polygons,
    record,
    tagged,
    text,
    whole,
)

_COLUMN = record(
    values=array("rows", kinds="fiub"),
    levels=optional(list_of(label)),
    ordered=optional(flag, False),
)
TABLE = list_of(pair(text, _COLUMN))
_WINDOW = record(
    outline=optional(polygons),
    time=optional(pair(number, number)),
    crs=optional(coordinate_system),
    gaps=list_of(pair(number, number)),
    time_unit=text,
    dated=flag,
    first_event=optional(flag, False),
    sequences=optional(record(("rows",), labels=list_of(label, 1), columns=TABLE)),
)
_PLACED = {"crs": optional(coordinate_system), "plane": optional(coordinate_system)}
_VALUED = {**_PLACED, "levels": optional(list_of(text))}
_AXIS = array(None)
_FINITE_AXIS = array(None, finite=True)
_LAYER = tagged(
    "kind",
    {
        "function": {},
        "Radius": _PLACED,
        "Grid": {**_VALUED, "values": array(), "x": _AXIS, "y": _AXIS, "times": optional(_AXIS)},
        "Regions": {**_VALUED, "values": array(None), "shapes": list_of(polygons, 1)},
        "TimeSeries": {**_VALUED, "values": array(None), "times": _AXIS, "steps": flag},
    },
)
_COVARIATE = by_type({dict: _LAYER}, number)
MEAN = record(
    ("rows",),
    formula=text,
    names=list_of(text),
    covariates=list_of(pair(text, _COVARIATE)),
    offset=optional(_COVARIATE),
    sample=TABLE,
    cuts=optional(list_of(number), ()),
)
_COMPONENT = record(
    name=optional(one_of("field", "spatial", "temporal"), "field"),
    knots=_FINITE_AXIS,
    nodes=optional(array(None, 2, finite=True)),
    triangles=optional(array(None, 3, kinds="i")),
    nu=optional(number),
    subgrid=optional(flag),
)
_HISTORY = record(
    recovery=list_of(number, 1),
    frame_length=optional(number),
    rotation=optional(record(radius=_AXIS, speed=_AXIS, now=number, centre=array(2))),
    link=optional(one_of("log", "additive"), "log"),
    decay=optional(one_of("exponential", "power"), "exponential"),
    spread=optional(one_of("gaussian", "power"), "gaussian"),
    mark=optional(text),
)
_TAIL = {"threshold": number, "probability": number}
_NORMAL = {"mean": number, "sd": number}
PRIORS = {
    **dict.fromkeys(["PCRange", "PCSigma", "PCTime", "BranchingPrior"], _TAIL),
    **dict.fromkeys(["Normal", "JumpPrior"], _NORMAL),
    "LogNormal": {"median": number, "log_sd": number},
}
_PRIOR = tagged("prior", PRIORS)
MODEL = {
    "window": _WINDOW,
    "mean": MEAN,
    "field": optional(by_type({list: list_of(_COMPONENT)}, _COMPONENT)),
    "history": optional(_HISTORY),
    "marks": optional(
        record(
            column=text,
            family=text,
            formula=text,
            threshold=number,
            levels=optional(list_of(label)),
        )
    ),
    "mark_mean": optional(MEAN),
    "counts": optional(
        record(
            pixel=optional(pair(number, number)),
            time=optional(by_type({np.ndarray: _AXIS}, number)),
            column=text,
            missing=text,
        )
    ),
    "settings": named(by_type({dict: _PRIOR}, number)),
}

EVENTS = record(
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
PROBLEM = record(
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
INTEGRAL = record(
    ("cells", "places", "instants"),
    corners=array("cells", None, 2, finite=True),
    holders=array("cells", kinds="i"),
    spans=optional(array("cells", 2, finite=True)),
    steps=_FINITE_AXIS,
    volumes=optional(array("cells", None, finite=True)),
    design=array("places", "instants", "terms"),
    offset=array("places", "instants"),
)
_GRAIN = record(edge=number, step=number, duration=number, rates=array(6), events=whole)


def _integral(entry: Any, scope: Scope) -> Any:
    """Many branches rightly share one rule, which is then held once."""
    return INTEGRAL(entry, Scope(math.inf, scope.sizes))


SUBGRID = record(fitted=array(3, finite=True), grain=_GRAIN)
_BRANCH = {
    "recovery": number,
    "correction": number,
    "several_peaks": flag,
    "subgrid_shift": optional(array("z")),
    "coordinates": record(start=named(number), bayesian=flag, unit_jump=number),
    "maximum": _POINT,
    "differences": record(
        z=array("z"),
        curvature=array("z", "z"),
        drift=array("free", "z"),
        slant=array("z"),
    ),
    "steps": whole,
    "posterior": optional(_POSTERIOR),
    "integral": _integral,
    "subgrid": optional(SUBGRID),
}
_METHOD = one_of("bayes", "eb", "ml")
_SOLUTION = {
    "method": _METHOD,
    "shares": array("branches"),
    "log_evidence": number,
    "integration_shift": optional(number),
    "integration_left": optional(number),
    "bin_error": optional(number),
    "events": EVENTS,
    "problem": PROBLEM,
    "monte_carlo": optional(
        record(batches=whole, estimate=number, field_sd=number, log_likelihood=number)
    ),
    "blur": optional(record(surviving=number, guided=number)),
    "marks": optional(
        record(
            mode=array("marks"),
            draws=array(None, "marks"),
            log_evidence=number,
            converged=flag,
            efficiency=number,
        )
    ),
}


def read(tree: Tree, room: float) -> Tree:
    """The `model` and the `fit`, with every field present. Their arrays may take `room` bytes."""
    scope = Scope(room)
    model = record(model=record(**MODEL))(tree, scope)["model"]
    components = model["field"] or []
    model["field"] = components if isinstance(components, list) else [components]
    for component in model["field"]:
        if component["nodes"] is not None:
            check_nodes(component["nodes"])
    size = sum(
        len(component["knots"]) * (1 if component["nodes"] is None else len(component["nodes"]))
        for component in model["field"]
    )
    return {"model": model, "fit": read_fit(tree, model, size, scope, {}, {})}


def read_fit(
    tree: Tree,
    model: Tree,
    size: int,
    scope: Scope,
    in_branch: Tree,
    in_solution: Tree,
    more_terms: int = 0,
) -> Tree:
    """For a field of that `size`. Later versions add fields to each branch and each solution, and
    have `more_terms` in the latent vector."""
    method = record(fit=record(method=_METHOD))(tree, scope)["fit"]["method"]
    scope.sizes = _sizes(model, size, method, more_terms)
    fields = _SOLUTION | in_solution | {"branches": list_of(record(**_BRANCH | in_branch), 1)}
    fit: Tree = record(fit=record(**fields, siblings=list_of(record(**fields))))(tree, scope)["fit"]
    for solution in (fit, *fit["siblings"]):
        _check_solution(solution, scope.sizes)
    return fit


def _sizes(model: Tree, field: int, method: str, more_terms: int) -> dict[str, int]:
    """The lengths that a model implies for the arrays of its fit."""
    history = model["history"]
    terms = len(model["mean"]["names"])
    free = 0 if method == "ml" else terms + more_terms
    z = (
        terms
        + more_terms
        - free
        + sum(isinstance(setting, dict) for setting in model["settings"].values())
    )
    return {
        "terms": terms,
        "terms and offset": terms + 1,
        "free": free,
        "field": field,
        "latent": field + free,
        "z": z,
        "value and z": z + 1,
        "past": 4 if history and history["mark"] else 3,
        "branches": len(history["recovery"]) if history else 1,
    }


def check_nodes(nodes: Any) -> None:
    """Mesh would list every pair of nodes that coincide, and a saved mesh has none."""
    distinct = np.unique(nodes, axis=0)
    tree = KDTree(distinct)
    if tree.count_neighbors(tree, 1e-12 * np.ptp(nodes, axis=0).max()) != len(nodes):
        raise Damaged(".model.field has nodes that coincide")
    if len(distinct) < len(nodes):
        raise Damaged(".model.field has repeated nodes")


def _check_solution(solution: Tree, sizes: dict[str, int]) -> None:
    """What shapes alone do not say. The compiled loops check no index, and rely on this."""
    events = solution["events"]
    faults = {
        "events out of order": (np.diff(events["times"]) < 0).any(),
        "the wrong number of rows": len(events["rows"]) != len(events["times"]),
        "the wrong number of branches": len(solution["branches"]) != sizes["branches"],
        "marks that its history lacks": (events["sizes"] is None) != (sizes["past"] == 3),
        "sums for another field": solution["problem"]["counts"].size != sizes["field"],
    }
    for fault, present in faults.items():
        if present:
            raise Damaged(f".fit has {fault}")
    for branch in solution["branches"]:
        _check_branch(branch, solution["method"])


def check_rule(rule: Tree) -> None:
    if rule["corners"].shape[1] not in (1, 3) or len(rule["steps"]) < 2:
        raise Damaged(".fit has an integral without cells or steps")
    if (np.diff(rule["steps"]) < 0).any():
        raise Damaged(".fit has an integral whose steps are out of order")


def _check_branch(branch: Tree, method: str) -> None:
    check_rule(branch["integral"])
    if branch["coordinates"]["bayesian"] != (method != "ml"):
        raise Damaged(".fit has a branch of another method")
    if branch["subgrid"]:
        check_subgrid(branch["subgrid"])


def check_subgrid(subgrid: Tree) -> None:
    """Its spectrum is tabulated at each doubling between these scales."""
    grain = subgrid["grain"]
    _, range_, theta = subgrid["fitted"]
    ratios = [range_ / grain["edge"]]
    if grain["step"]:
        ratios += [grain["duration"] / grain["step"], theta * grain["step"]]
    if not all(1e-18 < ratio < 1e18 for ratio in ratios):
        raise Damaged(".fit has a field whose scales are absurd")
