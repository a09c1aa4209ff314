"""Time rescaling within tiles of the window, under one draw from the posterior.

If the model is right, a draw and the data have the joint law of the truth and the data. So the
rescaled gaps are exponential and the test keeps its level, which it would not at the estimates.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import whole
from lgcp_spde.assembly.compatibility import require_point_process
from lgcp_spde.core.points import Integrand
from lgcp_spde.data.catalogue import Catalogue, Past
from lgcp_spde.diagnostics.quantile_residuals import quantile_residuals
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.geometry.triangles import edge_lengths
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.integrals.additive import triggered_by_step
from lgcp_spde.history.integrals.scatter import gauss_panels
from lgcp_spde.history.integrals.weights import weights_under
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.links import intensity
from lgcp_spde.history.sums.total import history_at
from lgcp_spde.observations.binned import bins_of
from lgcp_spde.posterior.draws import Draws, draw
from lgcp_spde.posterior.prediction import point_table
from lgcp_spde.posterior.summary import Posterior

_PER_TILE = 20
_MOST_TILES = 1024
_MOST_PERIODS = 200
_PERIODS = 20  # for the trend
_MOST_COSTLY = 24  # tiles, where shear or a long tail lets most events reach each of them


@dataclass(frozen=True)
class Residuals:
    """A row for each event and for each tile, and the tile that each of the `cells` is in.

    `periods` has the events observed and expected in each of a few, if the window has a period.
    Measurements and the units of a survey are their own tiles, and have no cells.
    """

    events: pd.DataFrame
    tiles: pd.DataFrame
    cells: Cells | None
    owners: Integers | None
    periods: pd.DataFrame | None


class _Periods:
    """Periods that hold about equally many events, whose expected numbers are added bit by bit."""

    def __init__(self, window: Window, catalogue: Catalogue) -> None:
        self._timeless = not window.time
        count = 1 if self._timeless else int(np.clip(len(catalogue) // _PER_TILE, 1, _PERIODS))
        distinct, owners = np.unique(catalogue.times, return_inverse=True)
        cumulative = np.bincount(owners, catalogue.counts).cumsum()
        last = np.unique(np.searchsorted(cumulative, np.arange(1, count) / count * len(catalogue)))
        last = last[last < len(distinct) - 1]
        self.inner = (distinct[last] + distinct[last + 1]) / 2
        self._edges = np.array([window.period[0], *self.inner, window.period[1]])
        self._observed = self._binned(catalogue.times, catalogue.counts)
        self._expected = np.zeros(len(self._observed))

    def _binned(self, times: Floats, weights: Floats | None) -> Floats:
        return np.bincount(np.digitize(times, self.inner), weights, len(self.inner) + 1) + 0.0

    def expect(self, times: Floats, masses: Floats) -> None:
        self._expected += self._binned(times, masses)

    def table(self) -> pd.DataFrame | None:
        spans = {"start": self._edges[:-1], "end": self._edges[1:]}
        counts = {"observed": self._observed, "expected": self._expected}
        return None if self._timeless else pd.DataFrame(spans | counts)


def _tile_count(tiles: int | None, events: int, most: int) -> int:
    if tiles is None:
        return int(np.clip(events // _PER_TILE, 1, most))
    return whole("tiles", tiles, 1, 100_000)


def _tile(centres: Floats, masses: Floats, count: int) -> list[Integers]:
    """Cut across the longer side, again and again, into parts of equal mass."""
    if count == 1 or len(masses) == 1:
        return [np.arange(len(masses))]
    order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
    cumulative = np.cumsum(masses[order])
    half = count // 2
    cut = int(
        np.clip(np.searchsorted(cumulative, cumulative[-1] * half / count), 1, len(order) - 1)
    )
    sides = (order[:cut], half), (order[cut:], count - half)
    return [side[part] for side, n in sides for part in _tile(centres[side], masses[side], n)]


def _near(kernel: Kernel, past: Past, rule: Quadrature) -> Past:
    """The past events that can reach the rule's cells."""
    places = past[0]
    corners = rule.cells.corners.reshape(-1, 2)
    reach = kernel.spread.reach * kernel.scales(past)
    if kernel.frames:  # only the radius stays as it is
        centre = kernel.frames.rotation.centre
        places, corners = (np.hypot(*(part - centre).T)[:, None] for part in (places, corners))
        reach += edge_lengths(rule.cells.corners).max()
    near = np.ones(len(places), bool)
    for own, others in zip(places.T, corners.T, strict=True):
        near &= (own > others.min() - reach) & (own < others.max() + reach)
    return tuple(part[near] for part in past)


