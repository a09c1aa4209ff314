"""Longitude and latitude, and other coordinate systems, through pyproj."""

import functools
import warnings
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError

DEGREES = "EPSG:4326"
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
        x = (x + 180) % 360 - 180
    found = _transformer(source, target).transform(x.ravel().tolist(), y.ravel().tolist())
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


def warn_if_stretched(shape: Any, crs: str) -> None:
    import pyproj

    try:
        plane = pyproj.Proj(crs)
        east, north = plane(shape.centroid.x, shape.centroid.y, inverse=True)
        stretch = plane.get_factors(east, north).areal_scale
    except pyproj.exceptions.ProjError:  # a local system, with no place on the globe
        return
    if 0.1 < abs(stretch - 1) < np.inf:
        warnings.warn(
            f"The window's coordinate system multiplies areas by {stretch:.2g} there. Convert the "
            "outline to longitude and latitude, or to an equal-area system.",
            DataWarning,
            stacklevel=4,
        )


def convert_shape(shape: Any, source: str, target: str) -> Any:
    """Edges stay straight in the source's coordinates, and cross the antimeridian if shorter."""
    if source == target:
        return shape
    polygons = []
    for part in shapely.get_parts(shape):
        rings = []
        for ring in map(shapely.get_coordinates, shapely.get_rings(part)):
            if in_degrees(source):
                ring[:, 0] = np.unwrap(ring[:, 0], period=360)
            line = shapely.LineString(ring)
            points = shapely.get_coordinates(line.segmentize(line.length / 400 or 1))
            if in_degrees(source):
                points[:, 0] = (points[:, 0] + 180) % 360 - 180
            rings.append(np.column_stack(convert(points[:-1, 0], points[:-1, 1], source, target)))
        polygon = shapely.Polygon(rings[0], rings[1:])
        polygons.append(polygon.simplify(1e-7 * polygon.length) if polygon.is_valid else polygon)
    if all(polygon.is_valid for polygon in polygons):
        return shapely.union_all(polygons)  # parts that were cut at the antimeridian join again
    return shapely.MultiPolygon(polygons)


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
