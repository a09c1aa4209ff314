"""The quadrature weights under a log-linear history that has no closed form in time.

exp(D) - 1 is summed on fine points that follow the kernel around each event. In space they are
quasi-random, and each stands for the inverse of their joint density. In time only they are Gauss
points, on panels that begin at each activation and grow geometrically.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde.data.catalogue import Past
from lgcp_spde.geometry.rules.panels import by_sequence, gauss_panels
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.triangles import barycentric
from lgcp_spde.history.integrals.in_time import LARGEST_D
from lgcp_spde.history.integrals.on_lattice import keep_positive
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import history_at, kernel_sums
from lgcp_spde.history.sums.tree import TreeLayout, layout_for

_PER_EVENT = 32
_PER_BOX = 16
_MOST_POINTS = 5e5
_MOST_PAIRS = 3e8
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Scatter:
    """Fine points that were laid for `kernel`. `shares` sums values there to the rule's points."""

    kernel: Kernel
    places: Floats
    times: Floats
    shares: sparse.csc_matrix
    events: int
    layout: TreeLayout | None = None

    @property
    def key(self) -> tuple[Any, ...]:
        return (self.times[:: len(self.times) // 100 + 1].round(6),)

    @property
    def at_budget(self) -> bool:
        """Whether more points would cost too much."""
        return self.kernel.spatial and len(self.times) > _most_points(self.kernel, self.events) / 2

    def suits(self, kernel: Kernel) -> bool:
        """The limits are wide, since each new set of points moves the likelihood a little."""
        own = self.kernel
        if not kernel.spatial:
            return 1 / 30 < kernel.decay.steepness / own.decay.steepness < 2.5
        a, b = _scales(kernel)
        c, d = _scales(own)
        return bool(0.25 < a / c < 2.2 and (b / d > 0.5).all() and (b / d < 1.5).all())


def _scales(kernel: Kernel) -> tuple[float, Floats]:
    """The time and distances over which the kernel falls from its peak."""
    return 1 / kernel.decay.steepness, kernel.spread.core


def choose_scatter(
    rule: Quadrature, kernel: Kernel, past: Past, fineness: int, old: Scatter | None
) -> Scatter:
    """`old`, unless the kernel has outgrown it."""
    if old and old.suits(kernel):
        return old
    if not len(past[1]):
        return Scatter(kernel, past[0], past[1], sparse.csc_matrix((rule.size, 0)), 0)
    lay = _in_space if kernel.spatial else _in_time
    places, times, volumes, cell, in_cell = lay(rule, kernel, past, fineness)
    step = rule.step_of(times)
    each = rule.cells.each
    lean = np.sqrt(3) * ((times - rule.steps[step]) / np.diff(rule.steps)[step] - 0.5)
    values = (volumes[:, None] * in_cell)[..., None] * (0.5 + lean[:, None, None] * [-1, 1])
    rows = (each * cell[:, None] + np.arange(each)) * len(rule.times) + 2 * step[:, None]
    arrays = values.ravel(), (rows[..., None] + [0, 1]).ravel(), 2 * each * np.arange(len(step) + 1)
    shares = sparse.csc_matrix(arrays, (rule.size, len(step)))
    layout = layout_for(kernel, past, fineness, None)
    return Scatter(kernel, places, times, shares, len(past[1]), layout)


def _most_points(kernel: Kernel, events: int) -> float:
    """At a fineness of 1. Under a power-law spread, every point meets every earlier event."""
    if kernel.spread.power != 0 or not kernel.compiled:
        return max(min(_MOST_PAIRS / (events + 1), _MOST_POINTS), 8 * events)
    return max(_MOST_POINTS, _PER_EVENT * events)


def _numbered(counts: Integers) -> tuple[Integers, Integers]:
    """For `counts` members of each owner: every member's owner, and its rank there."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def _in_space(rule: Quadrature, kernel: Kernel, past: Past, fineness: int) -> tuple[Floats, ...]:
    """The points follow a broader kernel, so that they serve for its neighbours too."""
    broad = replace(
        kernel,
        decay=kernel.decay.broadened(),
        spread=kernel.spread.broadened(),
        gamma=1.0,
        centre=0.0,
        saturation=None,
        jumps=(),
    )
    young, old = broad.ages(past[1], *rule.steps[[0, -1]])
    masses = broad.spread.area * broad.decay.integral(young, old)
    some = np.flatnonzero(masses > 1e-7 * masses.max(initial=0))
    shares = np.ones(len(some)) if kernel.jumps else kernel.weights(past)[some]
    shares = masses[some] * (shares + shares.sum() / max(len(some), 1))
    inhibits = kernel.jump < 0 or bool(kernel.jumps)
    boxes = rule.size / 6 * inhibits  # inhibition must not empty a box by chance
    total = max(_PER_EVENT * len(some), min(_PER_BOX * boxes, 8 * _PER_EVENT * len(some)))
    most = _most_points(kernel, len(past[1]))
    total = min(total * fineness**2, most * fineness)
    counts = np.ceil(total * shares / shares.sum()).astype(int)
    owner, rank = _numbered(counts)
    steps = np.column_stack([rank / counts[owner], rank * _GOLDEN, rank * np.sqrt(2)])
    shifts = np.random.default_rng(fineness).random((len(masses), 3))[some]
    quantiles = (shifts[owner] + steps) % 1
    quantiles[:, :2] = np.abs(2 * quantiles[:, :2] - 1)  # folded, the integrand is periodic
    parent = some[owner]
    moves, ages = broad.place(quantiles, young[parent], old[parent])
    places = past[0][parent] + moves
    times = past[1][parent] + kernel.recovery + ages
    cell = rule.cells.locate(places)
    with np.errstate(divide="ignore", invalid="ignore"):  # a long tail throws some very far
        coordinates = barycentric(rule.cells.corners[cell], places)
    inside = (cell >= 0) & (coordinates.min(axis=1) >= 0)
    places = places[inside]
    times = times[inside]
    cell = cell[inside]
    sampled = past[0][some], past[1][some], np.log(counts / masses[some])
    density = kernel_sums(broad, sampled, places, times)[:, 0]
    volumes = np.divide(1, density, np.zeros(len(times)), where=density > 0)
    return places, times, volumes, cell, 2 * coordinates[inside] - 1 / 3


def _in_time(
    rule: Quadrature, kernel: Kernel, past: Past, fineness: int
) -> tuple[Floats, Floats, Floats, Integers, Floats]:
    cell = rule.cells.locate(past[0])
    ends = panel_ends(rule, kernel, past, fineness)
    cell, times, volumes = gauss_panels(rule, *ends, np.unique(cell[cell >= 0]))
    return rule.cells.points[cell], times, volumes, cell, np.ones((len(cell), 1))


def panel_ends(
    rule: Quadrature, kernel: Kernel, past: Past, fineness: int
) -> tuple[Integers, Floats]:
    """The sequences and times at which `gauss_panels` should end: at each event, and at lags that
    grow geometrically from its activation until the next."""
    assert rule.cells.spans is not None
    spans = rule.cells.spans.clip(*rule.steps[[0, -1]])
    cell, times = by_sequence(rule, *past[:2])
    acts = times + kernel.recovery
    follows = np.where(np.diff(cell, append=-1) == 0, np.roll(acts, -1), np.inf)
    waits = (np.minimum(follows, spans[cell, 1]) - acts).clip(0)
    first = 0.4 * _scales(kernel)[0]
    growth = np.log(2) / fineness
    waits = np.minimum(waits, 30 * kernel.decay.reach)
    owner, rank = _numbered(1 + (np.log1p(waits / first) / growth).astype(int))
    lags = first * np.expm1(growth * rank)
    return np.append(cell, cell[owner]), np.append(times, acts[owner] + lags)


def scattered_weights(rule: Quadrature, kernel: Kernel, past: Past, scatter: Scatter) -> Floats:
    """The weights, then their derivatives: shape (row, place, time)."""
    values, derivatives = history_at(kernel, past, scatter.places, scatter.times, scatter.layout)
    excess = np.expm1(np.minimum(values, LARGEST_D))
    summed = scatter.shares @ np.column_stack([excess, derivatives * (1 + excess[:, None])])
    summed[:, 0] += rule.weights().ravel()
    out = np.array(summed.T, order="C")
    _limit(out.reshape(len(out), len(rule.cells), rule.cells.each, -1, 2))
    return out.reshape(len(out), -1, len(rule.times))


@compiled(nogil=True)
def _limit(weights: Floats) -> None:
    rows, cells, each, steps, _ = weights.shape
    box = np.empty((rows + 2, 2 * each))
    for cell, step in np.ndindex(cells, steps):
        for row, q in np.ndindex(rows, 2 * each):
            box[row, q] = weights[row, cell, q // 2, step, q % 2]
        keep_positive(box)
        for row, q in np.ndindex(rows, 2 * each):
            weights[row, cell, q // 2, step, q % 2] = box[row, q]
