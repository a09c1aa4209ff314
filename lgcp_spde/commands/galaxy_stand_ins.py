"""Simulated star clusters and gas, in the layouts of real ones."""

import io
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.files import optional
from lgcp_spde.commands.stand_ins import Sample, pixels
from lgcp_spde.galaxy.disc import Disc
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes
from lgcp_spde.joint import Joint
from lgcp_spde.latent.terms import Matern
from lgcp_spde.model import Model
from lgcp_spde.observations.measured.response import Response

_PIXEL = 0.008  # degrees
_ACROSS = 80


def _bytes(unit: Any) -> bytes:
    unit.header["COMMENT"] = "SIMULATED by lgcp-spde sample. These are no observations."
    unit.writeto(buffer := io.BytesIO())
    return buffer.getvalue()


def _images(disc: Disc, rng: np.random.Generator) -> dict[str, pd.DataFrame | bytes]:
    """Gas that falls with radius as the clusters do, and an even completeness."""
    from astropy.io import fits
    from astropy.wcs import WCS

    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 23.4607})
    header.update(
        CRVAL2=30.6583, CRPIX1=_ACROSS / 2, CRPIX2=_ACROSS / 2, CDELT1=-_PIXEL, CDELT2=_PIXEL
    )
    header.update(BMAJ=3 * _PIXEL, BMIN=3 * _PIXEL, BPA=0.0)
    rows, columns = np.mgrid[:_ACROSS, :_ACROSS]
    sky = WCS(header).pixel_to_world_values(columns.ravel(), rows.ravel())
    flux = 10 * np.exp(-0.5 * np.hypot(*disc.to_plane(*sky))) + rng.normal(0, 0.5, rows.size)
    images: dict[str, Floats] = {"co.fits": flux, "completeness.fits": np.full(rows.size, 0.9)}
    return {k: _bytes(fits.PrimaryHDU(v.reshape(rows.shape), header)) for k, v in images.items()}


def clusters(rng: np.random.Generator) -> Sample:
    """A galaxy at M33's place and angles."""
    fits = optional("astropy.io.fits", "astro")
    disc = Disc(23.4607, 30.6583, "840 kpc", inclination=55.08, position_angle=201.12)
    window = Window(shapely.Point(0, 0).buffer(3), (-290, -6), crs="plane")
    model = Model(
        window, offset=lambda x, y, t: -0.5 * np.hypot(x, y) - 0.6 * np.log(-t), field=Matern()
    )
    events = model.simulate({"Intercept": 0.6, "field.sigma": 0.6, "field.range": 2.5}, rng)
    ra, dec = disc.to_sky(events["x"], events["y"])
    log_age = np.round(np.log10(-1e6 * events["t"].to_numpy()) * 20) / 20
    table = pd.DataFrame({"RA": ra, "DEC": dec, "LogAge": log_age}).to_records(index=False)
    ring = shapely.get_coordinates(shapely.Point(0, 0).buffer(3.002))
    footprint = shapely.Polygon(np.column_stack(disc.to_sky(*ring.T)))
    ages = 10 ** log_age.round(1)
    bounded = {"ra": ra, "dec": dec, "age": ages, "oldest": 1.3 * ages, "youngest": ages / 1.3}
    files = _images(disc, rng) | {
        "clusters.fits": _bytes(fits.BinTableHDU(table)),
        "footprint.geojson": shapely.to_geojson(footprint).encode(),
        "bounded.csv": pd.DataFrame(bounded).assign(kind=rng.integers(1, 5, len(ages))),
    }
    return files, "Clusters fall off with radius and age, follow a hidden field, and trigger none."


def gas(rng: np.random.Generator) -> Sample:
    """A patch of a disc, in its plane."""
    window = Window(shapely.box(0, 0, 4, 4), (-100, 0))
    field = Matern(build_mesh(window, 0.05, margin=0.4))
    history = Hawkes(link="additive", alpha=0.3, beta=1.0, sigma=0.3, eta=0.0)
    measured = Model(window, field=field, response=Response("flux", "normal", beam=0.2))
    joint = Joint({"clusters": Model(window, field=field, history=history), "gas": measured})
    truth = {"clusters.Intercept": -0.55, "field.sigma": 0.7, "field.range": 0.4}
    truth |= {"gas.Intercept": 10.0, "gas.field.loading": 3.0, "gas.response.sd": 1.0}
    centres = np.arange(0.1, 4, 0.2)
    data = joint.simulate(truth, rng, sites={"gas": pixels(centres, centres).assign(t=0.0)})
    files: dict[str, pd.DataFrame | bytes] = {f"patch_{k}.csv": v for k, v in data.items()}
    return (
        files,
        "Clusters follow clumps of gas, and each triggers 0.3 others within about 0.3 kpc.",
    )
