"""What the contract tests share."""

import inspect
import io

import numpy as np

from lgcp_spde.storage import archive


def instances_of(abstraction):
    """Every class of the package, or of extensions.py, that can be made."""
    found = set()
    for kind in abstraction.__subclasses__():
        found |= instances_of(kind)
        if not inspect.isabstract(kind) and kind.__module__.startswith(("lgcp_spde", "extensions")):
            found.add(kind)
    return found


def through_a_file(tree, folder):
    archive.write(folder / "tree", {"tree": tree}, {})
    return archive.read(io.BytesIO((folder / "tree").read_bytes()), "tree")[0]["tree"]


def central_difference(function, step=1e-5):
    """The derivative at 0."""
    return (np.asarray(function(step)) - np.asarray(function(-step))) / (2 * step)


def excess_of(test):
    """1 for a clear excess of close pairs in a row of `test_history`, -1 for a deficit, or 0."""
    return (test["p_value"] < 0.05) * (1 if test["statistic"] > 0 else -1)
