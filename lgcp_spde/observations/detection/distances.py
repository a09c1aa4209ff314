"""The events' distances from a survey's effort, and whether they are in the window's unit."""

import re

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.geometry.columns import column
from lgcp_spde.geometry.projections.projection import is_local_plane
from lgcp_spde.geometry.window import Window
from lgcp_spde.observations.detection.detection import Detection
from lgcp_spde.observations.detection.effort import Effort
from lgcp_spde.observations.measured.rows import refuse_rows

_LIKE_DISTANCE = re.compile(
    r"(perp\w*?|radial|det\w*?)?[_. ]?dist(ances?)?([_. ]?\(?(k?m|nmi?|ft)\)?)?|perp", re.IGNORECASE
)
_FAR = 0.9  # the quantile of the distances that stands for how far observers see
_FEWEST = 5  # events, to judge a unit by
_ON_EFFORT = 0.1  # of the width. A survey is truncated near its farthest sightings
_SCATTER = 0.2  # of the logs of ratios that are one ratio, between their quartiles
_OTHER_UNIT = 1.5  # the least ratio of two units: a mile is 1.6 km
_LEAST_INSIDE = 0.25  # of what was searched. A line along the border has a half
_MOST_OVERLAP = 3.0  # spacings of the lines or points that one strip or circle may span


def stated_distances(
    detection: Detection, width: float, events: pd.DataFrame, measured: Floats
) -> Floats | None:
    """From the events' column, or None if those `measured` from their places are to serve."""
    name = detection.distance
    alike = [label for label in events if str(label).strip().casefold() == name.casefold()]
    if alike:
        distances = column(events, alike[0] if len(alike) == 1 else name)
        refuse_rows(events, distances < 0, "The distance is negative", "Drop its sign.")
        return distances
    remedy = "Name the column of their distances in Detection()."
    if name != Detection.distance:
        column(events, name)  # for its error
    if len(events) and np.quantile(measured, _FAR) < width * _share_on_effort(len(events)):
        raise InputError(
            f"The events lie on the effort, and have no column {name!r}. {remedy} If these are "
            f"their true places, give a width near the farthest, {measured.max():.3g}."
        )
    for label in filter(_LIKE_DISTANCE.fullmatch, events.select_dtypes("number").columns.map(str)):
        if len(events) >= _FEWEST and _ratio(events[label].to_numpy(float), measured) is None:
            raise InputError(
                f"The events have no column {name!r}, and their places disagree with {label!r}. "
                f"{remedy} Or remove that one, to measure them from the places."
            )
    return None


def _share_on_effort(count: int) -> float:
    """A few events may all be near the line by chance."""
    return _ON_EFFORT if count >= _FEWEST else _ON_EFFORT**2


def _ratio(stated: Floats, measured: Floats) -> float | None:
    """Of the stated distances to the measured ones, if they are in proportion."""
    both = (np.abs(stated) > 0) & (measured > 0)
    if both.sum() < _FEWEST or not np.ptp(stated[both]):
        return None
    logs = np.log(np.abs(stated[both]) / measured[both])
    low, middle, high = np.quantile(logs, [0.25, 0.5, 0.75])
    varied = np.log(measured[both]).std() > _SCATTER
    return float(np.exp(middle)) if varied and high - low < _SCATTER else None


def _unit_of(window: Window) -> str:
    return "km, the window's unit" if is_local_plane(window.crs) else "the unit of x and y"


def refuse_other_unit(
    stated: Floats, measured: Floats, width: float, effort: Effort, window: Window
) -> None:
    """The density is inversely proportional to the unit of the distances, or to its square."""
    if len(stated) < _FEWEST:
        return
    remedy = f"Give the distances and the width in {_unit_of(window)}."
    ratio = _ratio(stated, measured)
    if ratio and not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
        raise InputError(
            f"The distances are {ratio:.3g} times those of the events' places from the effort, so "
            f"they seem to be in another unit. {remedy}"
        )
    if np.quantile(stated, 1 - _FAR) > width:
        raise InputError(f"Nearly all the distances are beyond the width, {width:g}. {remedy}")
    if ratio:  # the places bear them out
        return
    if 0 < stated.max() < _ON_EFFORT**2 * width:
        raise InputError(
            f"The largest distance, {stated.max():.3g}, is under a hundredth of the width, "
            f"{width:g}. {remedy} The width should be near the largest distance."
        )
    refuse_too_far(min(float(np.quantile(stated, _FAR)), width), effort, window)


def refuse_too_far(reach: float, effort: Effort, window: Window) -> None:
    """If observers who saw as far as `reach` would mostly have looked out of the window, or across
    several other lines. Visits within a tenth of that reach count as one line."""
    if not reach:
        return
    units = shapely.simplify(effort.units, reach / 100)
    searched, near = (
        shapely.union_all(shapely.buffer(units, distance, quad_segs=3))
        for distance in (reach, reach / 10)
    )
    inside, on_effort = shapely.area(shapely.intersection([searched, near], window.outline))
    # Strips that do not overlap have 10 times the area of the narrow ones, and circles 10² times.
    spacings = 10 * (on_effort / inside) ** (1 / (2 - effort.dimension))
    if inside < _LEAST_INSIDE * searched.area:
        fault = f"would lie mostly outside the window, which is {window.size:.3g} across"
    elif spacings > _MOST_OVERLAP:
        fault = f"would span {spacings:.1f} times the spacing of the effort"
    else:
        return
    raise InputError(
        f"What was searched, out to {reach:.3g}, {fault}. Give the distances and the width in "
        f"{_unit_of(window)}. If they are so already, give the events their true places, in a "
        "window that holds them."
    )
