"""From a table of counts to the bins that were observed, and from events to such a table."""

from functools import partial

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.columns import as_table, column, coordinates
from lgcp_spde.geometry.projections.distortion import source_of
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.exposure import bins_within, conserving
from lgcp_spde.mean.maps.layers import Grid
from lgcp_spde.observations.counts import Counts, Pixels


def _volumes(counts: Counts, window: Window, pixels: Pixels) -> tuple[Floats, Floats]:
    """The edges in time, and the area times the time observed in each bin, as (pixel, step)."""
    steps = counts.steps(window)
    at_most(len(pixels.areas) * (len(steps) - 1), MOST_EVENTS, "There are {} bins", "Merge some.")
    watched = window.watched(steps)
    return steps, pixels.areas[:, None] * watched * (watched > 1e-9 * np.diff(steps))


def read_bins(
    counts: Counts, window: Window, given: object, outside: str, raster: Grid | None = None
) -> tuple[Floats, ...]:
    """The middle place and time, the count and the volume of each bin observed, in time order.

    With the `raster` of an offset, a volume times its exponential is the bin's whole exposure.
    """
    timed = counts.time is not None
    table = as_table(given, ["x", "y", "t"] if timed else ["x", "y"], "the counts", window)
    places, times, rows = coordinates(table, timed, "the counts")
    values = column(table, counts.column, "the table of counts")

    def refuse(bad: Booleans, fault: str, remedy: str) -> None:
        if bad.any():
            raise InputError(f"{fault} in {bad.sum()} row(s): {listing(rows[bad])}. {remedy}")

    whole = (values >= 0) & (values == values.round())
    refuse(~whole, "The count is negative or not whole", "Give numbers of events, not rates.")
    pixels = Pixels(window, counts.pixel, places[0] if len(places) else None)
    if window.spatial:
        moves = (places - places[:1]) / np.asarray(counts.pixel)
        astray = np.abs(moves - moves.round()).max(axis=1, initial=0) > 0.02
        remedy = "Give the pixels' centres, in the window's plane, and check Counts(pixel=)."
        if source_of(window.crs):
            remedy = "Pixels of a distorted system differ in size. Give them as Counts(region=)."
        refuse(astray, "x and y are not a whole number of pixels from the first row's", remedy)
    steps, volumes = _volumes(counts, window, pixels)
    pixel = pixels.holding(places)
    step = np.zeros(len(rows), int)
    if timed:
        edges = counts.edges(window)
        slack = 1e-9 * window.duration
        first = np.searchsorted(edges, steps[0] + slack)
        step = np.searchsorted(edges, times + slack) - first
    inside = (pixel >= 0) & (step >= 0) & (step < volumes.shape[1])
    inside[inside] = volumes[pixel[inside], step[inside]] > 0
    remedy = "A bin holds its start but not its end. Widen the window, or set outside='drop'."
    refuse(~inside & (values > 0) & (outside == "error"), "The bin is outside the window", remedy)
    bins = np.where(inside, pixel * volumes.shape[1] + step, -1)
    repeated = pd.Index(bins).duplicated() & inside
    remedy = "Check the bins of Counts, and sum any rows that do belong together."
    if window.dated:
        remedy += " Daylight saving can move a date into the bin before: list the edges instead."
    refuse(repeated, "The bin has an earlier row too", remedy)
    grid = np.full(volumes.shape, 0.0 if counts.missing == "zero" else np.nan)
    grid.ravel()[bins[inside]] = values[inside]
    lacking = np.isnan(grid) & (volumes > 0)
    if counts.missing == "error" and lacking.any():
        raise InputError(
            f"{lacking.sum():,} of the window's {(volumes > 0).sum():,} bins have no row. Say what "
            "that means: Counts(..., missing='zero'), or missing='unobserved'."
            + " If you gave them all, check that x and y are the pixels' centres."
            * window.spatial
        )
    step, pixel = np.nonzero((~lacking & (volumes > 0)).T)
    middles = (steps[1:] + steps[:-1]) / 2
    patches = partial(bins_within, pixels.centres, counts.pixel, window.outline)
    points, factors = conserving(raster, patches, pixels.points, middles)
    return points[pixel, step], middles[step], grid[pixel, step], (volumes * factors)[pixel, step]


def aggregate(counts: Counts, window: Window, events: Floats) -> pd.DataFrame:
    """A row for every bin, with pixels laid from the window's lower left corner."""
    pixels = Pixels(window, counts.pixel)
    steps, volumes = _volumes(counts, window, pixels)
    grid = np.zeros(volumes.shape, int)
    pixel = pixels.holding(events[:, :2])
    np.add.at(grid, (pixel, np.searchsorted(steps[1:-1], events[:, 2], "right")), pixel >= 0)
    step, pixel = np.nonzero(volumes.T)
    table = pd.DataFrame(pixels.centres[pixel], columns=["x", "y"])
    table["t"] = (steps[step] + steps[step + 1]) / 2
    table[counts.column] = grid[pixel, step]
    return table
