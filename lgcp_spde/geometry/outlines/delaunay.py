"""The Delaunay triangulation of a point pattern, whose long edges show its empty ground."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from lgcp_spde._util.arrays import Booleans, Floats, Integers


class Triangulation:
    """Of distinct places. Side k of a triangle lies opposite its corner k.

    A set of triangles is a mask over them all, and an edge is a pair of numbers of places.
    """

    def __init__(self, places: Floats) -> None:
        self.places = places
        delaunay = Delaunay(places - places.mean(axis=0))
        self.vertices = delaunay.simplices
        self.neighbours = delaunay.neighbors
        self.corners = places[self.vertices]
        self.sides = self.vertices[:, [(1, 2), (2, 0), (0, 1)]]
        vectors = np.diff(places[self.sides], axis=2)[:, :, 0]
        self.lengths = np.linalg.norm(vectors, axis=2)
        self.longest = self.lengths.max(axis=1)
        self.areas = np.abs(np.linalg.det(vectors[:, :2])) / 2

    @cached_property
    def probes(self) -> Floats:
        """Four random points in every triangle, for measuring areas: (triangle, 4, 2)."""
        weights = np.random.default_rng(0).dirichlet(np.ones(3), (len(self.areas), 4))
        return np.asarray(weights @ self.corners)

    def components(self, length: float) -> Integers:
        """A label for every triangle. Those that share an edge over `length` have the same."""
        triangle, side = np.nonzero((self.lengths > length) & (self.neighbours >= 0))
        pairs = triangle, self.neighbours[triangle, side]
        links = sparse.coo_matrix((np.ones(len(side)), pairs), (len(self.areas),) * 2)
        return np.asarray(connected_components(links, directed=False)[1])

    def touched(self, triangles: Booleans) -> Booleans:
        """Which places are corners of the triangles."""
        return np.bincount(self.vertices[triangles].ravel(), minlength=len(self.places)) > 0

    def around(self, numbers: Integers) -> Integers:
        """The numbers of those triangles, and of all that share a corner with them."""
        return np.unique(self._stars[np.unique(self.vertices[numbers])].indices)

    @cached_property
    def _stars(self) -> sparse.csr_matrix:
        """(place, triangle), with an entry for every corner."""
        count = self.vertices.size
        entries = self.vertices.ravel(), np.arange(count) // 3
        return sparse.csr_matrix((np.ones(count, bool), entries))

    def surrounded(self, triangles: Booleans) -> Booleans:
        """Which places are corners of these triangles and of no others."""
        return self.touched(triangles) & ~self.touched(~triangles)

    def rim(self, triangles: Booleans) -> tuple[Integers, Integers]:
        """The triangle and the side, for every edge between these triangles and the others."""
        members = np.flatnonzero(triangles)
        beyond = self.neighbours[members]
        member, side = np.nonzero((beyond >= 0) & ~triangles[beyond])
        return members[member], side

    def hull_edges(self, triangles: Booleans) -> Integers:
        """Those of their edges that lie on the convex hull."""
        return np.asarray(self.sides[(self.neighbours < 0) & triangles[:, None]])

    def encircles(self, triangles: Integers, points: Floats) -> Booleans:
        """Whether each triangle's circumcircle, which is empty of places, holds its point."""
        offsets = self.corners[triangles] - points[:, None]
        return np.asarray(np.linalg.det(np.dstack([offsets, (offsets**2).sum(axis=2)])) > 0)

    def segments(self, triangles: Integers, sides: Integers) -> Floats:
        """The area of each circumcircle beyond that side: R² (α - sin α cos α), where α is the
        triangle's angle opposite the side."""
        a, b, c = (self.lengths[triangles, (sides + k) % 3] for k in range(3))
        angle = np.arctan2(4 * self.areas[triangles], b * b + c * c - a * a).clip(1e-6, np.pi / 2)
        return np.asarray((a / 2 / np.sin(angle)) ** 2 * (angle - np.sin(2 * angle) / 2))
