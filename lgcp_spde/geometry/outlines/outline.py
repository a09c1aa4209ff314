"""The outline of a catalogue that comes with none: its convex hull, less any unsurveyed voids."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from scipy.spatial import QhullError

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.geometry.automatic import grid_step
from lgcp_spde.geometry.outlines.delaunay import Triangulation
from lgcp_spde.geometry.outlines.voids import MOST_STRAYS, Void, find_voids
from lgcp_spde.geometry.window import describe_extent

_FEWEST = 40  # places, under which no void can be told from chance
_SAMPLE = 50_000  # places in which voids are sought. They show one of a thousandth of the area
_PER_CELL = 3  # events of that sample. More would show the cells' own edges as sharp
_MATERIAL = 0.1  # of the hull: doubtful voids that would move a rate by less are left in
_LEAST_GROWTH = 0.05  # spacings, so that no event lies on the outline
_SUPPORTS = 5  # the places that fix the smallest rectangle about them
_CELL = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


@dataclass(frozen=True)
class Outline:
    """`shape` is `hull`, unless voids were `cut` out."""

    shape: Any
    hull: Any
    cut: bool = False

    def in_words(self, events: str = "events") -> str:
        if not self.cut:
            return f"the {events}' convex hull, slightly grown"
        return (
            f"the {events}' convex hull, less the {1 - self.shape.area / self.hull.area:.0%} of it "
            "that is empty within a sharp edge, and so is taken as not surveyed"
        )


def hull_outline(places: Floats, recorded: Floats | None = None) -> Outline:
    """For measurements, whose rates do not depend on the ground between them."""
    cell = _cell(places, places if recorded is None else recorded)
    hull = _grown_hull(_distinct(places), len(places), cell, "--window")
    return Outline(hull, hull)


def guess_outline(
    places: Floats, recorded: Floats | None = None, remedy: str = "--window"
) -> Outline:
    """`recorded` are the places as they were written down, if that was in other coordinates.
    `remedy` is how the user gives an outline."""
    cell = _cell(places, places if recorded is None else recorded)
    sites = _distinct(places)
    hull = _grown_hull(sites, len(places), cell, remedy)
    if len(sites) < _FEWEST:
        return Outline(hull, hull)
    rng = np.random.default_rng(0)
    population = places[np.lexsort(places.T)] if cell.any() else sites
    size = min(len(population), _SAMPLE, _PER_CELL * len(sites))
    sample = population[np.sort(rng.choice(len(population), size, replace=False))]
    try:
        mesh = Triangulation(sample + (rng.random(sample.shape) - 0.5) @ cell)
    except QhullError:  # the places are a rounding error away from a line
        return Outline(hull, hull)
    voids = find_voids(mesh)
    if not any(void.plain for void in voids):
        _refuse_if_material(mesh, voids, remedy)
        return Outline(hull, hull)
    if size < len(population) or cell.any():
        mesh, voids = _among_all(mesh, voids, sample, sites, cell, len(population) / size)
    if not voids:
        return Outline(hull, hull)
    shape = _grown_ground(mesh, voids, sites, cell)
    return Outline(shape if cell.any() else _squared(shape, sites), hull, cut=True)


def _distinct(places: Floats) -> Floats:
    points = np.unique(places[:, 0] + 1j * places[:, 1])
    return np.column_stack([points.real, points.imag])


def _cell(places: Floats, recorded: Floats) -> Floats:
    """The rows are the two sides of a cell of the grid that the places are on, or zeros."""
    steps = np.array([grid_step(values) for values in recorded.T])
    if not steps.all():
        return np.zeros((2, 2))
    some = slice(None, None, len(places) // _SAMPLE + 1)
    source, target = (points[some] - points[some].mean(axis=0) for points in (recorded, places))
    return np.asarray(steps[:, None] * np.linalg.lstsq(source, target, rcond=None)[0])


def _grown_hull(sites: Floats, events: int, cell: Floats, remedy: str) -> Any:
    """Grown as Ripley and Rasson do, since the hull always falls short, and over whole cells."""
    hull = shapely.linestrings(np.vstack([sites, sites[:1]])).convex_hull
    if hull.area == 0:
        raise InputError(f"The events are too few, or in a line, to show a window. Give {remedy}.")
    corners = shapely.get_coordinates(hull)[:-1]
    centre = np.array(hull.centroid.coords[0])
    # On a grid each event had a place of its own, and a cell's events all show that it was seen.
    count = events if cell.any() else len(sites)
    growth = 1 / np.sqrt(max(1 - len(corners) / count, 0.25))
    cells = (corners[:, None] + _CELL @ cell).reshape(-1, 2)
    return shapely.multipoints(np.vstack([centre + growth * (corners - centre), cells])).convex_hull


def _refuse_if_material(mesh: Triangulation, doubtful: list[Void], remedy: str) -> None:
    empty = _union(mesh, doubtful)
    share = mesh.areas[empty].sum() / mesh.areas.sum()
    if share > _MATERIAL:
        extent = describe_extent(mesh.corners[empty].reshape(-1, 2))
        raise InputError(
            f"{share:.0%} of the events' convex hull is empty, within {extent}, and the events are "
            "too few to tell whether that ground was surveyed. Every rate depends on it, so give "
            f"the outline of the survey: {remedy}."
        )


def _union(mesh: Triangulation, voids: list[Void]) -> Any:
    return np.any([np.zeros(len(mesh.areas), bool), *(void.triangles for void in voids)], axis=0)


def _ground(mesh: Triangulation, voids: list[Void]) -> Any:
    empty = _union(mesh, voids)
    edges = np.vstack([mesh.sides[mesh.rim(empty)], mesh.hull_edges(~empty)])
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(mesh.places[edges])))
    middles = shapely.points(mesh.corners[empty & (mesh.areas > 0)].mean(axis=1))
    return shapely.union_all(np.delete(faces, shapely.STRtree(middles).query(faces, "contains")[0]))


def _among_all(
    mesh: Triangulation,
    voids: list[Void],
    sample: Floats,
    sites: Floats,
    cell: Floats,
    factor: float,
) -> tuple[Triangulation, list[Void]]:
    """The voids of a sample, drawn again through all the sites, which hold `factor` times as many
    events. Sites well within the sample's ground cannot be on a rim, and are left out."""
    diagonal = np.linalg.norm(cell)
    core = _ground(mesh, voids).buffer(-diagonal - min(void.length for void in voids) / 2)
    shapely.prepare(core)
    full = Triangulation(
        _distinct(np.vstack([sample, sites[~shapely.contains_xy(core, *sites.T)]]))
    )
    middles = shapely.STRtree(shapely.points(full.corners.mean(axis=1)))
    kept: list[Void] = []
    for void in voids:
        # A denser rim is drawn with shorter edges, though not so short as to reach the core.
        length = max(void.length / factor**0.25, 1.1 * diagonal)
        labels = full.components(length)
        within = middles.query(shapely.polygons(mesh.corners[void.triangles]), "contains")[1]
        overlaps = np.bincount(labels[within], (full.areas * (full.longest > length))[within])
        triangles = np.isin(labels, np.flatnonzero(overlaps > length**2)) & ~_union(full, kept)
        if triangles.any() and full.surrounded(triangles).sum() <= MOST_STRAYS * factor:
            kept.append(replace(void, triangles=triangles, length=length, rate=void.rate * factor))
    return full, kept


