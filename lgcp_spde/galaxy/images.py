"""FITS images, read at places on the sky."""

import io
import warnings
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import foreign, read_bytes


@dataclass(frozen=True, eq=False)
class SkyImage:
    """`beam` is the header's BMAJ, BMIN and BPA, in degrees."""

    pixels: Floats
    wcs: Any
    beam: tuple[float, float, float] | None = None

    def at(self, ra: Floats, dec: Floats) -> Floats:
        """Bilinear values, which are NaN off the image and on blank pixels."""
        from astropy.coordinates import SkyCoord

        where = np.array(self.wcs.world_to_pixel(SkyCoord(ra, dec, unit="deg"))[::-1])
        inside = (np.abs(where.T - (np.array(self.pixels.shape) - 1) / 2) * 2).T
        inside = (inside <= np.array(self.pixels.shape)[:, None]).all(axis=0)
        where = np.nan_to_num(where)
        smooth, nearest = (
            map_coordinates(self.pixels, where, order=order, mode="nearest") for order in (1, 0)
        )
        return np.where(inside, np.where(np.isfinite(smooth), smooth, nearest), np.nan)


def read_image(path: str | PathLike[str]) -> SkyImage:
    """The first image in the file. Axes of length one, as radio maps have, are dropped."""
    from astropy.io import fits
    from astropy.wcs import WCS, FITSFixedWarning

    source = io.BytesIO(read_bytes(path))
    with foreign(path, "a FITS image"), warnings.catch_warnings(), fits.open(source) as units:
        warnings.simplefilter("ignore", FITSFixedWarning)
        if (unit := next((u for u in units if u.is_image and u.data is not None), None)) is None:
            raise InputError(f"{path} holds no image. Give a FITS image of the sky.")
        pixels = np.squeeze(np.array(unit.data, float))
        wcs = WCS(unit.header, units).celestial
        beam = _beam(unit.header)
    if pixels.ndim != 2:
        raise InputError(f"{path} has shape {pixels.shape}. Collapse it to one 2-D map.")
    if not wcs.has_celestial:
        raise InputError(f"{path} has no sky coordinates. Add its WCS (CTYPE, CRVAL, ...).")
    return SkyImage(np.where(np.isfinite(pixels), pixels, np.nan), wcs, beam)


def _beam(header: Any) -> tuple[float, float, float] | None:
    """None unless it is usable."""
    major = header.get("BMAJ")
    beam = major, header.get("BMIN", major), header.get("BPA", 0.0)
    if not all(isinstance(each, int | float) and np.isfinite(each) for each in beam):
        return None
    return beam if min(beam[:2]) > 0 else None
