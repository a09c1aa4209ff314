"""A whole file: its first model and fit, the entry for each of its `models`, and any marks."""

import numpy as np

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage.schema import fit, model, version1
from lgcp_spde.storage.schema.readers import (
    Damaged,
    Scope,
    array,
    flag,
    label,
    list_of,
    named,
    number,
    optional,
    pair,
    polygons,
    record,
    text,
)

_ROWS = record(
    ("rows", "probes"),
    table=model.TABLE,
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
#: The first model's `model` and `fit` are those of the whole file.
_OWN_MODEL = optional(record(**model.OWN_TERMS))
_PART = record(
    name=text,
    fields=list_of(text),
    loadings=named(number),
    sources=optional(list_of(text, 1)),
    rows=optional(_ROWS),
    observation=optional(model.OBSERVATION),
    measured=named(array(None, finite=True)),
    sites=optional(_SITES),
    model=_OWN_MODEL,
    fit=optional(record(**fit.DATA, branches=list_of(record(**fit.QUADRATURE), 1))),
)
_HEAD = record(
    model=model.MODEL,
    models=list_of(record(model=_OWN_MODEL), 1),
    fit=record(method=fit.METHOD),
    record=fit.RECORD,
    units=named(number),
    measures=named(number),
    origin=record(seed=optional(text), versions=named(text)),
    labels=list_of(record(units=optional(pair(text, text)), calendar=flag), 1),
    python_arithmetic=optional(flag, True),
)


def read(tree: Tree, room: float) -> Tree:
    """The tree with every entry present and checked. Its arrays may take `room` bytes."""
    if tree["version"] == 1:
        tree = version1.migrated(tree)
    marks = None
    if tree.get("marks"):
        marks = _one_fit(tree["marks"], room) | record(term=model.MARKS)(tree["marks"], Scope(room))
    return _one_fit(tree, room) | {"marks": marks}


def _one_fit(tree: Tree, room: float) -> Tree:
    scope = Scope(room)
    checked: Tree = _HEAD(tree, scope)
    models = [part["model"] or checked["model"] for part in checked["models"]]
    scope.sizes = _lengths_of_fit(checked["model"], models, checked["fit"]["method"])
    checked |= record(fit=fit.fit)(tree, scope)
    checked["models"] = [
        _PART(part, Scope(room, _lengths_of_data(terms)))
        for part, terms in zip(tree["models"], models, strict=True)
    ]
    for part in checked["models"]:
        _check_part(part, checked["fit"])
    return checked


def _lengths_of_data(terms: Tree) -> dict[str, int]:
    """The lengths that one model implies for the arrays of its data."""
    count = len(terms["mean"]["names"])
    marked = terms["history"] and terms["history"]["mark"]
    return {"terms": count, "terms and offset": count + 1, "past": 4 if marked else 3}


def _lengths_of_fit(first: Tree, models: list[Tree], method: str) -> dict[str, int]:
    """The coefficients are in the latent vector, except under "ml", where they are in z."""
    field = sum(map(model.unknowns, first["field"]))
    coefficients = sum(len(terms["mean"]["names"]) for terms in models)
    latent_coefficients = 0 if method == "ml" else coefficients
    estimated = sum(isinstance(setting, dict) for setting in first["settings"].values())
    z = estimated + coefficients - latent_coefficients
    return _lengths_of_data(first) | {
        "free": latent_coefficients,
        "field": field,
        "latent": field + latent_coefficients,
        "z": z,
        "value and z": z + 1,
        "branches": len(first["history"]["recovery"]) if first["history"] else 1,
    }


def _check_part(part: Tree, first_fit: Tree) -> None:
    """What shapes alone do not say."""
    events = (part["fit"] or first_fit)["events"]
    times = events["times"]
    rows = part["rows"]
    sites = [holder["places"] for holder in (rows, part["sites"]) if holder]
    history = part["model"] and part["model"]["history"]
    faults = {
        "data out of order": (np.diff(times) < 0).any(),
        "data of unequal lengths": any(
            len(column) != len(times) for column in part["measured"].values()
        ),
        "rows without their sites": (rows is None) != (part["sites"] is None),
        "other rows than it fitted": rows and len(rows["labels"]) != len(times),
        "sites of rows that it lacks": any(
            not np.isin(places[:, 2], np.arange(len(times))).all() for places in sites
        ),
        "marks that its history lacks": part["model"]
        and (events["sizes"] is not None) != bool(history and history["mark"]),
    }
    for fault, present in faults.items():
        if present:
            raise Damaged(f".models has {fault}")
    if part["observation"] and part["observation"]["kind"] == "regions":
        for shape in dict(rows["table"])[part["observation"]["region"]]["levels"]:
            polygons(shape, Scope(0))
