"""Land that a field's correlation goes round (Bakka and others, 2019).

The field's range is a small share of itself in the triangles that count as land.
"""

from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde.core.findings import Check
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.triangles import edge_lengths, locate

#: The range on land, over that in water.
RANGE_ON_LAND = 0.1
_SLIVER = 1e-3  # of a triangle
_MOST_ASHORE = 0.1  # of the events


def blocked_triangles(mesh: Mesh, land: Any) -> Booleans:
    """Those that are mostly land, and those that would otherwise join two sides of it.

    So a wall holds even if it is far thinner than the triangles.
    """
    origin = mesh.nodes[0]
    shapes = shapely.polygons(mesh.corners - origin)
    land = shapely.transform(land, lambda points: points - origin)
    land = land.simplify(0.01 * np.quantile(edge_lengths(mesh.corners), 0.05))
    shapely.prepare(land)
    blocked = shapely.covers(land, shapes)
    coastal = np.flatnonzero(~blocked & shapely.intersects(land, shapes))
    areas = shapely.area(shapes)
    waters = shapes.copy()
    for k in coastal:
        near = shapely.clip_by_rect(land, *shapes[k].buffer(areas[k] ** 0.5, 1).bounds)
        waters[k] = shapes[k].difference(near if near.is_valid else land)
    blocked[coastal] = shapely.area(waters[coastal]) < areas[coastal] / 2

    order = np.argsort(mesh.triangles.ravel(), kind="stable")
    stars = np.split(order // 3, np.cumsum(np.bincount(mesh.triangles.ravel()))[:-1])
    for node in np.unique(mesh.triangles[coastal[~blocked[coastal]]]):
        star = stars[node][~blocked[stars[node]]]
        if len(star):
            blocked[star] = _beyond(mesh.nodes[node] - origin, shapes[star], waters[star])
    return np.asarray(blocked)


def _beyond(node: Floats, triangles: Any, waters: Any) -> Booleans:
    """Which of a node's `triangles` hold water that is cut off from the node's own."""
    least = _SLIVER * shapely.area(triangles)
    hair = 1e-6 * np.sqrt(least.min())
    bodies = shapely.get_parts(shapely.union_all(shapely.buffer(waters, hair, quad_segs=1)))
    bodies = bodies[shapely.area(bodies) > least.min()]
    if len(bodies) < 2:
        return np.zeros(len(triangles), bool)
    others = np.delete(bodies, shapely.distance(bodies, shapely.Point(node)).argmin())
    return shapely.area(shapely.intersection(triangles, shapely.union_all(others))) > least


def ashore_check(check: str, mesh: Mesh, blocked: Booleans, places: Floats) -> Check:
    share = float(blocked[locate(mesh.corners, places[:: len(places) // 5000 + 1])].mean())
    return Check(
        check,
        share <= _MOST_ASHORE,
        share,
        f"{share:.0%} of the events lie in triangles that count as the barrier.",
        "The field is all but absent there. See that the barrier is the land, and not the water. "
        "Leave the mesh out, or make one that follows the coast: build_mesh(..., barrier=land).",
    )
