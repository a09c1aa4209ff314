"""A galaxy's disc: from the sky to its plane, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, number
from lgcp_spde.galaxy.footprint import unwrap
from lgcp_spde.galaxy.images import SkyImage, read_image
from lgcp_spde.galaxy.sky import from_tangent_plane, position, tangent_plane
from lgcp_spde.galaxy.tracer import beam_matrix, measurements
from lgcp_spde.geometry.columns import as_table, column
from lgcp_spde.geometry.window import Window, as_polygon
from lgcp_spde.history import Rotation
from lgcp_spde.io.tabular.astro import need_astropy

SENSES = ("anticlockwise", "clockwise")
_FURTHEST = 200.0  # kpc from the centre


def _in(unit: str, name: str, value: Any) -> Any:
    """A plain number is taken to be in `unit` already."""
    from astropy.units import Quantity

    try:
        return Quantity(value, unit).value if hasattr(value, "unit") else value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be convertible to {unit}, not {value!r}.") from None


@dataclass(frozen=True)
class Disc:
    """A thin, distant disc. In its plane, x is along the position angle, and y is 90°
    anticlockwise from it as seen on the sky. Both are in kpc.

    Args:
        ra: The centre's right ascension, in degrees or sexagesimal.
        dec: Its declination.
        distance: With its unit, as in "840 kpc".
        inclination: In degrees. It is 0 face on.
        position_angle: In degrees, east from north.

    Examples:
        >>> m33 = galaxy.Disc(23.4607, 30.6583, "840 kpc", inclination=55.08, position_angle=201.12)
    """

    ra: Any
    dec: Any
    distance: Any
    inclination: Any = 0.0
    position_angle: Any = 0.0

    def __post_init__(self) -> None:
        need_astropy()
        from astropy.units import Quantity

        try:
            distance = float(Quantity(self.distance).to_value("kpc"))
        except (TypeError, ValueError):
            raise InputError(
                f"distance needs a unit of length, as in '840 kpc' or '9.8 Mpc': {self.distance!r}."
            ) from None
        number("distance", distance, low=0)
        tilt = number("inclination", _in("deg", "inclination", self.inclination))
        if not 0 <= tilt < 88:
            raise InputError(f"inclination must be from 0 (face on) to under 88°, not {tilt:g}.")
        angle = number("position_angle", _in("deg", "position_angle", self.position_angle))
        vars(self).update(zip(("ra", "dec"), position(self.ra, self.dec), strict=True))
        vars(self).update(
            distance=Quantity(distance, "kpc"), inclination=tilt, position_angle=angle
        )

    @property
    def _matrix(self) -> Floats:
        """From east and north in radians to x and y."""
        sin = np.sin(np.radians(self.position_angle))
        cos = np.cos(np.radians(self.position_angle))
        stretch = 1 / np.cos(np.radians(self.inclination))
        return self.distance.value * np.array([[sin, cos], [cos * stretch, -sin * stretch]])

    def to_plane(self, ra: Any, dec: Any) -> tuple[Floats, Floats]:
        """From the sky to the disc.

        Args:
            ra: In degrees.
            dec: In degrees.

        Returns:
            x and y, in kpc.

        Examples:
            >>> x, y = disc.to_plane(23.5, 30.7)
        """
        ra, dec = (np.asarray(_in("deg", "A position", part), float) for part in (ra, dec))
        east, north, depth = tangent_plane(ra, dec, (self.ra, self.dec))
        x, y = np.tensordot(self._matrix, [east, north], 1)
        if (far := ~((depth > 0) & (np.hypot(x, y) < _FURTHEST))).any():
            first = [np.broadcast_to(part, far.shape)[far][0] for part in (ra, dec)]
            raise InputError(
                f"{far.sum():,} of {far.size:,} positions are over {_FURTHEST:g} kpc from the "
                f"centre ({self.ra:.5f}, {self.dec:.5f}); one is ({first[0]:.5f}, {first[1]:.5f}). "
                "Check the centre and distance, and that RA is in degrees and comes first. For "
                "a field larger than a galaxy, project it yourself, and give Window crs='plane'."
            )
        return x, y

    def to_sky(self, x: Any, y: Any) -> tuple[Floats, Floats]:
        """From the disc to the sky.

        Args:
            x: In kpc.
            y: In kpc.

        Returns:
            Right ascension and declination, in degrees.

        Examples:
            >>> np.round(disc.to_sky(0, 0), 4).ravel().tolist()
            [23.4607, 30.6583]
        """
        east, north = np.tensordot(np.linalg.inv(self._matrix), np.broadcast_arrays(x, y), 1)
        return from_tangent_plane(east, north, (self.ra, self.dec))

    def events(self, clusters: Any) -> pd.DataFrame:
        """Put clusters in the disc's plane.

        Args:
            clusters: From `read_clusters`.

        Returns:
            The same table, with x, y, t = -age, t_low and t_high before its columns.

        Examples:
            >>> list(disc.events(galaxy.read_clusters("clusters.fits")))[:3]
            ['x', 'y', 't']
        """
        table = as_table(clusters, ["ra", "dec", "age"], "clusters")
        ra, dec, age = (column(table, name, "clusters") for name in ("ra", "dec", "age"))
        x, y = self.to_plane(ra, dec)
        own = pd.DataFrame({"x": x, "y": y, "t": -age}, table.index)
        if "age_low" in table or "age_high" in table:
            own["t_low"], own["t_high"] = (
                -column(table, name, "clusters", gaps=True) for name in ("age_high", "age_low")
            )
        return pd.concat([own, table.rename(columns={k: f"{k}_original" for k in own})], axis=1)

    def outline(self, footprint: Any) -> Any:
        """Put a footprint in the disc's plane. Its edges are great circles.

        Args:
            footprint: A shape, or an (n, 2) array, in degrees.

        Returns:
            A shapely shape, in kpc.

        Examples:
            >>> round(disc.outline(galaxy.read_footprint("footprint.geojson")).area)
            28
        """
        if isinstance(footprint, str | PathLike):
            raise InputError("Read the file first: disc.outline(read_footprint(path)).")
        if not isinstance(footprint, shapely.Geometry) and np.ndim(footprint) == 2:
            footprint = np.array(footprint, float)
            footprint[:, 0] = unwrap(footprint[:, 0], self.ra)
        shape = as_polygon(footprint)
        shape = shapely.transform(shape, lambda points: np.column_stack(self.to_plane(*points.T)))
        return shapely.make_valid(shape, method="structure", keep_collapsed=False)

    def covariate(self, path: str | PathLike[str]) -> Callable[[Floats, Floats], Floats]:
        """An image as a covariate, which is taken as exact.

        Args:
            path: A FITS image with a WCS. It must cover the window.

        Returns:
            A function of x and y.

        Examples:
            >>> covariates = {"gas": disc.covariate("co.fits")}
        """
        return self._function(read_image(path))

    def completeness(self, path: str | PathLike[str]) -> Callable[[Floats, Floats], Floats]:
        """An image of the share of clusters that is found, as an offset.

        Args:
            path: A FITS image with a WCS. A blank pixel means that none is found.

        Returns:
            A function of x and y.

        Examples:
            >>> offset = disc.completeness("completeness.fits")
        """
        image = read_image(path)
        if (image.pixels < 0).any() or (image.pixels > 1 + 1e-6).any():
            raise InputError(
                f"{path} runs from {np.nanmin(image.pixels):.3g} to {np.nanmax(image.pixels):.3g}. "
                "Completeness is a share, from 0 to 1: divide percentages by 100."
            )
        share = self._function(image)

        def offset(x: Floats, y: Floats) -> Floats:
            with np.errstate(divide="ignore"):
                return np.log(np.nan_to_num(share(x, y)))

        return offset

    def tracer(self, path: str | PathLike[str], window: Window, beam: Any = None) -> pd.DataFrame:
        """A FITS image of gas, as a table of x, y, t and `flux` for a `Response`.

        The rows are one beam apart, and t is the window's end. `attrs["beam"]` is their beam, which
        is round in the disc, in kpc. `beam` replaces the header's full width, in arcseconds.

        Args:
            path: A FITS image with a WCS.
            window: That of the clusters.
            beam: In arcseconds, if the header has none.

        Returns:
            A table of x, y, t and `flux`. `attrs["beam"]` is the beam in kpc, for a `Response`.

        Examples:
            >>> outline = disc.outline(galaxy.read_footprint("footprint.geojson"))
            >>> "flux" in disc.tracer("co.fits", ls.Window(outline, (-300, 0), crs="plane"))
            True
        """
        if not (isinstance(window, Window) and window.spatial):
            raise InputError("tracer needs the clusters' Window, as in terms['window'].")
        image = read_image(path)
        shape = image.beam
        if beam is not None:
            width = number("beam", _in("arcsec", "beam", beam), low=0) / 3600
            shape = width, width, 0.0
        if shape is None:
            raise InputError(
                f"{path} has no beam (BMAJ) in its header. Give its full width at half maximum, in "
                "arcseconds, as beam (--beam)."
            )
        in_plane = self._matrix @ beam_matrix(*shape)
        return measurements(self._function(image), in_plane, window, path)

    def _function(self, image: SkyImage) -> Callable[[Floats, Floats], Floats]:
        def at(x: Floats, y: Floats) -> Floats:
            ra, dec = self.to_sky(x, y)
            return image.at(np.ravel(ra), np.ravel(dec)).reshape(np.shape(ra))

        return at

    def rotation(self, radius: Any, speed: Any, sense: str) -> Rotation:
        """A rotation curve, in the units of the model.

        Args:
            radius: In kpc.
            speed: In km/s, at each radius.
            sense: "clockwise" or "anticlockwise", as seen on the sky with east to the left of
                north. The outer ends of trailing arms point the other way.

        Returns:
            A `Rotation`.

        Examples:
            >>> curve = disc.rotation([1, 4], [50, 100], "clockwise")
        """
        from astropy.units import Quantity

        choice("sense", sense, SENSES)
        curve = Rotation(_in("kpc", "radius", radius), _in("km/s", "speed", speed))
        if (curve.speed < 0).any():
            raise InputError("Rotation speeds must not be negative: sense gives the direction.")
        speeds = Quantity(curve.speed, "km/s").to_value("kpc/Myr")
        return Rotation(curve.radius, -speeds if sense == "clockwise" else speeds)
