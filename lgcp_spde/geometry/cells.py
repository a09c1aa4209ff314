"""Triangles that tile a window exactly, each inside one triangle of a mesh; or single points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.triangles import CHILDREN, GAUSS, edge_lengths, locate, signed_areas
from lgcp_spde.geometry.window import Window, describe_extent


@dataclass(frozen=True, eq=False)
class Cells:
    """`holders` names the mesh triangle that each cell lies in."""

    corners: Floats
    holders: Integers
    spans: Floats | None = None  # the time for which each cell is followed, if not throughout

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def each(self) -> int:
        """The number of points in a cell."""
        return int(self.corners.shape[1])

    def locate(self, places: Floats) -> Integers:
        return locate(self.corners, places)

    def take(self, some: Any) -> "Cells":
        spans = None if self.spans is None else self.spans[some]
        return type(self)(self.corners[some], self.holders[some], spans)

    @cached_property
    def areas(self) -> Floats:
        return np.abs(signed_areas(self.corners))

    @cached_property
    def points(self) -> Floats:
        """Three Gauss points for each cell, each with a third of its area: shape (3m, 2)."""
        return (GAUSS @ self.corners).reshape(-1, 2)

    def split(self, chosen: Booleans) -> "Cells":
        """Cut the chosen cells in four. The children take their parent's place in the order."""
        counts = np.where(chosen, 4, 1)
        corners = np.repeat(self.corners, counts, axis=0)
        children = CHILDREN @ self.corners[chosen, None]
        corners[np.repeat(chosen, counts)] = children.reshape(-1, 3, 2)
        return Cells(corners, np.repeat(self.holders, counts))

    def as_fine_as(self, mesh: Mesh, pieces: "Cells") -> "Cells":
        """Split until no cell is over twice as large as any triangle of another `mesh` that lies in
        it. `pieces` are that mesh's own cells."""
        middles = pieces.corners.mean(axis=1)
        areas = np.abs(signed_areas(mesh.corners))[pieces.holders]
        cells = self
        while True:
            owners = cells.locate(middles)
            coarse = np.zeros(len(cells), bool)
            coarse[owners[(owners >= 0) & (cells.areas[owners] > 2 * areas)]] = True
            if not coarse.any():
                return cells
            cells = cells.split(coarse)

    def within(self, window: Window) -> "Cells":
        """Keep the cells inside the window, and triangulate the inner part of those it cuts."""
        origin = np.array(window.outline.bounds[:2])
        outline = shapely.transform(window.outline, lambda points: points - origin)
        shapely.prepare(outline)
        shapes = shapely.polygons(self.corners - origin)
        whole = shapely.covers(outline, shapes)
        cut = np.flatnonzero(~whole & shapely.intersects(outline, shapes))
        pieces, piece_of = shapely.get_parts(
            shapely.intersection(shapes[cut], outline), return_index=True
        )
        solid = shapely.area(pieces) > 1e-11 * np.minimum(self.areas[cut[piece_of]], window.area)
        parts, part_of = shapely.get_parts(
            shapely.constrained_delaunay_triangles(pieces[solid]), return_index=True
        )
        clipped = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3] + origin
        corners = np.concatenate([self.corners[whole], clipped])
        parents = np.concatenate([np.flatnonzero(whole), cut[piece_of[solid][part_of]]])
        keep = np.abs(signed_areas(corners)) > 1e-12 * np.minimum(self.areas[parents], window.area)
        return Cells(corners[keep], self.holders[parents[keep]])

    def cut_along(self, segments: Floats) -> "Cells":
        """Triangulate each cell that the (segment, end, 2) cross, so that none crosses a child."""
        origin = self.corners[0, 0]
        shapes = shapely.polygons(self.corners - origin)
        # Each is lengthened a little, since one that ends a rounding short of an edge cuts nothing.
        overshoot = 1e-7 * (segments - segments[:, ::-1])
        lines = shapely.linestrings(segments - origin + overshoot)
        crossed, crossing = shapely.STRtree(lines).query(shapes, "intersects")
        solid = self.areas[crossed] > 1e-6 * self.areas.mean()  # earlier cuts leave slivers
        crossing = crossing[solid]
        cut, starts = np.unique(crossed[solid], return_index=True)
        whole = np.ones(len(self), bool)
        corners = []
        parents = []
        for cell, own in zip(cut, np.split(crossing, starts[1:]), strict=False):
            children = _divided(shapes[cell], lines[own]) + origin
            children = children[np.abs(signed_areas(children)) > 1e-10 * self.areas[cell]]
            if np.isclose(np.abs(signed_areas(children)).sum(), self.areas[cell], 1e-7, 0):
                whole[cell] = False
                corners.append(children)
                parents.append(np.full(len(children), cell))
        owners = np.concatenate([np.flatnonzero(whole), *parents])
        order = np.argsort(owners, kind="stable")
        return Cells(
            np.concatenate([self.corners[whole], *corners])[order], self.holders[owners[order]]
        )

    def place(self, uniforms: Floats, owners: Integers | None = None) -> Floats:
        """Map rows of three uniform numbers to points uniform in the window, or in `owners`."""
        if owners is None:
            cumulative = np.cumsum(self.areas)
            owners = np.searchsorted(cumulative, uniforms[:, 2] * cumulative[-1])
        root = np.sqrt(uniforms[:, 0])
        weights = np.column_stack([1 - root, root * uniforms[:, 1], root * (1 - uniforms[:, 1])])
        return np.einsum("nk,nkd->nd", weights, self.corners[owners])


