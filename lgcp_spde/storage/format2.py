"""Version 2 of the saved fit: version 1, and the entry `record`. docs/saving.md explains it.

This file is frozen, as is version 1's.
"""

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage import format1
from lgcp_spde.storage.schema import (
    Damaged,
    Scope,
    flag,
    list_of,
    named,
    number,
    one_of,
    optional,
    record,
    text,
    whole,
)

STEP = {
    "refined": one_of("start", "mesh", "knots"),
    "nodes": whole,
    "knots": whole,
    "edge": number,
    "graded": flag,
    "move": number,
    "estimates": named(number),
}
_REFINEMENT = record(
    steps=list_of(record(**STEP), 1),
    chosen=whole,
    budget=whole,
    axes=list_of(one_of("mesh", "knots"), 1),
    obstacles=named(text),
)
_CHECK = record(check=text, passed=flag, value=number, finding=text, remedy=text)
RECORD = {
    "refinement": optional(_REFINEMENT),
    "found_delay": flag,
    "widened_prior": flag,
    "tried": optional(record(checks=list_of(_CHECK), unmade=list_of(text))),
}


def read(tree: Tree, room: float) -> Tree:
    """The `model`, the `fit` and the `record`, from either version. Version 1 recorded nothing."""
    if tree["version"] == 1:
        tree = tree | {"record": {"found_delay": False, "widened_prior": False}}
    own = record(record=record(**RECORD))(tree, Scope(room))
    check_record(own["record"])
    return format1.read(tree, room) | own


def check_record(saved: Tree) -> None:
    refinement = saved["refinement"]
    if refinement and not 0 <= refinement["chosen"] < len(refinement["steps"]):
        raise Damaged(".record.refinement chose a step that it lacks")
