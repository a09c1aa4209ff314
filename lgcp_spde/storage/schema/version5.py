"""The migration from version 5, in which the first part stood for the whole.

Its entries were those of `model` and `fit`, and its parameters had no prefix. This only moves and
renames entries. The schema then checks them as it does any others.
"""

from collections.abc import Iterator

import numpy as np

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage.schema.model import unknowns

_OWN_TERMS = "history", "response", "detection", "bin_error", "region_error"
_NO_MARKS: Tree = {"log_evidence": 0.0, "converged": True, "efficiency": 1.0}
_NO_MARKS |= {"mode": np.zeros(0), "draws": np.zeros((1, 0))}


def migrated(tree: Tree) -> Tree:
    marks = tree.get("marks")
    return _one_fit(tree) | {"marks": marks and _one_fit(marks) | {"term": marks["term"]}}


def _one_fit(tree: Tree) -> Tree:
    model, fit, items = tree["model"], tree["fit"], tree["models"]
    pairs = zip(items, tree["labels"], strict=True)
    measures = {} if fit.get("bin_error") is None else {"bin_error": fit["bin_error"]}
    # The other parts listed their rules for the fit's branches, and then for each sibling's.
    rules = [iter(item["fit"]["branches"]) for item in items[1:]]
    return {
        "model": {
            "parts": [_part(item.get("model") or model, item, labels) for item, labels in pairs],
            "field": [{"unit": tree["units"].get(k["name"], 1.0)} | k for k in model["field"]],
            "settings": _prefixed(tree, model["settings"]),
            "python_arithmetic": True,
        },
        "solutions": [_solution(tree, each, rules) for each in (fit, *fit["siblings"])],
        "record": tree["record"]
        | tree["origin"]
        | {
            "attempts": [],
            "rival_shifts": [],
            "interrupted": False,
            "time_errors": fit.get("blur"),
            "marks": fit.get("marks") or _NO_MARKS,
            "measures": _prefixed(tree, measures | tree["measures"]),
        },
    }


def _prefixed(tree: Tree, values: Tree) -> Tree:
    name = tree["models"][0]["name"]
    return {
        f"{name}.{key}" if name and key.partition(".")[0] in _OWN_TERMS else key: value
        for key, value in values.items()
    }


def _part(terms: Tree, item: Tree, labels: Tree) -> Tree:
    history, marks, counts = (terms.get(name) for name in ("history", "marks", "counts"))
    observation = counts | {"kind": "bins"} if counts else {"kind": "events"}
    return item | {
        "window": terms["window"] | labels,
        "mean": terms["mean"],
        "formula": terms["formula"],
        "history": history and history | {"sources": item.get("sources")},
        "marks": marks and marks | {"mean": terms["mark_mean"]},
        "observation": item.get("observation") or observation,
    }


def _solution(tree: Tree, fit: Tree, rules: list[Iterator[Tree]]) -> Tree:
    return fit | {
        "numerics": fit["problem"],
        "smooth": fit["problem"]["smooth"],
        "data": [_data(tree, item, item.get("fit") or fit) for item in tree["models"]],
        "branches": [_branch(tree, branch, rules) for branch in fit["branches"]],
    }


def _data(tree: Tree, item: Tree, fit: Tree) -> Tree:
    events, sums = fit["events"], fit["problem"]
    # The first part's sums were as long as the whole field.
    size = sum(unknowns(each) for each in tree["model"]["field"] if each["name"] in item["fields"])
    points = {"kind": "total", "projector": sums["counts"].ravel()[:size]}
    points |= {"design": sums["totals"], "offset": sums["offset_total"]}
    if item.get("sites"):
        points = {"kind": "sites"} | item["sites"]
    elif (table := sums.get("at_events")) is not None:
        points = events | {"kind": "sites", "design": table[:, :-1], "offset": table[:, -1]}
    return {
        "events": events | item["measured"],
        "points": points,
        "transform": sums["transform"],
        "level": sums["level"],
        "variables": fit["variables"],
    }


def _branch(tree: Tree, branch: Tree, rules: list[Iterator[Tree]]) -> Tree:
    coordinates = branch["coordinates"]
    start = coordinates["start"] | {"history.unit": coordinates["unit_jump"]}
    return branch | {
        "coordinates": coordinates | {"start": _prefixed(tree, start)},
        "rules": [branch, *(next(each) for each in rules)],
    }
