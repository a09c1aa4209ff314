"""Arithmetic on arrays of triangles, each given by its corners: shape (m, 3, 2)."""

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled

# The three-point Gauss rule, exact to degree 2, in barycentric coordinates.
GAUSS = np.full((3, 3), 1 / 6) + np.eye(3) / 2

# The four children of a triangle: one at each corner, then the middle one.
CHILDREN = np.array(
    [(np.eye(3) + corner) / 2 for corner in np.eye(3)] + [(1 - np.eye(3)) / 2],
)


def signed_areas(corners: Floats) -> Floats:
    """Areas, positive where the corners run anticlockwise."""
    u = corners[:, 1] - corners[:, 0]
    v = corners[:, 2] - corners[:, 0]
    return (u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]) / 2


def opposite_edges(corners: Floats) -> Floats:
    """The edge vector that faces each corner."""
    return np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)


def edge_lengths(corners: Floats) -> Floats:
    return np.linalg.norm(opposite_edges(corners), axis=2)


def smallest_angles(corners: Floats) -> Floats:
    """The smallest angle of each triangle, in degrees."""
    lengths = np.sort(edge_lengths(corners), axis=1)
    sine = 2 * np.abs(signed_areas(corners)) / (lengths[:, 1] * lengths[:, 2])
    return np.degrees(np.arcsin(np.minimum(sine, 1)))


def barycentric(corners: Floats, points: Floats) -> Floats:
    """The coordinates of each point in its own triangle.

    >>> barycentric(np.array([[[0.0, 0], [1, 0], [0, 1]]]), np.array([[0.25, 0.5]]))
    array([[0.25, 0.25, 0.5 ]])
    """
    to = corners - points[:, None]
    u = np.roll(to, -1, axis=1)
    v = np.roll(to, 1, axis=1)
    twice_areas = u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
    return twice_areas / twice_areas.sum(axis=1, keepdims=True)


def locate(corners: Floats, points: Floats) -> Integers:
    """The triangle that holds each point; for a point in none, a nearby one, or -1 if far.

    Triangles are binned on a grid with about one bin for each, so a query is constant time.
    """
    low = corners.min(axis=1)
    high = corners.max(axis=1)
    origin = low.min(axis=0)
    extent = high.max(axis=0) - low.min(axis=0)
    width = max(np.sqrt(extent.prod() / len(corners)), extent.max() / len(corners))
    shape = (extent / width).astype(np.int64) + 1

    def bins(places: Floats) -> Integers:
        return np.clip((places - origin) / width, 0, shape - 1).astype(np.int64)

    first = bins(low - 0.01 * width)
    last = bins(high + 0.01 * width)
    spans = last - first + 1
    counts = spans.prod(axis=1)
    owner = np.repeat(np.arange(len(corners)), counts)
    rank = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    column, row = np.divmod(rank, spans[owner, 1])
    key = (first[owner, 0] + column) * shape[1] + first[owner, 1] + row
    order = np.argsort(key, kind="stable")
    starts = np.searchsorted(key[order], np.arange(shape.prod() + 1))
    edges = opposite_edges(corners) * np.sign(signed_areas(corners))[:, None, None]
    normals = edges[..., ::-1] * [-1, 1] / edge_lengths(corners)[..., None]
    anchors = np.roll(corners, 1, axis=1)
    keys = bins(points) @ np.array([shape[1], 1])
    return _deepest(
        np.ascontiguousarray(normals), anchors, starts, owner[order], keys, np.array(points, float)
    )


@compiled()
def _deepest(
    normals: Floats,
    anchors: Floats,
    starts: Integers,
    members: Integers,
    keys: Integers,
    points: Floats,
) -> Integers:
    """Of the triangles in each point's bin, the one whose edges it is furthest inside."""
    found = np.empty(len(points), np.int64)
    for i in range(len(points)):
        best = -np.inf
        found[i] = -1
        for slot in range(starts[keys[i]], starts[keys[i] + 1]):
            m = members[slot]
            depth = np.inf
            for k in range(3):
                dx = points[i, 0] - anchors[m, k, 0]
                dy = points[i, 1] - anchors[m, k, 1]
                depth = min(depth, dx * normals[m, k, 0] + dy * normals[m, k, 1])
            if depth > best:
                best = depth
                found[i] = m
                if depth >= 0:
                    break
    return found