def rescale(posterior: Posterior, tiles: int | None, rng: np.random.Generator) -> Residuals:
    spec = posterior.problem.spec
    if not spec.observation.covers_window:
        if tiles is not None:
            raise InputError("Here each row has a residual of its own, so leave out tiles.")
        table = quantile_residuals(posterior, draw(posterior, 1, rng), rng)
        return Residuals(table, table.drop(columns="gap"), None, None, None)
    require_point_process(spec, "Time rescaling")
    bins = bins_of(spec.observation)
    draws = draw(posterior, 1, rng)
    if tiles is not None and (bins or spec.window.sequences is not None):
        raise InputError("Here the tiles are the bins or the sequences, so leave out tiles.")
    if bins:
        return _in_bins(posterior, draws, rng)
    catalogue = draws.groups[0].catalogue
    periods = _Periods(spec.window, catalogue)
    if spec.window.spatial:
        table, cells, owners, clock = _in_tiles(posterior, draws, tiles, periods, rng)
        tile = owners[cells.locate(catalogue.places)]
    else:
        table, tile, clock = _in_time(posterior, draws, tiles, periods)
        cells = posterior.best.integrand.rule.cells
        owners = np.arange(len(cells))
    # The tiles' clocks run one after another, so that no gap is cut short.
    gaps = np.empty(len(clock))
    order = np.argsort(clock, kind="stable")
    gaps[order] = np.diff(clock[order], prepend=0)
    events = point_table(spec.window, catalogue.places, catalogue.times, catalogue.rows)
    events = events.assign(tile=tile, gap=gaps)
    return Residuals(events, _with_residual(table), cells, owners, periods.table())


def _with_residual(table: pd.DataFrame) -> pd.DataFrame:
    """Twice the root of a Poisson count has an sd near 1, and less skew than Pearson's residual."""
    residual = 2 * (np.sqrt(table["observed"] + 3 / 8) - np.sqrt(table["expected"] + 1 / 8))
    return table.assign(residual=residual).rename_axis("tile")


