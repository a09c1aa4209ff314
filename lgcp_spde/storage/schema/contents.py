"""A whole file: its model, solutions and record, and the same of any marks' own model."""

import numpy as np

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage.schema import fit, model, version1, version5
from lgcp_spde.storage.schema.readers import Damaged, Scope, list_of, polygons, record

_HEAD = record(
    model=model.MODEL, solutions=list_of(record(method=fit.METHOD), 1), record=fit.RECORD
)


def read(tree: Tree, room: float) -> Tree:
    """The tree with every entry present and checked. Its arrays may take `room` bytes."""
    if tree["version"] == 1:
        tree = version1.migrated(tree)
    if tree["version"] == 5:
        tree = version5.migrated(tree)
    marks = tree.get("marks")
    term = record(term=record(**model.MARKS))
    return _one_fit(tree, room) | {
        "marks": marks and _one_fit(marks, room) | term(marks, Scope(room))
    }


def _one_fit(tree: Tree, room: float) -> Tree:
    scope = Scope(room)
    checked: Tree = _HEAD(tree, scope)
    terms = checked["model"]
    for component in terms["field"]:
        if component["kind"] == "matern":
            model.check_mesh(component)
    scope.sizes = _lengths_of_fit(terms, checked["solutions"][0]["method"])
    scope.parts = [_lengths_of_data(part, terms["field"]) for part in terms["parts"]]
    checked |= record(solutions=list_of(fit.SOLUTION))(tree, scope)
    for solution in checked["solutions"]:
        faults = _faults_of_solution(solution, scope.sizes)
        for part, data in zip(terms["parts"], solution["data"], strict=True):
            faults += _faults_of_data(part, data)
        if faults:
            raise Damaged(f".solutions has {faults[0]}")
    return checked


def _lengths_of_data(part: Tree, field: list[Tree]) -> dict[str, int]:
    """The lengths that one part implies for the arrays of its data."""
    return {
        "terms": len(part["mean"]["names"]),
        "past": 4 if part["history"] and part["history"]["mark"] else 3,
        "site": 3 if part["rows"] else 2,
        "own field": sum(model.unknowns(each) for each in field if each["name"] in part["fields"]),
    }


def _lengths_of_fit(terms: Tree, method: str) -> dict[str, int]:
    """The coefficients are in the latent vector, except under "ml", where they are in z."""
    field = sum(map(model.unknowns, terms["field"]))
    coefficients = sum(len(part["mean"]["names"]) for part in terms["parts"])
    latent_coefficients = 0 if method == "ml" else coefficients
    estimated = sum(isinstance(setting, dict) for setting in terms["settings"].values())
    history = terms["parts"][0]["history"]
    modes = len(history["free"]["pulls"]) if history and history["free"] else 0
    z = estimated + coefficients - latent_coefficients + modes
    return {
        "free": latent_coefficients,
        "field": field,
        "latent": field + latent_coefficients,
        "z": z,
        "value and z": z + 1,
        "branches": len(history["recovery"]) if history else 1,
    }


def _faults_of_solution(solution: Tree, sizes: dict[str, int]) -> list[str]:
    bayesian = {branch["coordinates"]["bayesian"] for branch in solution["branches"]}
    faults = {
        "the wrong number of branches": len(solution["branches"]) != sizes["branches"],
        "a branch of another method": bayesian != {solution["method"] != "ml"},
    }
    return [fault for fault, present in faults.items() if present]


def _faults_of_data(part: Tree, data: Tree) -> list[str]:
    """What shapes alone do not say. The compiled loops check no index, and rely on this."""
    events, points, rows = data["events"], data["points"], part["rows"]
    count = len(events["times"])
    marked = bool(part["history"] and part["history"]["mark"])
    faults = {
        "events out of order": (np.diff(events["times"]) < 0).any(),
        "the wrong number of rows": len(events["rows"]) != count,
        "marks that its history lacks": (events["sizes"] is not None) != marked,
        "sites of other events": not rows and len(points.get("times", events["times"])) != count,
    }
    if rows:
        owners = np.append(rows["places"][:, 2], points["places"][:, 2])
        faults["other rows than it fitted"] = len(rows["labels"]) != count
        faults["sites of rows that it lacks"] = not np.isin(owners, np.arange(count)).all()
    if part["observation"]["kind"] == "regions":
        for shape in dict(rows["table"])[part["observation"]["region"]]["levels"]:
            polygons(shape, Scope(0))
    return [fault for fault, present in faults.items() if present]
