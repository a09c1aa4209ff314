"""A window, mesh spacing and knots for a catalogue that comes with none."""

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.geometry.meshing import nodes_for


def guess_outline(places: Floats) -> shapely.Polygon:
    """The convex hull, grown as Ripley and Rasson do, since the hull always falls short."""
    hull = shapely.multipoints(places).convex_hull
    if hull.area == 0:
        raise InputError("The events are too few, or in a line, to show a window. Give --window.")
    corners = len(hull.exterior.coords) - 1
    centre = np.array(hull.centroid.coords[0])
    growth = 1 / np.sqrt(max(1 - corners / len(places), 0.25))
    return shapely.transform(hull, lambda points: centre + growth * (points - centre))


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
