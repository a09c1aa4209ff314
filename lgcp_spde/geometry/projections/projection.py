"""Longitude and latitude, and other coordinate systems, through pyproj."""

import functools
import warnings
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.threads import in_parallel

SHORT_UNITS = {"kilometre": "km", "metre": "m"}
DEGREES = "EPSG:4326"
_SMALL = 90.0  # degrees of longitude, across the antimeridian
_POLAR = 40.0  # degrees of latitude, above which a plane holds the box either way
_STRETCHED = 3000.0  # km from the centre, where lengths are off by 3%


def crs_text(crs: Any) -> str:
    import pyproj

    try:
        parsed = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{crs!r} is not a coordinate system. Give one such as 'EPSG:4326', which is longitude "
            "and latitude."
        ) from None
    return crs if isinstance(crs, str) else parsed.to_string()


@functools.lru_cache
def in_degrees(crs: str) -> bool:
    import pyproj

    return bool(pyproj.CRS(crs).is_geographic)


@functools.lru_cache
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"Cannot convert coordinates: {error}. Give them in one system.") from None


def convert(x: Floats, y: Floats, source: str, target: str) -> tuple[Floats, Floats]:
    """Longitude, or easting, always comes first."""
    x = np.asarray(x, float)
    y = np.asarray(y, float)
    if source == target:
        return x, y
    if in_degrees(source):
        check_degrees(x, y)
        x = x if np.abs(x).max(initial=0) < 180 else (x + 180) % 360 - 180
    transformer = _transformer(source, target)
    found = np.array([x.ravel(), y.ravel()])

    def rows(start: int, stop: int) -> None:
        if stop - start > 1:
            transformer.transform(*found[:, start:stop], inplace=True)
        else:  # pyproj takes an array of one number for a scalar
            found[:, start:stop] = transformer.transform(*found[:, start:stop].tolist())

    in_parallel(rows, x.size, work=5 * x.size)
    return np.reshape(found[0], x.shape), np.reshape(found[1], y.shape)


def check_degrees(longitude: Floats, latitude: Floats) -> None:
    if (bad := (np.abs(longitude) > 360) | (np.abs(latitude) > 90)).any():
        raise InputError(
            f"{bad.sum():,} place(s) are not degrees, such as longitude {longitude[bad][0]:.7g} "
            f"with latitude {latitude[bad][0]:.7g}. Check that the two are not swapped, and remove "
            "values that mark a gap."
        )


def is_local_plane(crs: str | None) -> bool:
    return bool(crs and crs.startswith("+proj=laea") and crs.endswith("+units=km"))


def local_plane(longitude: Floats, latitude: Floats) -> str:
    """An equal-area projection in km, about the middle of the places."""
    check_degrees(longitude, latitude)
    east = np.radians(longitude)
    north = np.radians(latitude)
    vectors = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    middle = (vectors.min(axis=1) + vectors.max(axis=1)) / 2 + 1e-12
    middle /= np.linalg.norm(middle)
    if (reach := 6371 * np.arccos((middle @ vectors).min().clip(-1, 1))) > 10_000:
        raise InputError("The places span over a hemisphere, so no plane suits them. Fit regions.")
    if reach > _STRETCHED:
        warnings.warn(
            f"The places reach {reach:,.0f} km from their middle. Areas are exact, but lengths "
            f"there are off by {1 / np.cos(reach / 12742) - 1:.0%}. Consider smaller regions.",
            DataWarning,
            stacklevel=4,
        )
    centre = np.degrees([np.arctan2(middle[1], middle[0]), np.arcsin(middle[2])])
    return f"+proj=laea +lon_0={centre[0]:.3f} +lat_0={centre[1]:.3f} +datum=WGS84 +units=km"


def _as_drawn(shape: Any) -> list[list[Floats]]:
    """The rings of each part, with longitudes that run on past 180 where they cross it."""
    parts = []
    for part in shapely.get_parts(shape):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(part)]
        if rings and not _is_wide(rings[0]):
            rings = [np.column_stack([np.unwrap(k[:, 0], period=360), k[:, 1]]) for k in rings]
        parts += [rings] if rings else []
    return parts


