"""Version 3 of the saved fit: version 2, with any latent components. docs/saving.md explains it.

This file is frozen, as are those of the earlier versions. It reads them as this one.
"""

from typing import Any

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage import format1, format2
from lgcp_spde.storage.schema import (
    Damaged,
    Scope,
    array,
    by_type,
    flag,
    list_of,
    named,
    number,
    one_of,
    optional,
    polygons,
    record,
    tagged,
    text,
    whole,
)

VARIABLE = record(
    source=format1.MEAN,
    expression=text,
    levels=optional(list_of(text)),
    steady=flag,
    uniform=flag,
)
_SEPARABLE = {
    "name": text,
    "knots": array(None, finite=True),
    "dynamics": one_of("ar1", "independent", "random_walk"),
    "by": optional(VARIABLE),
    "unit": number,
    "borrowed": named(text),
}
_COMPONENT = tagged(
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
        "groups": {"name": text, "group": VARIABLE, "by": optional(VARIABLE), "unit": number},
        "smooth": {
            "name": text,
            "variable": VARIABLE,
            "by": optional(VARIABLE),
            "breaks": array(None, finite=True),
            "cyclic": flag,
            "structures": array(None, None, None, finite=True),
            "spans": array(None, 3, finite=True),
            "slopes": array(None, None, finite=True),
            "heights": array(None, None, finite=True),
        },
        "own": {"name": text, "class": text, "size": whole, "state": lambda entry, scope: entry},
    },
)
_PRIOR = tagged("prior", {**format1.PRIORS, "Stretch": {"sd": number}, "AnyDirection": {}})
_MODEL = record(
    **format1.MODEL
    | {
        "formula": text,
        "field": list_of(_COMPONENT),
        "settings": named(by_type({dict: _PRIOR}, number)),
    }
)
_VALUES = list_of(array(None, finite=True))
_IN_BRANCH = {"subgrids": named(format1.SUBGRID), "variables": _VALUES}
_MONTE_CARLO = record(
    batches=whole, estimate=number, field_sd=number, log_likelihood=number, sd=number, width=whole
)
_IN_SOLUTION = {"variables": _VALUES, "monte_carlo": optional(_MONTE_CARLO)}
_REFINEMENT = record(
    steps=list_of(record(**format2.STEP, field=text), 1),
    chosen=whole,
    budget=whole,
    sizes=named(whole),
    obstacles=named(text),
)
_RECORD = record(**format2.RECORD | {"refinement": optional(_REFINEMENT)})


def read(tree: Tree, room: float, more_terms: int = 0) -> Tree:
    """The `model`, the `fit` and the `record`, from this version or an earlier one. A later
    version may have `more_terms` in the latent vector."""
    if tree["version"] < 3:
        return _migrated(format2.read(tree, room))
    scope = Scope(room)
    found = record(model=_MODEL, record=_RECORD)(tree, scope)
    format2.check_record(found["record"])
    size = sum(map(_size, found["model"]["field"]))
    fit = format1.read_fit(tree, found["model"], size, scope, _IN_BRANCH, _IN_SOLUTION, more_terms)
    for solution in (fit, *fit["siblings"]):
        for branch in solution["branches"]:
            for subgrid in branch["subgrids"].values():
                format1.check_subgrid(subgrid)
    return found | {"fit": fit}


def _size(component: Tree) -> int:
    """Its unknowns."""
    match component["kind"]:
        case "temporal":
            return len(component["knots"])
        case "matern":
            format1.check_nodes(component["nodes"])
            blocked = component["blocked"]
            if blocked is not None and len(blocked) != len(component["triangles"]):
                raise Damaged(".model.field has a barrier for another mesh")
            return len(component["knots"]) * len(component["nodes"])
        case "groups":
            return len(component["group"]["levels"])
        case "smooth":
            return int(component["structures"][..., 0].size)
    return int(component["size"])


def _migrated(tree: Tree) -> Tree:
    """Earlier versions had plain fields alone, and the allowance of the one with the most knots."""
    model = tree["model"]
    plain: Tree = {"dynamics": "ar1", "by": None, "unit": 1.0, "borrowed": {}}
    on_a_mesh = {"kind": "matern", "stretched": False, "land": None, "blocked": None}
    model["formula"] = model["mean"]["formula"]
    for component in model["field"]:
        component |= plain | ({"kind": "temporal"} if component["nodes"] is None else on_a_mesh)
    on_mesh: list[Any] = [each for each in model["field"] if each["kind"] == "matern"]
    main = max(on_mesh, key=lambda each: len(each["knots"]), default=None)
    for solution in (tree["fit"], *tree["fit"]["siblings"]):
        solution["variables"] = []
        if solution["monte_carlo"]:
            solution["monte_carlo"] |= {"sd": 0.0, "width": 1}  # for not measured
        for branch in solution["branches"]:
            subgrid = branch["subgrid"]
            branch["subgrids"] = {main["name"]: subgrid} if main and subgrid else {}
            branch["variables"] = []
    if refinement := tree["record"]["refinement"]:
        chosen = refinement["steps"][refinement["chosen"]]
        counts = {"mesh": chosen["nodes"], "knots": chosen["knots"]}
        refinement["sizes"] = {axis: counts[axis] for axis in refinement.pop("axes")}
        for step in refinement["steps"]:
            step["field"] = ""
    return tree