def _grown_ground(mesh: Triangulation, voids: list[Void], sites: Floats, cell: Floats) -> Any:
    """The ground, with a strip along its edges for the surveyed land that lies beyond the events.

    Efron's identity gives that land's area: the events expected in it are as many as lie on the
    edge. So it is their number over the rate, less what the empty circles cut from the ground.
    """
    empty = _union(mesh, voids)
    rates = [void.rate for void in voids]
    stretches = [mesh.hull_edges(~empty)]
    beyond = [len(stretches[0]) / np.mean(rates)]
    for void in voids:
        rim = mesh.rim(void.triangles)
        stretches.append(mesh.sides[rim])
        beyond.append(len(rim[0]) / void.rate - mesh.segments(*rim).sum())
    edges = [shapely.multilinestrings(shapely.linestrings(mesh.places[k])) for k in stretches]
    lines = shapely.line_merge(edges)
    least = _LEAST_GROWTH / np.sqrt(max(rates))
    widths = np.maximum(np.array(beyond) / np.maximum(shapely.length(lines), least), least)
    ground = _ground(mesh, voids)
    # A strip's area is not quite its length times its width, so the widths are corrected once.
    gained = (
        shapely.union_all([ground, *shapely.buffer(lines, widths, quad_segs=2)]).area - ground.area
    )
    widths = np.maximum(widths * (widths @ shapely.length(lines)) / gained, least)
    if min(rates) * abs(np.linalg.det(cell)) > 1:  # the cells are full, and show the edge
        widths[:] = 1e-3 * least
    parts = [ground, *shapely.buffer(lines, widths, quad_segs=2)]
    if cell.any():
        swept = mesh.places[np.vstack(stretches)][:, :, None] + _CELL @ cell
        parts += list(shapely.convex_hull(shapely.linestrings(swept.reshape(-1, 8, 2))))
    shape = shapely.union_all(parts).simplify(widths.min() / 4)
    shapely.prepare(shape)
    strays = sites[~shapely.contains_xy(shape, *sites.T)]
    plots = cell if widths.max() < least else np.eye(2) * max(min(rates) ** -0.5, cell.max())
    return shapely.union_all([shape, *shapely.polygons(strays[:, None] + _CELL @ plots)])


def _squared(shape: Any, sites: Floats) -> Any:
    """Separate pieces as rectangles, if they could all be so, as plots and strips mostly are.

    An outline through the events rounds the corners off, and so expects too many close pairs. The
    smallest rectangle about n events falls short by a share of 5 / n, as in Efron's identity. About
    a round piece it is as large as the piece.
    """
    pieces = shapely.get_parts(shape)
    if len(pieces) < 2 or shapely.get_num_interior_rings(pieces).any() or len(sites) > _SAMPLE:
        return shape
    piece, site = shapely.STRtree(shapely.points(sites)).query(pieces, "intersects")
    counts = np.bincount(piece, minlength=len(pieces))
    if counts.min() < 2 * _SUPPORTS:
        return shape
    boxes = shapely.oriented_envelope(shapely.multipoints(sites[site], indices=piece))
    areas = shapely.area(pieces)
    if not 0 < shapely.area(boxes).sum() < areas @ (1 - _SUPPORTS / 3 / counts):
        return shape
    widths = shapely.area(boxes) * _SUPPORTS / (counts - _SUPPORTS / 2) / shapely.length(boxes)
    return shapely.union_all(shapely.buffer(boxes, widths, join_style="mitre"))