def _in_tiles(
    posterior: Posterior,
    draws: Draws,
    tiles: int | None,
    periods: _Periods,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, Cells, Integers, Floats]:
    """The table of tiles, the cells, each one's tile, and the events expected up to each event."""
    spec = posterior.problem.spec
    rule = posterior.best.integrand.rule
    catalogue = draws.groups[0].catalogue
    values, field = draws.one(0)
    spec = spec.observation.as_seen(spec, values)
    kernel = spec.effect.at(values)
    cells = rule.cells
    most = (
        _MOST_COSTLY if kernel and (kernel.frames or kernel.spread.reach == np.inf) else _MOST_TILES
    )
    count = _tile_count(tiles, len(catalogue), most)
    while len(cells) < 4 * count:
        cells = cells.split(np.ones(len(cells), bool))
    parts = _tile(cells.corners.mean(axis=1), cells.areas, count)
    owners = np.empty(len(cells), int)
    for number, part in enumerate(parts):
        owners[part] = number
    tile_of = owners[cells.locate(catalogue.places)]
    # A spatial pattern with uniform random times is a Poisson process in space and time.
    times = catalogue.times.clip(*spec.window.period)
    times = times if spec.window.time else rng.random(len(times))
    clock = np.zeros(len(times))
    rows = []
    before = 0.0
    for number, part in enumerate(parts):
        members = np.flatnonzero(tile_of == number)
        steps = (
            rule.steps
            if rule.timeless
            else np.union1d(rule.steps, np.append(times[members], periods.inner))
        )
        masses = np.zeros(len(steps) - 1)
        past = catalogue.past
        if kernel:
            past = _near(kernel, past, Quadrature(cells.take(part), steps))
        for some in np.array_split(part, min(len(part) * len(steps) // 200_000 + 1, len(part))):
            local = Quadrature(cells.take(some), steps, rule.timeless)
            integrand = Integrand(spec, local, False)
            weights = integrand.weights
            if kernel and not kernel.additive:
                near = _near(kernel, past, local)
                weights = integrand.collect(weights_under(local, kernel, near)[0])
            rates = np.exp(integrand.log_rate(draws.coefficients[0], field))
            masses += (weights * rates).sum(axis=0).reshape(len(masses), -1).sum(axis=1)
        if kernel and kernel.additive:
            outline = shapely.union_all(shapely.polygons(cells.corners[part]))
            seen = ~spec.window.in_gap((steps[1:] + steps[:-1]) / 2)
            masses += seen * triggered_by_step(kernel, past, outline, steps)
        clock[members] = before + np.interp(times[members], steps, np.append(0, masses.cumsum()))
        periods.expect((steps[1:] + steps[:-1]) / 2, masses)
        centre = np.average(cells.corners[part].mean(axis=1), axis=0, weights=cells.areas[part])
        rows.append((*centre, cells.areas[part].sum(), len(members), masses.sum()))
        before += masses.sum()
    return (
        pd.DataFrame(rows, columns=["x", "y", "area", "observed", "expected"]),
        cells,
        owners,
        clock,
    )


def _in_time(
    posterior: Posterior, draws: Draws, tiles: int | None, periods: _Periods
) -> tuple[pd.DataFrame, Integers, Floats]:
    """The table of tiles, and each event's tile and clock. The tiles are the sequences, or
    without any, equal periods."""
    spec = posterior.problem.spec
    rule = posterior.best.integrand.rule
    catalogue = draws.groups[0].catalogue
    cells = rule.cells
    rule = Quadrature(cells, np.union1d(rule.steps, periods.inner))
    edges = None
    if spec.window.sequences is None:
        count = _tile_count(tiles, len(catalogue), _MOST_PERIODS)
        edges = np.linspace(*spec.window.period, count + 1)
        rule = Quadrature(cells, np.union1d(rule.steps, edges))
    values, field = draws.one(0)
    spec = spec.observation.as_seen(spec, values)
    kernel = spec.effect.at(values)
    cell, times, masses = gauss_panels(rule, kernel, catalogue.past, 1, np.arange(len(cells)))
    for rows in np.array_split(np.arange(len(cell)), len(cell) // 500_000 + 1):
        points = cells.points[cell[rows]], times[rows]
        log_rate = spec.log_background(draws.coefficients[0], field, *points)
        history = history_at(kernel, catalogue.past, *points)[0] if kernel else 0
        masses[rows] *= intensity(spec, log_rate, history) * ~spec.window.in_gap(points[1])
    periods.expect(times, masses)
    own = cells.locate(catalogue.places)
    # Complex numbers sort by their real part first.
    clock = np.append(0, masses.cumsum())[
        np.searchsorted(cell + 1j * times, own + 1j * catalogue.times)
    ]
    if edges is None:
        table = for_user(pd.DataFrame(cells.points, columns=["x", "y"]), spec.window)
    else:
        table = pd.DataFrame({"t": (edges[1:] + edges[:-1]) / 2})
        own = np.digitize(catalogue.times, edges[1:-1])
        cell = np.digitize(times, edges[1:-1])
    table["observed"] = np.bincount(own, minlength=len(table))
    return table.assign(expected=np.bincount(cell, masses, len(table))), own, clock


def _in_bins(posterior: Posterior, draws: Draws, rng: np.random.Generator) -> Residuals:
    """A count's place in its Poisson distribution, with ties broken at random, stands for a gap."""
    from scipy.stats import poisson

    spec = posterior.problem.spec
    catalogue = posterior.problem.catalogue
    integrand = posterior.best.integrand
    rule = integrand.rule
    counts = catalogue.counts
    assert counts is not None
    pixel = np.unique(catalogue.places, axis=0, return_inverse=True)[1].ravel()
    rates = np.exp(integrand.log_rate(draws.coefficients[0], draws.field[:, 0]))
    expected = (integrand.weights * rates)[pixel, rule.step_of(catalogue.times)]
    tails = poisson.sf(counts, expected) + rng.random(len(counts)) * poisson.pmf(counts, expected)
    bins = point_table(spec.window, catalogue.places, catalogue.times, catalogue.rows)
    table = for_user(pd.DataFrame(rule.cells.points, columns=["x", "y"]), spec.window)
    if not spec.window.spatial and spec.window.sequences is None:
        pixel = np.arange(len(counts))
        table = pd.DataFrame({"t": catalogue.times})
    bins = bins.assign(tile=pixel, observed=counts, expected=expected, gap=-np.log(tails + 1e-300))
    table["observed"], table["expected"] = (np.bincount(pixel, v) for v in (counts, expected))
    cells = rule.cells
    if (given := bins_of(spec.observation)) and given.pixel:
        square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * given.pixel / 2
        cells = Cells(cells.corners + square, cells.holders)
    periods = _Periods(spec.window, catalogue)
    periods.expect(catalogue.times, expected)
    return Residuals(bins, _with_residual(table), cells, np.arange(len(cells)), periods.table())


def uniformity(residuals: Residuals) -> pd.DataFrame:
    from scipy.stats import kstest

    result = kstest(residuals.events["gap"], "expon")
    sizes = {"events": len(residuals.events), "tiles": len(residuals.tiles)}
    return pd.DataFrame([{"p_value": result.pvalue, "statistic": result.statistic} | sizes])
