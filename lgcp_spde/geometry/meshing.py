"""Quality meshes for a window, made with Triangle through meshpy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import MOST_NODES
from lgcp_spde._util.validation import non_negative, number
from lgcp_spde.geometry.columns import coordinates, in_plane
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window

_SPACING = 0.9  # of the inner lattice, in units of max_edge
_ROW = np.sqrt(3) / 2
_MIN_ANGLE = 25.0
_BAND = 0.3  # of the window's size
_UNEVEN = 1.35  # a refined mesh's longest edges, over those of a lattice that is as dense
_NEAREST_SITES = 0.05  # in edges: a node for each of a closer pair takes dozens more around them
_NO_SITES = np.zeros((0, 2))

Sizing = Callable[[complex], float]


def build_mesh(
    window: Window,
    max_edge: float,
    *,
    margin: float | None = None,
    outer_edge: float | None = None,
    events: Any = None,
    min_edge: float | None = None,
    barrier: Any = None,
) -> Mesh:
    """Cover a window with triangles.

    They ignore the outline, however intricate, because integrals are clipped to it. A coarser
    outer band keeps the field's boundary effects away from the data.

    Args:
        window: What to cover.
        max_edge: The longest edge within the window. Aim for a fifth of the field's range.
        margin: The band's width: by default 0.3 √area, and at least 2.5 edges. With 0 the mesh
            fills the outline exactly.
        outer_edge: The edges' length in the band.
        events: With them, edges shrink to the radius that holds 20, or 1% of a large catalogue.
        min_edge: Where that stops: by default a fifth of `max_edge`.
        barrier: Land, whose coast the triangles follow.

    Returns:
        The mesh.

    Examples:
        >>> round(ls.build_mesh(window, 0.5, margin=0).area, 6)
        16.0
    """
    if not isinstance(window, Window):
        raise InputError("build_mesh takes a Window first: build_mesh(Window(outline), max_edge).")
    if not window.spatial:
        raise InputError("A window in time only needs no mesh. For a field, use AR1(knots).")
    max_edge = number("max_edge", max_edge, low=0)
    band = _BAND * window.size if margin is None else non_negative("margin", margin)
    if outer_edge is None:
        outer_edge = _outer_edge(max_edge, band)
    outer_edge = number("outer_edge", outer_edge, low=0)
    band_area = band * window.outline.convex_hull.length + np.pi * band**2
    nodes = nodes_for(window.area, max_edge) + nodes_for(band_area, outer_edge)
    if nodes > MOST_NODES:
        raise InputError(
            f"max_edge={max_edge:g} would need about {nodes:.3g} nodes, and the limit is "
            f"{MOST_NODES:,}. The window is about {window.size:.4g} across: check the units of "
            f"max_edge and outer_edge, or try max_edge={window.size / 25:.3g}."
        )
    origin, unit = _frame(window, max_edge)
    wanted = None
    if events is not None:
        least = max_edge / 5 if min_edge is None else number("min_edge", min_edge, 0, max_edge)
        places = coordinates(events, False, "events", window)[0]
        wanted = _grading(
            ((places[window.contains(*places.T)] - origin) / unit).round(6), least / unit
        )
    elif min_edge is not None:
        raise InputError("min_edge is for a mesh that is graded by events, so give those too.")
    land = None if barrier is None else in_plane(barrier, window, "the barrier")
    return _mesh(window, max_edge, band, outer_edge, wanted, land)


def graded_mesh(
    window: Window, max_edge: float, places: Floats, edges: Floats, land: Any = None
) -> Mesh:
    """Near each of the `places`, about as dense as `build_mesh` is for that one of the `edges`."""
    origin, unit = _frame(window, max_edge)
    tree = KDTree(((places - origin) / unit).round(6))
    lengths = (_UNEVEN * edges / unit).round(6)
    reaches = 2 * tree.query(tree.data, [2])[0][:, 0]

    def wanted(point: complex) -> float:
        distance, nearest = tree.query((point.real, point.imag))
        return float(lengths[nearest] + max(distance - reaches[nearest], 0))

    band = _BAND * window.size
    return _mesh(window, max_edge, band, _outer_edge(max_edge, band), wanted, land)


def mesh_at_sites(window: Window, max_edge: float, sites: Floats, land: Any = None) -> Mesh:
    """With a node at each of the `sites`, unless another lies very near it. Between nodes, a
    field loses variance, and sites in one triangle cannot differ freely."""
    band = _BAND * window.size
    return _mesh(window, max_edge, band, _outer_edge(max_edge, band), None, land, sites)


def _outer_edge(max_edge: float, band: float) -> float:
    return max(3 * max_edge, band / 2)


def _frame(window: Window, max_edge: float) -> tuple[Floats, float]:
    """An origin and a unit. Meshing a rounded copy in these gives the same mesh in any others."""
    return np.array(window.outline.bounds[:2]), min(max_edge, window.size)


def _mesh(
    window: Window,
    max_edge: float,
    band: float,
    outer_edge: float,
    wanted: Sizing | None,
    land: Any,
    sites: Floats = _NO_SITES,
) -> Mesh:
    origin, unit = _frame(window, max_edge)
    outline = shapely.transform(window.outline, lambda points: (points - origin) / unit)
    coast: Floats = np.zeros((0, 2, 2))
    if land is not None:
        land = shapely.transform(land, lambda points: np.round((points - origin) / unit, 6))
        coast = _coast(land, outline.buffer(1.2 if band else -0.3))
    if band == 0:
        points, triangles = _fill(shapely.set_precision(outline, 2.0**-30), wanted, coast)
    else:
        rounded = shapely.transform(outline, lambda points: np.round(points, 6))
        lengths = round(band / unit, 6), round(outer_edge / unit, 6)
        nodes = _apart(((sites - origin) / unit).round(6))
        points, triangles = _surround(rounded, *lengths, wanted, coast, nodes)
    return Mesh(points * unit + origin, triangles)


def nodes_for(area: float, max_edge: float) -> float:
    """About how many nodes `build_mesh` puts in an area."""
    return float(area / _ROW / _SPACING**2 / max_edge / max_edge)


def _apart(sites: Floats) -> Floats:
    """Less each that is within `_NEAREST_SITES` of an earlier one that is kept."""
    kept = np.ones(len(sites), bool)
    for first, second in sorted(KDTree(sites).query_pairs(_NEAREST_SITES)):
        kept[second] &= not kept[first]
    return sites[kept]


def _surround(
    outline: Any,
    margin: float,
    outer_edge: float,
    wanted: Sizing | None,
    coast: Floats,
    sites: Floats,
) -> tuple[Floats, Any]:
    """An equilateral lattice over the outline, inside a graded band. It gives way to `sites`."""
    outline = shapely.make_valid(outline).simplify(0.01)
    margin = max(margin, 2.5)
    grown = shapely.get_parts(outline.buffer(margin, quad_segs=4))
    filled = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(grown)))
    border = filled.simplify(margin / 10).segmentize(outer_edge)
    options = {"refinement_func": _too_long(wanted, np.inf)} if wanted else {}
    inner = _lattice(outline.buffer(1.0))
    if len(sites):
        inner = np.vstack([sites, inner[KDTree(sites).query(inner)[0] > _SPACING * 0.6]])
    if len(coast):
        near = shapely.STRtree(shapely.linestrings(coast)).query(
            shapely.points(inner), "dwithin", 0.4
        )
        inner = np.delete(inner, near[0], axis=0)
        options = {"refinement_func": _too_long_near(outline, wanted)}
    return _triangulate(border, inner, coast, max_volume=_ROW / 2 * outer_edge**2, **options)


def _coast(land: Any, reach: Any) -> Floats:
    """Segments (segment, end, 2) along the land, within `reach`.

    Detail under a tenth of an edge is left out, since it would take very many triangles.
    """
    land = shapely.make_valid(land).intersection(reach.envelope.buffer(2.0))
    for distance in (-0.05, 0.1, -0.05):
        land = land.buffer(distance, join_style="mitre", mitre_limit=2.0)
    lines = shapely.get_parts(land.simplify(0.04).boundary.intersection(reach))
    lines = shapely.segmentize(lines[shapely.length(lines) > 0.1], _SPACING)
    points, owners = shapely.get_coordinates(lines, return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[owners[:-1] == owners[1:]].round(6)


def _too_long_near(outline: Any, wanted: Sizing | None) -> Callable[[Any, float], bool]:
    """Where a coast has broken the lattice, edges over the outline must still be at most 1."""
    shapely.prepare(outline)
    over = _too_long(wanted, 1.0)
    graded = _too_long(wanted, np.inf)

    def too_long(corners: Any, area: float) -> bool:
        if not over(corners, area):
            return False
        triangle = shapely.Polygon([(corner[0], corner[1]) for corner in corners])
        return graded(corners, area) or outline.intersects(triangle)

    return too_long


def _lattice(region: Any) -> Floats:
    """The points of an equilateral lattice that fall in `region`, found row by row."""
    left, bottom, right, top = region.bounds
    height = _SPACING * _ROW
    rows = np.arange(np.ceil(bottom / height), top / height)
    lines = shapely.linestrings([[(left, y), (right, y)] for y in rows * height])
    runs, owners = shapely.get_parts(shapely.intersection(lines, region), return_index=True)
    points = []
    for (start, _, end, _), row in zip(shapely.bounds(runs), rows[owners], strict=True):
        if end > start:
            shift = row % 2 / 2
            columns = np.arange(np.ceil(start / _SPACING - shift), end / _SPACING - shift) + shift
            points.append(
                np.column_stack([columns * _SPACING, np.full_like(columns, row * height)])
            )
    return np.concatenate(points)


def _grading(places: Floats, least: float) -> Sizing:
    """The edge wanted at a point: the radius that holds a set number of the events."""
    if not len(places):
        raise InputError("None of the events is in the window. Check their units.")
    places = places[:: len(places) // 20_000 + 1]
    tree = KDTree(places)
    count = max(20, len(places) // 100)
    return lambda point: max(tree.query((point.real, point.imag), [count])[0][0], least)


def _too_long(wanted: Sizing | None, longest: float) -> Callable[[Any, float], bool]:
    def too_long(corners: Any, area: float) -> bool:
        a, b, c = (complex(corner[0], corner[1]) for corner in corners)
        edge = max(abs(a - b), abs(b - c), abs(c - a))
        return bool(edge > longest or (wanted and edge > wanted((a + b + c) / 3) < 1))

    return too_long


def _fill(outline: Any, wanted: Sizing | None, coast: Floats) -> tuple[Floats, Any]:
    """A mesh of the outline itself, with edges of at most 1."""
    too_long = _too_long(wanted, 1.0)
    return _triangulate(outline.segmentize(1.0), np.empty((0, 2)), coast, refinement_func=too_long)


def _triangulate(
    region: Any, interior: Floats, coast: Floats, **options: Any
) -> tuple[Floats, Any]:
    from meshpy import triangle

    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(region))]
    ends = np.concatenate([*(np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings), coast])
    # Triangle can end the process if it is given one vertex twice.
    everything = np.round(np.concatenate([ends.reshape(-1, 2), interior]), 10)
    points, index = np.unique(everything, axis=0, return_inverse=True)
    segments = index.ravel()[: 2 * len(ends)].reshape(-1, 2)
    info = triangle.MeshInfo()
    info.set_points(points.tolist())
    info.set_facets(segments[segments[:, 0] != segments[:, 1]].tolist())
    gaps = shapely.get_parts(region.envelope.buffer(1.0).difference(region))
    hull = region.convex_hull
    seeds = [seed for seed in shapely.point_on_surface(gaps) if hull.contains(seed)]
    if seeds:
        info.set_holes(shapely.get_coordinates(seeds).tolist())
    built = triangle.build(info, min_angle=_MIN_ANGLE, **options)
    used, triangles = np.unique(np.array(built.elements), return_inverse=True)
    return np.array(built.points)[used], triangles.reshape(-1, 3)
