"""A triangle mesh in the plane."""

import io
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.limits import MOST_NODES, at_most
from lgcp_spde.geometry.triangles import (
    barycentric,
    edge_lengths,
    locate,
    signed_areas,
    smallest_angles,
)
from lgcp_spde.geometry.window import Window, describe_extent


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Triangles, at whose corners a field is computed.

    Repeated and unused nodes, and repeated, flat and clockwise triangles, are repaired with a
    warning. Nodes keep their order. A mesh must cover the window, but need not follow its outline.

    Args:
        nodes: An (n, 2) array of places.
        triangles: An (m, 3) array that counts nodes from 0.

    Examples:
        >>> ls.Mesh([(0, 0), (2, 0), (2, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]).area
        2.0
    """

    nodes: Floats
    triangles: Integers

    def __post_init__(self) -> None:
        nodes, triangles, repairs = _repair(*_as_arrays(self.nodes, self.triangles))
        if repairs:
            warnings.warn(f"Mesh repaired: {'; '.join(repairs)}.", DataWarning, stacklevel=3)
        for name, array in (("nodes", nodes), ("triangles", triangles)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __repr__(self) -> str:
        return f"Mesh({len(self.nodes)} nodes, {len(self.triangles)} triangles)"

    def _repr_png_(self) -> bytes:
        from matplotlib.figure import Figure

        ax = Figure(figsize=(4.5, 4.5), layout="constrained").add_subplot()
        self.plot(ax=ax).savefig(buffer := io.BytesIO(), format="png", dpi=90)
        return buffer.getvalue()

    @cached_property
    def corners(self) -> Floats:
        return self.nodes[self.triangles]

    @property
    def area(self) -> float:
        return float(signed_areas(self.corners).sum())

    def boundary(self) -> Integers:
        """The node pairs of edges that have a triangle on one side only."""
        edges, counts = np.unique(np.sort(_edges(self.triangles)), axis=0, return_counts=True)
        return edges[counts == 1]

    def outline(self) -> Any:
        """The area that the triangles cover.

        Returns:
            A shapely shape.

        Examples:
            >>> mesh.outline().contains(window.outline)
            True
        """
        faces = shapely.get_parts(
            shapely.polygonize(shapely.linestrings(self.nodes[self.boundary()]))
        )
        inner = shapely.get_coordinates(shapely.point_on_surface(faces))
        holders = locate(self.corners, inner)
        covered = (holders >= 0) & (barycentric(self.corners[holders], inner).min(axis=1) > -1e-9)
        return shapely.union_all(faces[covered])

    def quality(self) -> pd.Series:
        """Figures by which to judge the mesh.

        Returns:
            Counts, the area, edge lengths, and angles in degrees. A triangle is thin below 20°.

        Examples:
            >>> int(mesh.quality()["thin_triangles"])
            0
        """
        lengths = edge_lengths(self.corners)
        angles = smallest_angles(self.corners)
        figures = {"nodes": len(self.nodes), "triangles": len(angles), "area": self.area}
        figures |= {"shortest_edge": lengths.min(), "median_edge": float(np.median(lengths))}
        figures |= {"longest_edge": lengths.max(), "smallest_angle": angles.min()}
        return pd.Series(figures | {"thin_triangles": (angles < 20).sum()}, dtype=float)

    def plot(self, window: Window | None = None, *, ax: Any = None) -> Any:
        """Draw the mesh.

        Args:
            window: Its outline is drawn too.
            ax: matplotlib axes to draw on.

        Returns:
            The figure.

        Examples:
            >>> mesh.plot(window).savefig("mesh.png")
        """
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.figure(figsize=(6, 6), layout="constrained").add_subplot()
        ax.triplot(*self.nodes.T, self.triangles, color="0.55", linewidth=0.4)
        for ring in shapely.get_rings(shapely.get_parts(window.outline)) if window else []:
            ax.plot(*shapely.get_coordinates(ring).T, color="C3", linewidth=1.3)
        ax.set(title=f"Mesh of {len(self.nodes):,} nodes", xlabel="x", ylabel="y", aspect="equal")
        return ax.figure

    def projector(self, points: Floats, holders: Integers | None = None) -> sparse.csr_matrix:
        """The matrix that interpolates node values linearly to `points`.

        `holders` names each point's triangle where that is already known.
        """
        if holders is None:
            holders = locate(self.corners, points)
        with np.errstate(all="ignore"):
            weights = barycentric(self.corners[holders], points)
        off = (holders < 0) | ~(weights.min(axis=1) > -1e-3)
        if off.any():
            raise InputError(
                f"{off.sum()} of {len(points)} points are off the mesh. The points span "
                f"{describe_extent(points)} and the mesh {describe_extent(self.nodes)}. "
                "Check their units, or build a larger mesh."
            )
        return sparse.csr_matrix(
            (weights.ravel(), self.triangles[holders].ravel(), 3 * np.arange(len(points) + 1)),
            shape=(len(points), len(self.nodes)),
        )


def halved(mesh: Mesh) -> Mesh:
    """Each triangle cut in four, at the middles of its edges. The old nodes come first."""
    edges, numbers = np.unique(np.sort(_edges(mesh.triangles)), axis=0, return_inverse=True)
    a, b, c = mesh.triangles.T
    ab, bc, ca = len(mesh.nodes) + numbers.reshape(-1, 3).T
    children = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]])
    nodes = np.vstack([mesh.nodes, mesh.nodes[edges].mean(axis=1)])
    return Mesh(nodes, children.transpose(2, 0, 1).reshape(-1, 3))


def _edges(triangles: Integers) -> Integers:
    return np.column_stack([triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()])


def _as_arrays(nodes: Any, triangles: Any) -> tuple[Floats, Integers]:
    try:
        nodes = np.array(nodes, dtype=float)
        triangles = np.array(triangles, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Mesh nodes and triangles must be arrays of numbers: {error}") from None
    if nodes.ndim != 2 or nodes.shape[1] != 2:
        raise InputError(f"Mesh nodes must have shape (n, 2), not {nodes.shape}.")
    if triangles.ndim != 2 or triangles.shape[1] != 3 or not len(triangles):
        raise InputError(f"Mesh triangles must have shape (m, 3), m > 0, not {triangles.shape}.")
    at_most(len(nodes), MOST_NODES, "The mesh has {} nodes", "Use a coarser one.")
    if (bad := ~(np.abs(nodes) < 1e100).all(axis=1)).any():
        raise InputError(
            f"Mesh node {bad.argmax()} is NaN or infinite. Give it finite coordinates."
        )
    if not (triangles == np.round(triangles)).all():
        raise InputError("Mesh triangles must hold whole node numbers.")
    if triangles.min() < 0 or triangles.max() >= len(nodes):
        raise InputError(
            f"Triangles name nodes {triangles.min():.0f} to {triangles.max():.0f}, but the mesh "
            f"has nodes 0 to {len(nodes) - 1}. If they count from 1, subtract 1."
        )
    return nodes, triangles.astype(np.int64)


def _first_twins(nodes: Floats) -> Integers:
    """For each node, the first node at the same place."""
    pairs = KDTree(nodes).query_pairs(1e-12 * np.ptp(nodes, axis=0).max(), output_type="ndarray")
    graph = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(nodes),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def _repair(nodes: Floats, triangles: Integers) -> tuple[Floats, Integers, list[str]]:
    twins = _first_twins(nodes)
    merged = int((twins != np.arange(len(nodes))).sum())
    triangles = twins[triangles]
    areas = signed_areas(nodes[triangles])
    solid = np.abs(areas) > 1e-13 * edge_lengths(nodes[triangles]).max(axis=1) ** 2
    if not solid.any():
        raise InputError("Every triangle of the mesh is flat. Check the node coordinates.")
    triangles = triangles[solid]
    clockwise = areas[solid] < 0
    triangles[clockwise] = triangles[clockwise, ::-1]
    distinct = np.sort(np.unique(np.sort(triangles), axis=0, return_index=True)[1])
    used, renumbered = np.unique(triangles[distinct], return_inverse=True)
    counts = {
        "merged {} repeated node(s)": merged,
        "dropped {} unused node(s)": len(nodes) - len(used) - merged,
        "dropped {} flat triangle(s)": (~solid).sum(),
        "dropped {} repeated triangle(s)": len(triangles) - len(distinct),
        "turned {} clockwise triangle(s)": clockwise.sum(),
    }
    nodes = nodes[used]
    triangles = renumbered.reshape(-1, 3)
    keys, repeats = np.unique(_edges(triangles) @ [len(nodes), 1], return_counts=True)
    if repeats.max() > 1:
        x, y = nodes[keys[repeats.argmax()] // len(nodes)]
        raise InputError(
            f"Triangles overlap near ({x:.7g}, {y:.7g}). Check the node numbering, or rebuild "
            "the mesh with build_mesh."
        )
    return nodes, triangles, [text.format(count) for text, count in counts.items() if count]
