"""The events that a fit expects in parts of its window, and those that were observed there."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Numbers
from lgcp_spde.core.draws import Fitted, RegionTotal
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.points import Integrand
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.predictive.totals import totals


def _during(times: Floats, region: Window, window: Window) -> Booleans:
    start, end = region.period
    return (times.clip(*window.period) >= start) & ((times < end) | (end >= window.period[1]))


def _total(
    fitted: Fitted, integrand: Integrand, region: Window, share: Numbers = 1.0
) -> RegionTotal:
    catalogue = fitted.catalogue
    # A cell's centre may lie outside the window, where its event did not.
    rows = replace(catalogue, cells=None).recorded
    inside = region.contains(*rows[:, :2].T) & _during(rows[:, 2], region, fitted.part.window)
    observed = inside.sum() if catalogue.counts is None else rows[inside, -1].sum()
    counts = totals(fitted.draws, integrand, region, share)
    return RegionTotal(
        counts, float((integrand.weights * share).sum()), {"observed": int(observed)}
    )


def _within(fitted: Fitted, rule: Quadrature, region: Window) -> Integrand:
    start, end = region.period
    steps = np.concatenate([[start], rule.steps[(rule.steps > start) & (rule.steps < end)], [end]])
    whole = region.outline is fitted.part.window.outline
    cells = rule.cells if whole else rule.cells.within(region)
    return Integrand(
        fitted.part, Quadrature(cells, steps, rule.timeless), fitted.integrand.at_nodes
    )


def totals_on_rule(fitted: Fitted, regions: Iterable[Window]) -> Iterator[RegionTotal]:
    """By the fit's own scheme, so that the parts add up to the whole."""
    window = fitted.part.window
    for region in regions:
        integrand = fitted.integrand
        if region.outline is not window.outline or region.period != window.period:
            integrand = _within(fitted, integrand.rule, region)
        yield _total(fitted, integrand, region)


def totals_of_bins(fitted: Fitted, regions: Iterable[Window]) -> Iterator[RegionTotal]:
    """A bin counts if its middle is inside."""
    rule = fitted.integrand.rule
    for region in regions:
        in_time = _during(rule.times, region, fitted.part.window)
        share = np.outer(region.contains(*rule.cells.points.T), in_time)
        yield _total(fitted, fitted.integrand, region, share)


def totals_beyond_data(fitted: Fitted, regions: Iterable[Window]) -> Iterator[RegionTotal]:
    """For a fit whose own rule does not fill the window."""
    everywhere = fitted.part.at_rows(None)
    rule = Observation.rule(everywhere.observation, everywhere, fitted.catalogue, False).doubled()
    for region in regions:
        yield _total(fitted, _within(fitted, rule, region), region)
