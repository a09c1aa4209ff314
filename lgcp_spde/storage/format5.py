"""Version 5 of the saved fit: version 4, with these additions. docs/saving.md explains it.

A rule may hold its terms in time apart, as `design_in_time`. The settings may have `history.tau`,
which tapers a power-law decay, and `history.widening`. `origin` has the seed and the versions that
made the fit, and `labels` the names of each model's units. Like the others, this file is frozen.
"""

from collections.abc import Iterator

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage import format4
from lgcp_spde.storage.schema import (
    Damaged,
    Scope,
    array,
    flag,
    list_of,
    named,
    optional,
    pair,
    record,
    text,
)

_APART = record(design_in_time=optional(array("times", "terms", finite=True)))
_ABOUT = record(
    origin=record(seed=optional(text), versions=named(text)),
    labels=list_of(record(units=optional(pair(text, text)), calendar=flag), 1),
)


def read(tree: Tree, room: float) -> Tree:
    """From any version: that of 4, with `origin` and `labels`, and any `design_in_time`."""
    found = format4.read(tree, room)
    for given, own in (tree, found), (tree.get("marks", {}), found["marks"]):
        if own and tree["version"] >= 5:
            own |= _ABOUT(given, Scope(room))
            _add_terms_in_time(given, own, room)
        elif own:
            own |= {"origin": {"seed": None, "versions": {}}, "labels": [{}] * len(own["models"])}
    return found


def _add_terms_in_time(tree: Tree, found: Tree, room: float) -> None:
    for given, integral in zip(_integrals(tree), _integrals(found), strict=True):
        _, instants, terms = integral["design"].shape
        sizes = {"times": 2 * (len(integral["steps"]) - 1), "terms": terms}
        integral |= _APART(given, Scope(room, sizes))
        if integral["design_in_time"] is not None and instants != 1:
            raise Damaged(".integral has its terms in time twice")


def _integrals(tree: Tree) -> Iterator[Tree]:
    others = [item["fit"] for item in tree["models"] if item.get("fit")]
    for fit in tree["fit"], *tree["fit"]["siblings"], *others:
        yield from (branch["integral"] for branch in fit["branches"])
