"""Time rescaling within tiles of the window: each gap between events is measured by the events
that the fit expects in it. Under a right model those gaps are unit exponential."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import log_ndtr

from lgcp_spde._util.arrays import Floats, Integers, Numbers
from lgcp_spde._util.validation import whole_number
from lgcp_spde.core.draws import Draws, Fitted, Tables
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.points import Integrand
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.geometry.rules.panels import gauss_panels
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.predictive.ranks import count_residuals
from lgcp_spde.predictive.terms import point_table

_PER_TILE = 20
_MOST_TILES = 1024
_MOST_PERIODS = 200
_PERIODS = 20  # for the trend
_MOST_COSTLY = 24  # tiles, where shear or a long tail lets most events reach each of them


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
    return whole_number("tiles", tiles, 1, 100_000)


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


@dataclass(frozen=True)
class _Stretches:
    """The tiles' clocks, laid end to end so that no gap is cut short, in short stretches of time.

    Each stretch has a `tile`, the `group` of cells that it is in, and a time. Under the first draw
    it expects events in proportion to the background, `scaled`, and any that a history has `added`.
    `before` counts the stretches that come before each event.
    """

    tile: Integers
    group: Integers
    times: Floats
    scaled: Floats
    added: Floats
    before: Integers


@dataclass(frozen=True)
class _Tiling:
    """A row of the `table` for each tile, the tile of each event, and the group of each cell."""

    table: pd.DataFrame
    of_events: Integers
    cells: Cells
    groups: Integers


class RescaledEvents:
    """Single events, under each of some `draws` that share their hyperparameters.

    The history makes the integrals costly, so they are found under the first draw alone. Another
    draw multiplies each stretch by the ratio of its background to the first one's, in that group of
    cells and at about that time.
    """

    def __init__(self, fitted: Fitted, tiles: int | None) -> None:
        draws = fitted.draws
        part = fitted.part.observation.as_seen(fitted.part, draws.one(0)[0])
        rule = fitted.integrand.rule
        self._window = part.window
        self._draws = draws
        self._catalogue = draws.groups[0].catalogue
        lay = _in_space if part.window.spatial else _in_time
        self._tiling, self._stretches = lay(part, rule, draws, tiles)
        self.cells = self._tiling.cells
        self.owners = self._tiling.groups
        coarse = Quadrature(self.cells, rule.steps, rule.timeless)
        self._integrand = Integrand(part, coarse)
        self._instants = np.digitize(self._stretches.times, coarse.bins[1:-1])
        points = self.cells.each
        areas = np.repeat(self.cells.areas, points) if part.window.spatial else 1.0
        groups = np.repeat(self.owners, points)
        entries = areas * np.ones(len(groups)), (groups, np.arange(len(groups)))
        self._by_group = sparse.csr_matrix(entries)
        self._first = self._background(0)
        self.variance = _subgrid_variance(fitted.part, draws, int(self.owners.max()) + 1)

    def _background(self, number: int) -> Floats:
        """As (group, instant). It is kept above 0, so that a part with no exposure has a ratio."""
        draw = self._draws.coefficients[number], self._draws.field[:, number]
        sums = self._by_group @ np.exp(self._integrand.log_rate(*draw)) + 1e-300
        return np.broadcast_to(sums, (len(sums), len(self._integrand.times)))

    def _masses(self, number: int) -> Floats:
        stretches = self._stretches
        ratios = self._background(number) / self._first
        return stretches.scaled * ratios[stretches.group, self._instants] + stretches.added

    def gaps(self, number: int, rng: np.random.Generator) -> Floats:
        masses = self._masses(number)
        before = self._stretches.before
        clock = np.append(0, masses.cumsum())[before]
        if not self._window.time:  # with uniform times, a pattern is a process in space and time
            clock += masses[before] * rng.random(len(before))
        order = np.argsort(clock, kind="stable")
        gaps = np.empty(len(clock))
        gaps[order] = np.diff(clock[order], prepend=0)
        return gaps

    def tables(self, number: int, rng: np.random.Generator) -> Tables:
        catalogue = self._catalogue
        tiling = self._tiling
        events = point_table(self._window, catalogue.places, catalogue.times, catalogue.rows)
        events = events.assign(tile=tiling.of_events, gap=self.gaps(number, rng))
        masses = self._masses(number)
        observed = np.bincount(tiling.of_events, minlength=len(tiling.table))
        expected = np.bincount(self._stretches.tile, masses, len(tiling.table))
        periods = _Periods(self._window, catalogue)
        periods.expect(self._stretches.times, masses)
        return Tables(events, _with_counts(tiling.table, observed, expected, rng), periods.table())


def _subgrid_variance(part: Part, draws: Draws, tiles: int) -> float:
    """The relative variance of the rate over a tile and a gap, from the field below its mesh and
    knots. The model has that variation, and no draw can show it.

    It is the excess of pairs within a kernel as large as the tile and as long as the mean gap. Two
    points of a square differ along each axis with a variance of a sixth of its area, and two times
    in a gap differ by a third of it on average.
    """
    catalogue = draws.groups[0].catalogue
    if not (part.field.has_subgrid and len(catalogue)):
        return 0.0
    values, field = draws.one(0)
    background = partial(part.log_background, draws.coefficients[0], field)
    subgrid = part.field.subgrid(values, catalogue, background, 0.0)
    gap = tiles * part.window.duration / len(catalogue)
    share = max(float(subgrid.share(3 / gap, np.sqrt(part.window.area / tiles / 6), 0.0)), 0.0)
    return share / (1 - share)


def _with_counts(
    table: pd.DataFrame, observed: Numbers, expected: Numbers, rng: np.random.Generator
) -> pd.DataFrame:
    residual = count_residuals(observed, expected, rng)
    return table.assign(observed=observed, expected=expected, residual=residual).rename_axis("tile")


def _in_space(
    part: Part, rule: Quadrature, draws: Draws, tiles: int | None
) -> tuple[_Tiling, _Stretches]:
    """The tiles have equal areas, and each is a group."""
    catalogue = draws.groups[0].catalogue
    cells = rule.cells
    costly = draws.groups[0].influence.far_reaching
    count = _tile_count(tiles, len(catalogue), _MOST_COSTLY if costly else _MOST_TILES)
    while len(cells) < 4 * count:
        cells = cells.split(np.ones(len(cells), bool))
    parts = _tile(cells.corners.mean(axis=1), cells.areas, count)
    owners = np.empty(len(cells), int)
    for number, piece in enumerate(parts):
        owners[piece] = number
    tile_of = owners[cells.locate(catalogue.places)]
    times = catalogue.times.clip(*part.window.period)
    cuts = _Periods(part.window, catalogue).inner
    before = np.zeros(len(times), int)
    rows = []
    columns = []
    laid = 0
    for number, piece in enumerate(parts):
        members = np.flatnonzero(tile_of == number)
        steps = rule.steps
        before[members] = laid
        if not rule.timeless:
            steps = np.union1d(steps, np.append(times[members], cuts))
            before[members] += np.searchsorted(steps, times[members])
        middles = (steps[1:] + steps[:-1]) / 2
        masses = _masses_in(part, Quadrature(cells.take(piece), steps, rule.timeless), draws)
        columns.append((np.full(len(middles), number), middles, *masses))
        laid += len(middles)
        centre = np.average(cells.corners[piece].mean(axis=1), axis=0, weights=cells.areas[piece])
        rows.append((*centre, cells.areas[piece].sum()))
    tile, middles, scaled, added = map(np.concatenate, zip(*columns, strict=True))
    tiling = _Tiling(pd.DataFrame(rows, columns=["x", "y", "area"]), tile_of, cells, owners)
    return tiling, _Stretches(tile, tile, middles, scaled, added, before)


def _masses_in(part: Part, tile: Quadrature, draws: Draws) -> tuple[Floats, Floats]:
    """What the first draw expects in each of a tile's steps: `scaled`, and `added`."""
    values, field = draws.one(0)
    influence = part.effect.influence(values, draws.groups[0].catalogue.past).near(tile)
    steps = tile.steps
    scaled = np.zeros(len(steps) - 1)
    count = len(tile.cells)
    for some in np.array_split(np.arange(count), min(count * len(steps) // 200_000 + 1, count)):
        local = Quadrature(tile.cells.take(some), steps, tile.timeless)
        integrand = Integrand(part, local, False)
        weights = influence.near(local).weights(integrand)
        rates = np.exp(integrand.log_rate(draws.coefficients[0], field))
        scaled += (weights * rates).sum(axis=0).reshape(len(scaled), -1).sum(axis=1)
    seen = ~part.window.in_gap((steps[1:] + steps[:-1]) / 2)
    return scaled, seen * influence.added_in_steps(tile)


def _in_time(
    part: Part, rule: Quadrature, draws: Draws, tiles: int | None
) -> tuple[_Tiling, _Stretches]:
    """The tiles are the sequences, or without any, equal periods. Each sequence is a group."""
    catalogue = draws.groups[0].catalogue
    cells = rule.cells
    steps = np.union1d(rule.steps, _Periods(part.window, catalogue).inner)
    edges = None
    if part.window.sequences is None:
        count = _tile_count(tiles, len(catalogue), _MOST_PERIODS)
        edges = np.linspace(*part.window.period, count + 1)
        steps = np.union1d(steps, edges)
    values, field = draws.one(0)
    influence = part.effect.influence(values, catalogue.past)
    sequences = np.arange(len(cells))
    stepped = Quadrature(cells, steps)
    cell, times, weights = gauss_panels(stepped, *influence.panel_ends(stepped), sequences)
    weights = weights * ~part.window.in_gap(times)
    scaled, added = np.zeros((2, len(cell)))
    for rows in np.array_split(np.arange(len(cell)), len(cell) // 500_000 + 1):
        points = cells.points[cell[rows]], times[rows]
        log_rate = part.log_background(draws.coefficients[0], field, *points)
        history = influence.term(*points)
        added[rows] = weights[rows] * part.intensity(np.full(len(rows), -np.inf), history)
        scaled[rows] = weights[rows] * part.intensity(log_rate, history) - added[rows]
    of_events = cells.locate(catalogue.places)
    # Complex numbers sort by their real part first.
    before = np.searchsorted(cell + 1j * times, of_events + 1j * catalogue.times)
    tile = cell
    if edges is None:
        table = for_user(pd.DataFrame(cells.points, columns=["x", "y"]), part.window)
    else:
        table = pd.DataFrame({"t": (edges[1:] + edges[:-1]) / 2})
        of_events = np.digitize(catalogue.times, edges[1:-1])
        tile = np.digitize(times, edges[1:-1])
    tiling = _Tiling(table, of_events, cells, sequences)
    return tiling, _Stretches(tile, cell, times, scaled, added, before)


class RescaledBins:
    """Counts in bins. A count's place in its Poisson distribution, with ties broken at random,
    stands for a gap. The tiles are the pixels or the sequences, or in one series the bins."""

    variance = 0.0

    def __init__(self, fitted: Fitted, pixel_side: Numbers) -> None:
        self._window = window = fitted.part.window
        self._catalogue = catalogue = fitted.catalogue
        self._integrand = fitted.integrand
        self._draws = fitted.draws
        assert catalogue.counts is not None
        self._counts = catalogue.counts
        rule = self._integrand.rule
        self._tiles = np.unique(catalogue.places, axis=0, return_inverse=True)[1].ravel()
        self._on_rule = self._tiles, rule.step_of(catalogue.times)
        self._table = for_user(pd.DataFrame(rule.cells.points, columns=["x", "y"]), window)
        if not window.spatial and window.sequences is None:
            self._tiles = np.arange(len(self._counts))
            self._table = pd.DataFrame({"t": catalogue.times})
        self.cells = rule.cells
        if pixel_side:
            square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * pixel_side / 2
            self.cells = Cells(rule.cells.corners + square, rule.cells.holders)
        self.owners = np.arange(len(self.cells))

    def _expected(self, number: int) -> Floats:
        draw = self._draws.coefficients[number], self._draws.field[:, number]
        return (self._integrand.weights * np.exp(self._integrand.log_rate(*draw)))[self._on_rule]

    def gaps(self, number: int, rng: np.random.Generator) -> Floats:
        return -log_ndtr(-count_residuals(self._counts, self._expected(number), rng))

    def tables(self, number: int, rng: np.random.Generator) -> Tables:
        catalogue = self._catalogue
        expected = self._expected(number)
        bins = point_table(self._window, catalogue.places, catalogue.times, catalogue.rows)
        bins = bins.assign(
            tile=self._tiles, observed=self._counts, expected=expected, gap=self.gaps(number, rng)
        )
        totals = np.bincount(self._tiles, self._counts), np.bincount(self._tiles, expected)
        periods = _Periods(self._window, catalogue)
        periods.expect(catalogue.times, expected)
        return Tables(bins, _with_counts(self._table, *totals, rng), periods.table())
