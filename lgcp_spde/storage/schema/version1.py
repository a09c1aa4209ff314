"""The migration from version 1 to version 5. Version 1 had one model, with plain fields.

It only moves and adds entries. The schema then checks them as it does any others.
"""

from lgcp_spde._util.arrays import Tree


def migrated(tree: Tree) -> Tree:
    model = tree["model"]
    entries = model.get("field") or []
    field = [_component(entry) for entry in (entries if isinstance(entries, list) else [entries])]
    on_mesh = [component for component in field if component["kind"] == "matern"]
    # The field with the most knots had the only subgrid correction.
    main = max(on_mesh, key=lambda component: len(component["knots"]), default={"name": None})
    siblings = [_solution(sibling, main["name"]) for sibling in tree["fit"]["siblings"]]
    names = [component["name"] for component in field]
    return {
        "version": 5,
        "model": model | {"formula": model["mean"]["formula"], "field": field},
        "fit": _solution(tree["fit"], main["name"]) | {"siblings": siblings},
        "models": [{"name": "", "fields": names, "loadings": {}, "measured": {}}],
        "record": {"found_delay": False, "widened_prior": False},
        "units": {},
        "measures": {},
        "origin": {"versions": {}},
        "labels": [{"calendar": False}],
    }


def _component(entry: Tree) -> Tree:
    return entry | {
        "kind": "temporal" if entry.get("nodes") is None else "matern",
        "name": entry.get("name") or "field",
        "subgrid": bool(entry.get("subgrid")),
        "dynamics": "ar1",
        "stretched": False,
        "unit": 1.0,
        "borrowed": {},
    }


def _solution(solution: Tree, main: str | None) -> Tree:
    branches = [_branch(branch, main) for branch in solution["branches"]]
    changes: Tree = {"variables": [], "branches": branches}
    if solution.get("monte_carlo"):
        changes["monte_carlo"] = solution["monte_carlo"] | {"sd": 0.0, "width": 1}  # not measured
    return solution | changes


def _branch(branch: Tree, main: str | None) -> Tree:
    subgrids = {main: branch["subgrid"]} if main and branch.get("subgrid") else {}
    return branch | {"subgrids": subgrids, "variables": []}
