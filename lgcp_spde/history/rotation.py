"""Differential rotation: where each place of today was at an earlier time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import number

_SHEAR = 0.4  # in one frame. Freezing it widens a kernel by under 1%.
_MOST_FRAMES = 5000


@dataclass(frozen=True, eq=False)
class Rotation:
    """Circular orbits in a disc, for a history whose events are sheared apart.

    The speed rises from 0 at the centre, is linear between the radii, and is flat further out.

    Args:
        radius: Distances from the centre.
        speed: That at each radius, in the window's length per time. It is positive anticlockwise.
        now: The time at which the positions were recorded.
        centre: The place that the orbits circle.

    Examples:
        >>> sheared = ls.Hawkes(rotation=ls.Rotation([1.0, 5.0], [0.1, 0.2]))
    """

    radius: Any
    speed: Any
    now: float = 0.0
    centre: Any = (0.0, 0.0)

    def __post_init__(self) -> None:
        try:
            radius, speed, centre = (
                np.array(part, float, ndmin=1) for part in (self.radius, self.speed, self.centre)
            )
        except (TypeError, ValueError):
            raise InputError("A Rotation's radius, speed and centre must be numbers.") from None
        if radius.ndim != 1 or radius.shape != speed.shape or not len(radius):
            raise InputError("A Rotation needs a list of radii, and one speed for each.")
        if not np.isfinite([radius, speed]).all() or radius[0] < 0 or (np.diff(radius) <= 0).any():
            raise InputError(
                "A Rotation's radii must rise from 0 or more, with a finite speed at each. Sort "
                "the curve, and remove repeated or missing rows."
            )
        if centre.shape != (2,) or not np.isfinite(centre).all():
            raise InputError(f"centre must be a pair (x, y), not {self.centre!r}.")
        vars(self).update(radius=radius, speed=speed, centre=centre, now=number("now", self.now))

    def positions(self, x: Any, y: Any, t: Any) -> Floats:
        """Where places were at another time.

        Args:
            x: Their x now.
            y: Their y now.
            t: The time.

        Returns:
            Rows of (x, y).

        Examples:
            >>> ls.Rotation([1.0], [np.pi]).positions(2.0, 0.0, t=-1).round(9) + 0.0
            array([[ 0., -2.]])
        """
        x, y, t = (np.ravel(part) for part in np.broadcast_arrays(x, y, t))
        return turn(self, np.column_stack([x, y]), t - self.now)


def angular_speed(rotation: Rotation, radii: Floats) -> Floats:
    knots = rotation.radius
    speeds = rotation.speed
    if knots[0] > 0:
        knots = np.append(0, knots)
        speeds = np.append(0, speeds)
    radii = np.maximum(radii, 1e-12 * (knots[-1] or 1))
    return np.interp(radii, knots, speeds) / radii


def turn(rotation: Rotation, places: Floats, elapsed: Floats) -> Floats:
    """Carry places along their orbits."""
    points = (places - rotation.centre) @ np.array([1, 1j])
    points = points * np.exp(1j * angular_speed(rotation, np.abs(points)) * elapsed)
    return np.column_stack([points.real, points.imag]) + rotation.centre


@dataclass(frozen=True)
class Frames:
    """Time cut into frames of one `length`, in each of which the disc stands as at its middle.

    The events, the integral and simulations all use these, so they agree exactly.
    """

    rotation: Rotation
    length: float

    def cover(self, duration: float) -> bool:
        """Whether an affordable number of frames spans the duration."""
        return duration <= self.length * _MOST_FRAMES

    def number(self, times: Floats) -> Integers:
        return np.floor((times - self.rotation.now) / self.length).astype(np.int64)

    def between(self, start: float, end: float) -> Iterator[tuple[int, float, float]]:
        """Each frame's number, and its part of the period."""
        first, last = self.number(np.array([start, end]))
        for frame in range(first, last + 1):
            low, high = self.rotation.now + self.length * np.array([frame, frame + 1])
            if min(high, end) > max(low, start):
                yield frame, max(low, start), min(high, end)

    def then(self, places: Floats, frame: Any) -> Floats:
        return turn(self.rotation, places, (frame + 0.5) * self.length)

    def today(self, places: Floats, frame: Any) -> Floats:
        return turn(self.rotation, places, -(frame + 0.5) * self.length)


def frames_for(rotation: Rotation, places: Floats, duration: float) -> Frames | None:
    """Frames short enough for 19 in 20 of the places. None if the disc turns as a solid body."""
    radii = np.hypot(*(places - rotation.centre).T)
    inner, outer = (angular_speed(rotation, radii * factor) for factor in (0.99, 1.01))
    shears = np.abs(outer - inner) / 0.02
    shear = max(np.quantile(shears, 0.95), shears.mean())
    if shear <= 1e-9 * np.abs(inner).max():
        return None
    return check_frames(Frames(rotation, float(_SHEAR / shear)), duration)


def check_frames(frames: Frames, duration: float) -> Frames:
    if not frames.cover(duration):
        turns = _SHEAR * duration / frames.length / (2 * np.pi)
        raise InputError(
            f"Over the window's period this rotation curve winds the disc up about {turns:,.0f} "
            "times. Its speeds must be in the window's length per time (1 km/s is 0.001023 "
            "kpc/Myr). If they are, shorten the period."
        )
    return frames
