"""Time rescaling within tiles of the window, under one draw from the posterior.

If the model is right, a draw and the data have the joint law of the truth and the data. So the
rescaled gaps are exponential and the test keeps its level, which it would not at the estimates.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lgcp_spde.arrays import Floats, Integers
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.geometry.triangles import edge_lengths, locate
from lgcp_spde.inference.problem import Integrand
from lgcp_spde.results.draws import draw
from lgcp_spde.results.posterior import Posterior
from lgcp_spde.terms.kernel import Kernel
from lgcp_spde.terms.neighbours import REACH
from lgcp_spde.terms.weights import Past, weights_under
from lgcp_spde.validation import whole

_PER_TILE, _MOST_TILES, _MOST_SHEARED = 20, 1024, 24


@dataclass(frozen=True)
class Residuals:
    """A row for each event and for each tile, and the tile that each of the `cells` is in."""

    events: pd.DataFrame
    tiles: pd.DataFrame
    cells: Cells
    owners: Integers


def _tile(centres: Floats, masses: Floats, count: int) -> list[Integers]:
    """Cut across the longer side, again and again, into parts of equal mass."""
    if count == 1 or len(masses) == 1:
        return [np.arange(len(masses))]
    order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
    cumulative, half = np.cumsum(masses[order]), count // 2
    cut = int(
        np.clip(np.searchsorted(cumulative, cumulative[-1] * half / count), 1, len(order) - 1)
    )
    sides = (order[:cut], half), (order[cut:], count - half)
    return [side[part] for side, n in sides for part in _tile(centres[side], masses[side], n)]


def _near(kernel: Kernel, past: Past, rule: Quadrature) -> Past:
    """The past events that can reach the rule's cells."""
    places, corners = past[0], rule.cells.corners.reshape(-1, 2)
    reach = REACH * kernel.widths.max()
    if kernel.frames:  # only the radius stays as it is
        centre = kernel.frames.rotation.centre
        places, corners = (np.hypot(*(part - centre).T)[:, None] for part in (places, corners))
        reach += edge_lengths(rule.cells.corners).max()
    near = (
        np.abs(places - places.clip(corners.min(axis=0), corners.max(axis=0))).max(axis=1) < reach
    )
    return past[0][near], past[1][near]


def rescale(posterior: Posterior, tiles: int | None, rng: np.random.Generator) -> Residuals:
    problem, rule = posterior.problem, posterior.best.integrand.rule
    spec, cells, draws = problem.spec, rule.cells, draw(posterior, 1, rng)
    catalogue, most = draws.groups[0].catalogue, _MOST_SHEARED if spec.frames else _MOST_TILES
    usual = int(np.clip(len(catalogue) // _PER_TILE, 1, most))
    count = usual if tiles is None else whole("tiles", tiles, 1, 100_000)
    while len(cells) < 4 * count:
        cells = cells.split(np.ones(len(cells), bool))
    values, field = draws.one(0)
    kernel = spec.kernel(values)
    parts, owners = _tile(cells.corners.mean(axis=1), cells.areas, count), np.empty(len(cells), int)
    for number, part in enumerate(parts):
        owners[part] = number
    tile_of = owners[locate(cells.corners, catalogue.places)]
    # A spatial pattern with uniform random times is a Poisson process in space and time.
    times = catalogue.times.clip(*spec.window.period)
    times = times if spec.window.time else rng.random(len(times))
    clock, rows = np.zeros(len(times)), []
    for number, part in enumerate(parts):
        members = np.flatnonzero(tile_of == number)
        steps = rule.steps if rule.timeless else np.union1d(rule.steps, times[members])
        masses = np.zeros(len(steps) - 1)
        for some in np.array_split(part, min(len(part) * len(steps) // 200_000 + 1, len(part))):
            local = Quadrature(
                Cells(cells.corners[some], cells.holders[some]), steps, rule.timeless
            )
            integrand = Integrand(spec, local, False)
            weights = integrand.weights
            if kernel:
                near = _near(kernel, catalogue.past, local)
                weights = integrand.collect(weights_under(local, kernel, near)[0])
            rates = np.exp(integrand.log_rate(draws.coefficients[0], field))
            masses += (weights * rates).sum(axis=0).reshape(len(masses), -1).sum(axis=1)
        clock[members] = np.interp(times[members], steps, np.append(0, masses.cumsum()))
        centre = np.average(cells.corners[part].mean(axis=1), axis=0, weights=cells.areas[part])
        rows.append((*centre, cells.areas[part].sum(), len(members), masses.sum()))
    table = pd.DataFrame(rows, columns=["x", "y", "area", "observed", "expected"])
    # Twice the root of a Poisson count has an sd near 1, and less skew than Pearson's residual.
    table["residual"] = 2 * (
        np.sqrt(table["observed"] + 3 / 8) - np.sqrt(table["expected"] + 1 / 8)
    )
    # The tiles' clocks run one after another, so that no gap is cut short.
    clock += np.append(0, table["expected"].cumsum())[tile_of]
    gaps, order = np.empty(len(clock)), np.argsort(clock, kind="stable")
    gaps[order] = np.diff(clock[order], prepend=0)
    events = pd.DataFrame(catalogue.places, catalogue.rows, ["x", "y"])
    events = events.assign(t=catalogue.times) if spec.window.time else events
    events = events.assign(tile=tile_of, gap=gaps)
    return Residuals(events, table.rename_axis("tile"), cells, owners)


def uniformity(residuals: Residuals) -> pd.DataFrame:
    from scipy.stats import kstest

    result = kstest(residuals.events["gap"], "expon")
    sizes = {"events": len(residuals.events), "tiles": len(residuals.tiles)}
    return pd.DataFrame([{"p_value": result.pvalue, "statistic": result.statistic} | sizes])
