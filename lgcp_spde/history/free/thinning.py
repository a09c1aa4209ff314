"""Simulation under a kernel of either sign.

The candidates come from the background at some multiple of its rate, and each has a level that is
uniform up to that multiple. In time order, one is kept if its level is under ψ(D). The multiple
is raised until ψ(D) hardly ever passes it.
"""

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.errors import ExplosionError
from lgcp_spde.history.free.basis import Basis, Squares, between
from lgcp_spde.simulation.background import Background

_LOST = 1e-3  # the share of the events that may be expected above the multiple
_GROWTH = 3.0
_RUNAWAY = 10.0  # a log ψ, for which no multiple would be affordable


def thinned(
    events: Floats, past: Floats, basis: Basis, heights: Floats, background: Background, budget: int
) -> Floats:
    """The `events` are the candidates up to the level 1. Those of the `past` act too."""
    rng = background.rng
    response = basis.response
    past = past[past[:, 2] > background.period[0] - basis.span]
    rows = np.vstack([past, events])
    levels = np.append(np.zeros(len(past)), 1 - rng.random(len(events)))
    table = np.pad(heights.reshape(basis.shape), (0, 1))
    top, wanted = 1.0, 1 + float(response.excess(table.max()))
    while True:
        if wanted > top:
            more = background.draw(np.inf, budget, wanted - top)
            rows = np.vstack([rows, more])
            levels = np.append(levels, rng.uniform(top, wanted, len(more)))
            top = wanted
        if not len(rows):
            return events
        order = np.argsort(rows[:, 2], kind="stable")
        rows, levels = rows[order], levels[order]
        squares = Squares.over(rows[:, :2], basis.reach)
        grid = squares.number(rows[:, :2]), squares.columns, squares.rows
        new = levels > 0
        with np.errstate(divide="ignore"):
            needed = response.total_for(np.log(levels))
        most = float(response.total_for(_RUNAWAY))
        kept, totals = _sweep(rows, needed, most, *grid, basis.distances, basis.lags, table)
        if totals[new].max(initial=0) > most or kept[new].sum() > budget:
            raise ExplosionError(
                "Excitation ran away: under this kernel, a cluster of events goes on growing."
            )
        lost = ((1 + response.excess(totals[new])) / top - 1).clip(0).sum()
        if lost <= _LOST * (kept[new].sum() + 10):
            return np.asarray(rows[kept & new])
        wanted = _GROWTH * top


@compiled(nogil=True)
def _sweep(
    points: Floats,
    needed: Floats,
    most: float,
    squares: Integers,
    columns: int,
    rows: int,
    distances: Floats,
    lags: Floats,
    table: Floats,
) -> tuple[Booleans, Floats]:
    """Those kept, which have the D that they need, and D at each, until one has over the `most`.
    Each square has a list of those kept, from the latest back."""
    latest = np.full(columns * rows, -1)
    before = np.full(len(points), -1)
    kept = np.zeros(len(points), np.bool_)
    terms = np.zeros(len(points))
    for p in range(len(points)):
        column, row = squares[p] // rows, squares[p] % rows
        for a in range(max(column - 1, 0), min(column + 2, columns)):
            for b in range(max(row - 1, 0), min(row + 2, rows)):
                i = latest[a * rows + b]
                while i >= 0 and points[p, 2] - points[i, 2] < lags[-1]:
                    lag = points[p, 2] - points[i, 2]
                    r = np.hypot(points[p, 0] - points[i, 0], points[p, 1] - points[i, 1])
                    if r < distances[-1] and lag > 0:
                        j, outer = between(distances, r)
                        k, later = between(lags, lag)
                        inner = table[j, k] + later * (table[j, k + 1] - table[j, k])
                        beyond = table[j + 1, k] + later * (table[j + 1, k + 1] - table[j + 1, k])
                        terms[p] += inner + outer * (beyond - inner)
                    i = before[i]
        if needed[p] > -np.inf and terms[p] > most:
            break
        if needed[p] <= terms[p]:
            kept[p] = True
            before[p] = latest[squares[p]]
            latest[squares[p]] = p
    return kept, terms
