"""A free kernel that a user states, as a table."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import at_most
from lgcp_spde.history.free.basis import OWN_SEQUENCE, Basis
from lgcp_spde.history.names import KERNEL

_MOST_NODES = 10_000


def tabulated(table: Any, spatial: bool) -> tuple[Basis, Floats]:
    """Its basis and heights. It is linear between its rows, and falls to 0 at the last ones."""
    axes = ["distance"] * spatial + ["lag"]
    if not (isinstance(table, pd.DataFrame) and {*axes, "mean"} <= set(table)):
        raise InputError(f"{KERNEL} must be a DataFrame with the columns {[*axes, 'mean']}.")
    at_most(len(table), _MOST_NODES, f"{KERNEL} has {{}} rows", "Use a coarser grid.")
    rows = table[[*axes, "mean"]].apply(pd.to_numeric, errors="coerce").astype(float)
    if not np.isfinite(rows.to_numpy()).all():
        raise InputError(f"{KERNEL} must hold only finite numbers.")
    nodes = [np.unique(rows[axis]) for axis in axes]
    whole = len(rows) == np.prod([len(each) for each in nodes]) and not rows.duplicated(axes).any()
    if not whole or any(len(each) < 3 or each[0] != 0 for each in nodes):
        raise InputError(
            f"{KERNEL} needs one row for each {' and each '.join(axes)}, with three values or more "
            "that begin at 0."
        )
    heights = rows.sort_values(axes)["mean"].to_numpy().reshape(-1, len(nodes[-1]))[:, :-1]
    if not spatial:
        return Basis(OWN_SEQUENCE, nodes[0]), heights.ravel()
    return Basis(nodes[0], nodes[1]), heights[:-1].ravel()
