"""The coordinate systems that programs write for data that have none."""

from typing import Any


def known_system(crs: Any) -> Any:
    """None in place of a system that has no place on the globe.

    A GeoPackage must name a system, so GDAL and sf give shapes that have none an "undefined" one,
    which is either Cartesian or geographic. A surveyor's local grid cannot be converted either.
    """
    if crs is None:
        return None
    import pyproj

    try:
        system = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        return crs  # it is refused, with its text, where it is used
    return None if system.is_engineering or system.name.lower().startswith("undefined") else crs
