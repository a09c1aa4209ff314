"""Version 4 of the saved fit: version 3, and the entry `models`. docs/saving.md explains it.

`models` has an item for each model. The first adds to the `model` and `fit` of version 3, and each
other has those entries of its own. This file is frozen, as are those of the earlier versions.
"""

import math
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage import format1, format3
from lgcp_spde.storage.schema import (
    Damaged,
    Scope,
    array,
    flag,
    label,
    list_of,
    named,
    number,
    one_of,
    optional,
    polygons,
    record,
    tagged,
    text,
)

_DETECTION = {"function": text, "distance": text}
_OBSERVATION = tagged(
    "kind",
    {
        "response": {
            **dict.fromkeys(["column", "family"], text),
            **dict.fromkeys(["link", "trials", "error", "weights"], optional(text)),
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
        "fading": {**_DETECTION, "variable": format3.VARIABLE, "reach": number},
        "survey": {
            **_DETECTION,
            "width": optional(number),
            "dimension": one_of(0, 1, 2),
            "corners": array(None, 2, finite=True),
            "offsets": list_of(array(None, kinds="i")),
        },
    },
)
_ROWS = record(
    ("rows", "probes"),
    table=format1.TABLE,
    labels=list_of(label, 1),
    places=array("probes", 3, finite=True),
    times=array("probes", finite=True),
    offset=optional(text),
)
_SITES = record(
    ("sites",),
    places=array("sites", 3, finite=True),
    times=array("sites", finite=True),
    design=array("sites", "terms"),
    offset=array("sites"),
    weights=optional(array("sites", finite=True)),
)
_VALUES = list_of(array(None, finite=True))
_OWN_MODEL = record(
    **{name: format1.MODEL[name] for name in ("window", "mean", "history", "counts")}, formula=text
)
_BRANCH = record(integral=format1.INTEGRAL, variables=_VALUES)
_OWN_FIT = record(
    events=format1.EVENTS, problem=format1.PROBLEM, variables=_VALUES, branches=list_of(_BRANCH, 1)
)
_MODEL = record(
    name=text,
    fields=list_of(text),
    loadings=named(number),
    sources=optional(list_of(text, 1)),
    rows=optional(_ROWS),
    observation=optional(_OBSERVATION),
    measured=named(array(None, finite=True)),
    sites=optional(_SITES),
    model=optional(_OWN_MODEL),
    fit=optional(_OWN_FIT),
)


def read(tree: Tree, room: float) -> Tree:
    """From any version: those of 3, with `models`, `units`, `measures` and `marks`."""
    own: Tree = {"models": [], "units": {}, "measures": {}, "marks": None}
    if tree["version"] >= 4:
        own = record(units=named(number), measures=named(number))(tree, Scope(room))
        items = list_of(lambda entry, scope: entry, 1)(tree["models"], Scope(room))
        own["models"] = [_model(item, tree, room) for item in items]
        own["marks"] = None
        if inner := tree.get("marks"):
            own["marks"] = read(inner | {"version": tree["version"], "marks": None}, room)
            own["marks"]["term"] = format1.MODEL["marks"](inner["term"], Scope(room))
    more_terms = sum(len(item["model"]["mean"]["names"]) for item in own["models"][1:])
    found = format3.read(tree, room, more_terms) | own
    if not found["models"]:
        fields = [each["name"] for each in found["model"]["field"]]
        found["models"] = [
            _MODEL({"name": "", "fields": fields, "loadings": {}, "measured": {}}, Scope(room))
        ]
    for item in found["models"]:
        _check_model(item, found["fit"])
    return found


def _model(item: Any, tree: Tree, room: float) -> Tree:
    own = record(model=optional(_OWN_MODEL))(item, Scope(room))["model"]
    model = own or record(model=record(mean=format1.MEAN))(tree, Scope(room))["model"]
    terms = len(model["mean"]["names"])
    past = 4 if own and own["history"] and own["history"]["mark"] else 3
    sizes = {"terms": terms, "terms and offset": terms + 1} | ({"past": past} if own else {})
    # Many branches rightly share one rule, which is then held once.
    return dict(_MODEL(item, Scope(math.inf if own else room, sizes)))


def _check_model(item: Tree, whole_fit: Tree) -> None:
    """What shapes alone do not say."""
    fit = item["fit"] or whole_fit
    times = fit["events"]["times"]
    rows = item["rows"]
    places = [each["places"] for each in (rows, item["sites"]) if each]
    history = item["model"] and item["model"]["history"]
    faults = {
        "data out of order": (np.diff(times) < 0).any(),
        "data of unequal lengths": any(len(k) != len(times) for k in item["measured"].values()),
        "rows without their sites": (rows is None) != (item["sites"] is None),
        "other rows than it fitted": rows and len(rows["labels"]) != len(times),
        "sites of rows that it lacks": any(
            not np.isin(each[:, 2], np.arange(len(times))).all() for each in places
        ),
        "marks that its history lacks": item["model"]
        and (fit["events"]["sizes"] is not None) != bool(history and history["mark"]),
    }
    for fault, present in faults.items():
        if present:
            raise Damaged(f".models has {fault}")
    for branch in fit["branches"]:
        format1.check_rule(branch["integral"])
    if item["observation"] and item["observation"]["kind"] == "regions":
        for shape in dict(rows["table"])[item["observation"]["region"]]["levels"]:
            polygons(shape, Scope(0))