def _is_wide(ring: Floats) -> bool:
    """Whether edges of over 180° run the long way, as on a map, and not across the antimeridian."""
    steps = np.abs(np.diff(ring[:, 0]))
    if not (steps > 180).any() or not shapely.Polygon(ring).is_valid:
        return False
    if (steps[steps > 180] >= 360).all():  # a cap or a band
        return True
    unwrapped = np.unwrap(ring[:, 0], period=360)
    if abs(unwrapped[-1] - unwrapped[0]) > 180:  # it goes round a pole
        return False
    one_side = (ring[:, 1] > 0).all() or (ring[:, 1] < 0).all()
    polar = one_side and np.abs(ring[:, 1]).min() >= _POLAR
    small = np.ptp(unwrapped) <= _SMALL
    wide = bool(not small and (polar or shapely.is_ccw(shapely.LinearRing(ring))))
    if polar or not small:
        west = ring[:, 0].min()
        east = ring[:, 0].max()
        ways = f"from {west:g} east to {east:g}", f"from {east:g} east to {west + 360:g}"
        warnings.warn(
            f"The outline could run either way round the globe, and is taken {ways[not wide]}. For "
            f"the other, draw it {ways[wide]}, with a vertex every 90 degrees.",
            DataWarning,
            stacklevel=6,
        )
    return wide


def to_local_plane(shape: Any, source: str) -> tuple[Any, str]:
    """A shape in degrees, in a plane about its middle, and that plane. Its edges stay straight in
    degrees."""
    check_degrees(*shapely.get_coordinates(shape).T)
    parts = _as_drawn(shape)
    dense = [[_densified(ring) for ring in rings] for rings in parts]
    wide = any(np.abs(np.diff(rings[0][:, 0])).max() > 180 for rings in parts)
    guide = np.vstack([rings[0] for rings in dense]) if wide else shapely.get_coordinates(shape)
    plane = local_plane(guide[:, 0], guide[:, 1])
    polygons = []
    for rings in dense:
        flat = [np.column_stack(convert(k[:-1, 0], k[:-1, 1], source, plane)) for k in rings]
        polygon = shapely.Polygon(flat[0], flat[1:])
        if wide:  # a whole turn leaves a slit, and a pole is one point
            polygon = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
            polygon = polygon.buffer(1e-7 * polygon.length, quad_segs=1)
        polygons.append(polygon.simplify(1e-7 * polygon.length) if polygon.is_valid else polygon)
    if all(polygon.is_valid for polygon in polygons):
        return shapely.union_all(polygons), plane  # parts cut at the antimeridian join again
    return shapely.MultiPolygon(polygons), plane


def _densified(ring: Floats) -> Floats:
    line = shapely.LineString(ring)
    points = shapely.get_coordinates(line.segmentize(line.length / 400 or 1))
    return np.column_stack([(points[:, 0] + 180) % 360 - 180, points[:, 1]])


def convert_shape(shape: Any, source: str, target: str) -> Any:
    """From one plane to another. Edges stay straight in the source's."""
    if source == target:
        return shape
    dense = shapely.segmentize(shape, shape.length / 400)
    moved = shapely.transform(
        dense, lambda points: np.column_stack(convert(points[:, 0], points[:, 1], source, target))
    )
    return moved.simplify(1e-7 * moved.length) if moved.is_valid else moved


def looks_like_degrees(bounds: Floats) -> bool:
    """Whether a box is small, far from the origin, and within the range of degrees.

    >>> looks_like_degrees([-117, 33, -116, 34]), looks_like_degrees([0, 0, 40, 40])
    (True, False)
    """
    low, high = np.reshape(bounds, (2, 2))
    middle = np.abs(low + high) / 2
    size = (high - low).max()
    in_range = (np.abs([low, high]) <= [360, 90]).all()
    return bool(in_range and middle.max() > 3 * size and middle[1] > max(5, size))


def unit_of(crs: str) -> str:
    """That of length."""
    import pyproj

    name = pyproj.CRS(crs).axis_info[0].unit_name
    return SHORT_UNITS.get(name, name)