def _divided(triangle: Any, lines: Any) -> Floats:
    """The corners of triangles that fill it and cross none of the `lines`."""
    noded = shapely.union_all(np.append(lines, triangle.exterior))
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(noded)))
    faces = faces[shapely.area(faces) > 1e-10 * triangle.area]
    faces = faces[shapely.contains(triangle, shapely.point_on_surface(faces))]
    parts = shapely.get_parts(shapely.constrained_delaunay_triangles(faces))
    parts = parts[shapely.area(parts) > 1e-10 * triangle.area]
    return shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]


class PointCells(Cells):
    """Cells that are one point of unit area: sequences, in order, or pixels."""

    @classmethod
    def at(cls, points: Floats, spans: Floats | None = None) -> "PointCells":
        return cls(points[:, None], np.zeros(len(points), int), spans)

    @cached_property
    def areas(self) -> Floats:
        return np.ones(len(self))

    @cached_property
    def points(self) -> Floats:
        return self.corners[:, 0]

    def locate(self, places: Floats) -> Integers:
        """For sequences. One that is not among the cells gets -1."""
        found = np.searchsorted(self.points[:, 0], places[:, 0]).clip(None, len(self) - 1)
        return np.where(self.points[found, 0] == places[:, 0], found, -1)

    def split(self, chosen: Booleans) -> Cells:
        return self

    def place(self, uniforms: Floats, owners: Integers | None = None) -> Floats:
        return self.points[(uniforms[:, 2] * len(self)).astype(int) if owners is None else owners]

    def until_first(self, places: Floats, times: Floats) -> "PointCells":
        """The sequences, each followed only up to its first event."""
        assert self.spans is not None
        spans = self.spans.copy()
        np.minimum.at(spans[:, 1], self.locate(places), times)
        return PointCells(self.corners, self.holders, np.maximum(spans, spans[:, :1]))


def clip_mesh(mesh: Mesh, window: Window) -> Cells:
    """The mesh's triangles within the window, which they must cover once."""
    cells = Cells(mesh.corners, np.arange(len(mesh.corners))).within(window)
    covered = cells.areas.sum() / window.area
    if covered < 1 - 1e-5:
        raise InputError(
            f"The mesh does not cover the window: {100 * (1 - covered):.3g}% of its area is left "
            f"out. The window spans {describe_extent(shapely.get_coordinates(window.outline))} "
            f"and the mesh {describe_extent(mesh.nodes)}. Check their units, or use "
            "build_mesh(window, max_edge)."
        )
    if covered > 1 + 1e-5:
        raise InputError("Triangles of the mesh overlap inside the window. Rebuild the mesh.")
    return cells


def edge_at(mesh: Mesh, cells: Cells, places: Floats) -> float:
    """The longest edge of the mesh's triangles, averaged over the window's `cells`.
    If three quarters of the events at `places` have shorter ones, it is theirs instead."""
    longest = edge_lengths(mesh.corners).max(axis=1)
    some = slice(None, None, len(cells) // 20_000 + 1)
    middles = cells.corners[some].mean(axis=1)
    overall = np.average(longest[locate(mesh.corners, middles)], weights=cells.areas[some])
    holders = locate(mesh.corners, places[:: len(places) // 5000 + 1])
    return float(min(overall, np.quantile(longest[holders], 0.75)))


def plain_cells(window: Window, across: int = 12) -> Cells:
    """Cells for a model without a mesh: a regular grid, clipped to the window."""
    if not window.spatial:
        return PointCells.at(np.outer(np.arange(len(window.spans)), [1.0, 0.0]), window.spans)
    low, high = np.reshape(window.outline.bounds, (2, 2))
    counts = np.ceil(np.minimum((high - low) / window.size * across, 300) - 1e-6).astype(int)
    axes = [np.linspace(low[k], high[k], counts[k] + 1) for k in range(2)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    index = np.arange(len(nodes)).reshape(counts + 1)
    a = index[:-1, :-1]
    b = index[1:, :-1]
    c = index[1:, 1:]
    d = index[:-1, 1:]
    triangles = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    return clip_mesh(Mesh(nodes, triangles), window)


def even_points(window: Window, count: int) -> tuple[Floats, Floats]:
    """That many places and times, spread evenly through the window."""
    # An additive recurrence on powers of the root of z⁵ = z + 1 has low discrepancy.
    uniforms = (0.5 + np.outer(np.arange(count), 1.1673039782614187 ** -np.arange(1, 5))) % 1
    places = plain_cells(window).place(uniforms)
    start, end = window.spans_at(places).T
    return places, start + (end - start) * uniforms[:, 3]
