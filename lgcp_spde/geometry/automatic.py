"""A period, mesh spacing and knots for a catalogue that comes with none."""

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.lattices import lattice_of
from lgcp_spde.geometry.meshing import nodes_for


def grid_step(values: Floats) -> float:
    """The step to which nearly all the values are rounded, or 0 if they are not.

    >>> grid_step(np.array([0.5, 0.5, 1.0, 1.0, 1.5])), grid_step(np.array([0.1, 0.35, 0.9]))
    (0.5, 0.0)
    """
    counts = np.unique(values, return_counts=True)[1]
    lattice = lattice_of(values) if counts[counts > 1].sum() >= len(values) / 2 else None
    return lattice.step if lattice and lattice.rounded.mean() > 0.5 else 0.0


def guess_period(times: Floats) -> tuple[float, float]:
    """The span of the times, with the mean gap between events added at each end.

    >>> guess_period(np.array([1.0, 2.0, 3.0]))
    (0.0, 4.0)
    """
    if np.ptp(times) == 0:
        raise InputError(
            "Every event has the same time. Give --time START END, or drop the column."
        )
    gap = np.ptp(times) / (len(times) - 1)
    return float(times.min() - gap), float(times.max() + gap)


def guess_nodes(events: int) -> float:
    """For the inside of the window: 10 √events, from 150 to 1,200."""
    return float(np.clip(10 * np.sqrt(events), 150, 1200))


def edge_for(area: float, nodes: float) -> float:
    """The max_edge that puts about that many nodes in the area."""
    return float(np.sqrt(nodes_for(area, 1.0) / nodes))


def guess_edge(area: float, events: int) -> float:
    return edge_for(area, guess_nodes(events))


def guess_knots(events: int, spatial: bool = True) -> int:
    """About half the cube root of the number of events, from 4 to 12. In time only, the square
    root, from 10 to 300.

    >>> guess_knots(1000), guess_knots(8000)
    (5, 10)
    """
    if not spatial:
        return int(np.clip(round(events**0.5), 10, 300))
    return int(np.clip(round(events ** (1 / 3) / 2), 4, 12))
