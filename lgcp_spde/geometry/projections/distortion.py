"""Coordinate systems that misstate areas or shapes, as Web Mercator does far from the equator.

A window in such a system moves to an equal-area plane with the same unit of length. That plane's
title names the system that it came from, so that whatever the user gives in those coordinates can
follow it, in a saved fit too.
"""

import functools
import warnings
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning
from lgcp_spde.geometry.projections.projection import (
    DEGREES,
    convert,
    convert_shape,
    local_plane,
    unit_of,
)

_AREAS = 0.02  # a UTM zone or a national grid is well within this
_SHAPES = 1.1  # the ratio of the longest scale to the shortest, at the window's middle
_UNITS = {"km": "km", "foot": "ft", "US survey foot": "us-ft"}
_FROM = " +title=from:"


def distortion(shape: Any, crs: str) -> str | None:
    """What the system does to the shape, in words, or None if it is nearly true there."""
    import pyproj

    x, y = shapely.get_coordinates([shape.convex_hull.centroid, shape.convex_hull]).T
    try:
        plane = pyproj.Proj(crs)
        factors = plane.get_factors(*plane(x, y, inverse=True))
    except pyproj.exceptions.ProjError:  # a local system, with no place on the globe
        return None
    scales = np.asarray(factors.areal_scale)
    if not np.isfinite(scales[0]):
        return None
    scales = scales[np.isfinite(scales)]
    worst = scales[np.abs(scales - 1).argmax()]
    if abs(worst - 1) > _AREAS:
        return f"multiplies areas by {worst:.3g}"
    stretch = np.ravel(np.divide(factors.tissot_semimajor, factors.tissot_semiminor))[0]
    return f"stretches one direction by {stretch:.3g}" if stretch > _SHAPES else None


def undistorted(shape: Any, crs: str) -> tuple[Any, str]:
    """The shape in a plane that is true to it, and that plane. Usually they are those given."""
    fault = distortion(shape, crs)
    if fault is None:
        return shape, crs
    hull = shape.convex_hull
    corners = shapely.get_coordinates(hull.segmentize(hull.length / 100))
    unit = _UNITS.get(unit_of(crs), "m")
    plane = local_plane(*convert(corners[:, 0], corners[:, 1], crs, DEGREES))
    plane = plane.replace("+units=km", f"+units={unit}")
    moved = convert_shape(hull, crs, plane)
    # The two sets of coordinates are kept apart, so that a place shows which it is in.
    reach = hull.length + moved.length
    if moved.distance(hull) < reach:
        metres = {"km": 1000.0, "m": 1.0}.get(unit, 0.3048)
        plane += f" +x_0={4 * reach * metres:.0f}"
    warnings.warn(
        f"The window's coordinate system {fault} there, so the window and all that is given in "
        f"that system move to an equal-area plane, in {unit}. Results have that plane's x and y, "
        "with longitude and latitude.",
        DataWarning,
        stacklevel=5,
    )
    plane += _FROM + quote(crs, safe=":")
    return convert_shape(shape, crs, plane), plane


def source_of(plane: str | None) -> str | None:
    """The system from which a window moved to this plane, if it did."""
    return unquote((plane or "").partition(_FROM)[2]) or None


def system_of(places: Floats, plane: str | None) -> str | None:
    """For places that name no system: the plane, or its source if they lie where the window did."""
    source = source_of(plane)
    if not (plane and source and len(places)):
        return plane
    middles = _middles(plane, source)
    return (plane, source)[np.linalg.norm(middles - np.median(places, axis=0), axis=1).argmin()]


def followed(places: Floats, plane: str | None) -> Floats:
    """Places that name no system, in the plane."""
    system = system_of(places, plane)
    if not (plane and system) or system == plane:
        return places
    return np.column_stack(convert(places[:, 0], places[:, 1], system, plane))


@functools.lru_cache
def _middles(plane: str, source: str) -> Floats:
    """The plane's centre, in the plane and in its source."""
    terms = dict(term.split("=", 1) for term in plane.split())
    centre = np.array([float(terms["+lon_0"])]), np.array([float(terms["+lat_0"])])
    return np.array([np.ravel(convert(*centre, DEGREES, crs)) for crs in (plane, source)])
