"""A rule that is fine enough for the mean, whatever its coefficients."""

from dataclasses import replace
from functools import partial

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.rules.refinement import PEOPLE, Features, refine, refine_for_features
from lgcp_spde.mean.borders import borders_of
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.exposure import beside_raster, raster_of

_FEWEST_EVENTS = 1000
_MOST_BORDERS = 40_000  # segments of one map
_MOST_PIECES = 100_000  # those, times the steps
#: Their places and their times.
Points = tuple[Floats, Floats]


def weighted_probes(probes: Points, events: Points | None) -> tuple[Floats, Floats, Floats]:
    """The places, times and weights of both. The probes together weigh as much as the events."""
    events = events or (probes[0][:0], probes[1][:0])
    places, times = (np.concatenate(pair) for pair in zip(probes, events, strict=True))
    weights = np.ones(len(times))
    weights[: len(probes[1])] = max(len(events[1]), _FEWEST_EVENTS) / len(probes[1])
    return places, times, weights


def refine_for_mean(
    rule: Quadrature, mean: Mean, probes: Points, events: Points | None = None
) -> Quadrature:
    """The mean is compared with its interpolant at even `probes`, and at any `events`."""
    places, times, weights = weighted_probes(probes, events)
    design = mean.design(places, times)
    offset_at: Features = mean.offset
    if raster_of(mean.given_offset):
        # A raster is averaged exactly about each point, so its roughness needs no splits. The
        # terms are read at the points, which must therefore be near the people.
        offset_at = partial(beside_raster, mean.given_offset)
        if events and not mean.sample.empty:
            rule = _near_the_people(rule, events[0])
    peak = offset_at(places, times).max()
    if np.isinf(peak):
        return rule
    low = design.min(axis=0)
    span = np.ptp(design, axis=0)
    span[span == 0] = 1

    def features(places: Floats, times: Floats) -> Floats:
        scaled = (mean.design(places, times) - low) / span
        offset = np.minimum(offset_at(places, times) - peak, 3)
        return np.column_stack([scaled, scaled**2, np.exp(offset), np.exp(offset / 4)])

    rule = _cut_at_borders(rule, mean)
    if not rule.timeless:
        rule = _graded(rule, mean, places[:100])
    return refine_for_features(rule, features, places, times, weights)


def _near_the_people(rule: Quadrature, places: Floats) -> Quadrature:
    """Split the cells that hold many of the events at `places`.

    A cell's people may all be to one side of a point, by about a seventh of the cell's width. With
    n events in a cell that is a share a of the window, a slope then errs by about 0.7 √(n a) sds.
    """
    area = rule.cells.areas.sum()

    def finer(rule: Quadrature) -> Quadrature | None:
        counts = np.bincount(rule.cells.locate(places).clip(0), minlength=len(rule.cells))
        crowded = 0.7 * np.sqrt(counts * rule.cells.areas / area) > PEOPLE.tolerance
        return rule.split(crowded, np.zeros(len(rule.steps) - 1, bool)) if crowded.any() else None

    return refine(rule, finer, PEOPLE) if len(places) else rule


def _cut_at_borders(rule: Quadrature, mean: Mean) -> Quadrature:
    """Splitting never makes a jump smooth, so cells are cut along it, if that is affordable."""
    if rule.cells.each == 1:
        return rule
    most = min(_MOST_BORDERS, _MOST_PIECES // len(rule.steps))
    used = [layer for name, layer in mean.covariates.items() if name in mean.sample]
    found = [borders_of(layer, mean.window, most) for layer in (*used, mean.given_offset)]
    segments = np.concatenate(found)
    return replace(rule, cells=rule.cells.cut_along(segments)) if len(segments) else rule


def _graded(rule: Quadrature, mean: Mean, places: Floats) -> Quadrature:
    """Steps that halve towards the start, if a term has no bound there, as log t has none."""
    start, end = rule.steps[[0, -1]]
    lags = (end - start) * 0.5 ** np.arange(1, 50)
    lags = lags[lags > 1e3 * np.spacing(abs(start))]
    if len(lags) < 20:
        return rule
    points = np.tile(places, (3, 1)), np.repeat(start + lags[[-11, -6, -1]], len(places))
    values = np.column_stack([mean.design(*points), mean.offset(*points).clip(-1e6)])
    earlier, later = np.abs(np.diff(values.reshape(3, len(places), -1), axis=0))
    if not ((later > earlier / 2) & (later > 1e-3)).any():
        return rule
    return replace(
        rule, steps=np.union1d(rule.steps, start + lags[: 12 if rule.cells.each > 1 else 50])
    )
