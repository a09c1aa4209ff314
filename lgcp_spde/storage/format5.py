"""Version 5 of the saved fit: version 4, with two additions. docs/saving.md explains it.

A rule may hold its terms in time apart, as `design_in_time`. The settings may have `history.tau`,
which tapers a power-law decay, and `history.widening`. Like the earlier ones, this file is frozen.
"""

from collections.abc import Iterator

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage import format4
from lgcp_spde.storage.schema import Damaged, Scope, array, optional, record

_APART = record(design_in_time=optional(array("times", "terms", finite=True)))


def read(tree: Tree, room: float) -> Tree:
    """From any version: that of 4, in which a rule may have `design_in_time`."""
    found = format4.read(tree, room)
    if tree["version"] < 5:
        return found
    for given, integral in zip(_integrals(tree), _integrals(found), strict=True):
        _, instants, terms = integral["design"].shape
        sizes = {"times": 2 * (len(integral["steps"]) - 1), "terms": terms}
        integral |= _APART(given, Scope(room, sizes))
        if integral["design_in_time"] is not None and instants != 1:
            raise Damaged(".integral has its terms in time twice")
    return found


def _integrals(tree: Tree) -> Iterator[Tree]:
    others = [item["fit"] for item in tree["models"] if item.get("fit")]
    for fit in tree["fit"], *tree["fit"]["siblings"], *others:
        yield from (branch["integral"] for branch in fit["branches"])
    if tree.get("marks"):
        yield from _integrals(tree["marks"])
