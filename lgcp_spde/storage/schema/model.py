"""The entries that describe a model. Each kind of term has a tag, in one of the tables here."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage.schema.readers import (
    Damaged,
    Scope,
    anything,
    array,
    by_type,
    coordinate_system,
    flag,
    integer,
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
    units=optional(pair(text, text)),
    calendar=flag,
)
_ROWS = record(
    ("rows", "probes"),
    table=TABLE,
    labels=list_of(label, 1),
    places=array("probes", 3, finite=True),
    times=array("probes", finite=True),
    offset=optional(text),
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
        "Grid": {
            **_VALUED,
            "values": array(),
            "x": _AXIS,
            "y": _AXIS,
            "times": optional(_AXIS),
            "flat": optional(flag, False),
        },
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
_VARIABLE = record(
    source=MEAN,
    expression=text,
    levels=optional(list_of(text)),
    steady=flag,
    uniform=flag,
)
_SEPARABLE = {
    "name": text,
    "knots": _FINITE_AXIS,
    "dynamics": one_of("ar1", "independent", "random_walk"),
    "by": optional(_VARIABLE),
    "unit": number,
    "borrowed": named(text),
}
COMPONENT = tagged(
    "kind",
    {
        "temporal": _SEPARABLE,
        "matern": {
            **_SEPARABLE,
            "nodes": array(None, 2, finite=True),
            "triangles": array(None, 3, kinds="i"),
            "nu": one_of(1.0, 0.5),
            "subgrid": flag,
            "stretched": flag,
            "land": optional(polygons),
            "blocked": optional(array(None, kinds="b")),
        },
        "groups": {"name": text, "group": _VARIABLE, "by": optional(_VARIABLE), "unit": number},
        "smooth": {
            "name": text,
            "variable": _VARIABLE,
            "by": optional(_VARIABLE),
            "unit": number,
            "breaks": _FINITE_AXIS,
            "cyclic": flag,
            "structures": array(None, None, None, finite=True),
            "spans": array(None, 3, finite=True),
            "slopes": array(None, None, finite=True),
            "heights": array(None, None, finite=True),
        },
        "own": {"name": text, "class": text, "size": integer, "state": anything},
    },
)
_DETECTION = {"function": text, "distance": text}
OBSERVATION = tagged(
    "kind",
    {
        "events": {},
        "bins": {
            "pixel": optional(pair(number, number)),
            "time": optional(by_type({np.ndarray: _AXIS}, number)),
            "column": text,
            "missing": text,
        },
        "response": {
            **dict.fromkeys(["column", "family"], text),
            **dict.fromkeys(["link", "trials", "error", "weights"], optional(text)),
            "own_family": optional(flag, False),
            "beam": optional(number),
            "spread": number,
            "threshold": number,
        },
        "regions": {
            "region": text,
            "column": text,
            "overdispersed": flag,
            "exposure": optional(text),
            "fineness": one_of(1, 2, 4, 8),
        },
        "fading": {**_DETECTION, "variable": _VARIABLE, "reach": number},
        "survey": {
            **_DETECTION,
            "width": optional(number),
            "dimension": one_of(0, 1, 2),
            "corners": array(None, 2, finite=True),
            "offsets": list_of(array(None, kinds="i")),
        },
    },
)
_FREE = record(
    ("modes",),
    distances=_AXIS,
    lags=_AXIS,
    vectors=array("modes", "modes", finite=True),
    precisions=array("modes", finite=True),
    pulls=array("modes", finite=True),
    sd=number,
    rate=number,
    **dict.fromkeys(["keeps_basis", "chosen", "round", "adds"], flag),
)


def _free(entry: Any, scope: Scope) -> Tree:
    """The compiled loops check no index, and rely on this."""
    free: Tree = _FREE(entry, scope)
    axes = free["distances"], free["lags"]
    if any(len(k) < 2 or k[0] != 0 or (np.diff(k) <= 0).any() for k in axes):
        raise Damaged(" has nodes that do not rise from 0")
    if (len(axes[0]) - 1) * (len(axes[1]) - 1) != len(free["pulls"]):
        raise Damaged(" has other heights than nodes")
    return free


_HISTORY = record(
    free=optional(_free),
    recovery=list_of(number, 1),
    frame_length=optional(number),
    rotation=optional(record(radius=_AXIS, speed=_AXIS, now=number, centre=array(2))),
    link=optional(one_of("log", "additive"), "log"),
    decay=optional(one_of("exponential", "power"), "exponential"),
    spread=optional(one_of("gaussian", "power"), "gaussian"),
    mark=optional(text),
    sources=optional(list_of(text, 1)),
)
_TAIL = {"threshold": number, "probability": number}
_NORMAL = {"mean": number, "sd": number}
_PRIOR = tagged(
    "prior",
    {
        **dict.fromkeys(["PCRange", "PCSigma", "PCTime", "BranchingPrior"], _TAIL),
        **dict.fromkeys(["Normal", "JumpPrior"], _NORMAL),
        "LogNormal": {"median": number, "log_sd": number},
        "Stretch": {"sd": number},
        "AnyDirection": {},
    },
)
MARKS = {
    **dict.fromkeys(["column", "family", "formula"], text),
    "threshold": number,
    "levels": optional(list_of(label)),
}
_PART = record(
    name=text,
    window=_WINDOW,
    rows=optional(_ROWS),
    mean=MEAN,
    formula=text,
    fields=list_of(text),
    loadings=named(number),
    history=optional(_HISTORY),
    marks=optional(record(**MARKS, mean=MEAN)),
    observation=OBSERVATION,
)
MODEL = record(
    parts=list_of(_PART, 1),
    field=list_of(COMPONENT),
    settings=named(by_type({dict: _PRIOR}, number)),
    python_arithmetic=flag,
)


def unknowns(component: Tree) -> int:
    match component["kind"]:
        case "temporal":
            return len(component["knots"])
        case "matern":
            return len(component["knots"]) * len(component["nodes"])
        case "groups":
            return len(component["group"]["levels"])
        case "smooth":
            return int(component["structures"][..., 0].size)
    return int(component["size"])


def check_mesh(component: Tree) -> None:
    """Mesh would list every pair of nodes that coincide, and a saved mesh has none."""
    nodes = component["nodes"]
    distinct = np.unique(nodes, axis=0)
    tree = KDTree(distinct)
    if tree.count_neighbors(tree, 1e-12 * np.ptp(nodes, axis=0).max()) != len(nodes):
        raise Damaged(".model.field has nodes that coincide")
    if len(distinct) < len(nodes):
        raise Damaged(".model.field has repeated nodes")
    blocked = component["blocked"]
    if blocked is not None and len(blocked) != len(component["triangles"]):
        raise Damaged(".model.field has a barrier for another mesh")
