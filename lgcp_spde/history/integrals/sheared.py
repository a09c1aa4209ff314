"""The history's weights in a shearing disc.

In each frame the kernel is round, so exp(D) - 1 is integrated on fine points laid out as the disc
stood then. Rotation keeps areas, so each point's result goes to the cell that holds it today.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.lanes import LANES
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.triangles import barycentric, locate
from lgcp_spde.history.integrals.on_lattice import integrate_patches, keep_positive
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.neighbours import index_sources, pair_keys, split_keys
from lgcp_spde.history.sums.total import kernel_sums

_DEPTH = 11.0  # points are laid where some kernel is above exp(-_DEPTH) of its peak
_BUDGET = 1_000_000  # points, past which they are spread up to twice as far apart
_OWN = 12  # a cell with room for fewer points than this uses its own Gauss points


class _Sheet(NamedTuple):
    """One frame's points as they stood then, and their shares of area by point of the rule."""

    frame: int
    start: float
    end: float
    points: Floats
    shares: sparse.csc_matrix


@dataclass(frozen=True, eq=False)
class ShearedLattice:
    """Points `spacing` apart, wherever `kernel` reaches. They are laid on first use."""

    kernel: Kernel
    spacing: float
    sheets: list[_Sheet] = field(default_factory=list)

    @property
    def key(self) -> tuple[Any, ...]:
        return (f"{self.spacing:.8g} {self.kernel.spread.sigma:.8g} {self.kernel.decay.rate:.8g}",)

    @property
    def at_budget(self) -> bool:
        return False

    def suits(self, kernel: Kernel, spacing: float) -> bool:
        reaches = (
            kernel.spread.sigma < 1.15 * self.kernel.spread.sigma
            and kernel.decay.rate > 0.75 * self.kernel.decay.rate
        )
        return reaches and 0.8 < spacing / self.spacing < 1.6


def choose_sheared(
    kernel: Kernel, past: tuple[Floats, Floats], fineness: int, old: ShearedLattice | None
) -> ShearedLattice:
    height = np.log1p(abs(kernel.jump))
    if kernel.jump > 0 and len(past[1]):
        sums = kernel_sums(kernel, past, past[0], past[1] + kernel.recovery)[:, 0]
        height = kernel.jump * (1 + sums.max())
    spacing = float(kernel.spread.sigma / np.sqrt(np.clip(height, 1, 9)) / fineness)
    return old if old and old.suits(kernel, spacing) else ShearedLattice(kernel, spacing)


def _acting(kernel: Kernel, times: Floats, start: float, end: float, depth: float) -> slice:
    return slice(
        *np.searchsorted(times + kernel.recovery, [start - depth / kernel.decay.rate, end])
    )


def _lay(lattice: ShearedLattice, rule: Quadrature, places: Floats, times: Floats) -> None:
    kernel = lattice.kernel
    cells = rule.cells
    frames = lattice.kernel.frames
    assert frames is not None
    spans = list(frames.between(rule.steps[0], rule.steps[-1]))
    acting = [_acting(kernel, times, start, end, _DEPTH) for _, start, end in spans]
    covered = (
        np.pi * _DEPTH * kernel.spread.sigma**2 * sum(part.stop - part.start for part in acting)
    )
    count = min(covered, cells.areas.sum() * len(spans)) / kernel.spread.sigma**2
    spacing = lattice.spacing * np.sqrt(np.clip(count / (_BUDGET + 200 * len(times)), 1, 4))
    small = cells.areas < _OWN * spacing**2
    own = Cells(cells.corners[small], np.flatnonzero(small))
    own = own.split(own.areas > 3 * spacing**2)
    nodes = []
    for (frame, start, _), part in zip(spans, acting, strict=True):
        ages = kernel.decay.rate * np.maximum(start - kernel.recovery - times[part], 0)
        reaches = kernel.spread.sigma * np.sqrt(2 * np.maximum(_DEPTH - ages, 0)) / spacing
        # Each frame's grid has its own offset, so that their errors cancel.
        origin = cells.corners[0, 0] + spacing * (frame * np.array([0.7548777, 0.5698403]) % 1)
        centres = (frames.then(places[part], frame) - origin) / spacing
        found = _nodes_near(centres, reaches) if not small.all() else np.zeros((0, 2))
        nodes.append(frames.today(origin + spacing * found, frame))
    cuts = np.cumsum([len(part) for part in nodes])[:-1]
    located = np.split(locate(cells.corners, np.concatenate(nodes)), cuts)
    for span, grid, holders in zip(spans, nodes, located, strict=True):
        grid, holders = (a[(holders >= 0) & ~small[holders]] for a in (grid, holders))
        areas = np.append(np.full(len(grid), spacing**2), np.repeat(own.areas / 3, 3))
        grid = np.vstack([grid, own.points])
        holders = np.append(holders, own.holders.repeat(3))
        weights = barycentric(cells.corners[holders], grid)
        points = frames.then(grid, span[0])
        # Strips a few points wide keep each group of lanes close together.
        order = np.lexsort((points[:, 1], points[:, 0] // (3 * spacing)))
        order = order[weights[order].min(axis=1) >= 0]
        values = (2 * weights[order] - 1 / 3) * areas[order, None]
        rows = 3 * holders[order, None] + np.arange(3)
        arrays = values.ravel(), rows.ravel(), 3 * np.arange(len(order) + 1)
        shares = sparse.csc_matrix(arrays, shape=(3 * len(cells), len(order)))
        if len(order):
            padded = np.pad(points[order], ((0, -len(order) % LANES), (0, 0)), mode="edge")
            lattice.sheets.append(_Sheet(*span, padded, shares))


def _nodes_near(centres: Floats, reaches: Floats) -> Integers:
    """The whole-numbered points within reach of any centre."""
    side = np.arange(-int(reaches.max(initial=0)), int(reaches.max(initial=0)) + 2)
    keys = []
    for step in side:
        nodes = np.floor(centres)[:, None] + np.column_stack([np.full(len(side), step), side])
        near = ((nodes - centres[:, None]) ** 2).sum(axis=-1) < reaches[:, None] ** 2
        keys.append(pair_keys(nodes[near]))
    return split_keys(np.unique(np.concatenate(keys)))


def sheared_weights(
    rule: Quadrature, kernel: Kernel, places: Floats, times: Floats, lattice: ShearedLattice
) -> Floats:
    """As `history_weights`. A lattice serves one rule's cells and period only."""
    frames = kernel.frames
    still = replace(kernel, frames=None)
    origin = rule.cells.corners[0, 0]
    assert frames is not None
    if not lattice.sheets:
        _lay(lattice, rule, places, times)
    sums = np.zeros((3 * len(rule.cells), len(rule.steps) - 1, 10))
    shape = float(kernel.jump), float(kernel.decay.rate)
    for sheet in lattice.sheets:
        part = _acting(kernel, times, sheet.start, sheet.end, 2 * _DEPTH)
        sources = index_sources(
            still.whiten(frames.then(places[part], sheet.frame) - origin),
            times[part] + kernel.recovery,
        )
        inner = rule.steps[(rule.steps > sheet.start) & (rule.steps < sheet.end)]
        steps = np.concatenate([[sheet.start], inner, [sheet.end]])
        groups = still.whiten(sheet.points - origin).reshape(-1, LANES, 2).transpose(0, 2, 1).copy()
        fine = np.zeros((len(groups), LANES, len(steps) - 1, 10))
        in_parallel(integrate_patches, len(groups), sources, groups, steps, *shape, fine)
        found = sheet.shares @ fine.reshape(len(sheet.points), -1)[: sheet.shares.shape[1]]
        found = found.reshape(len(sums), -1, 10)
        first = np.searchsorted(rule.steps, sheet.start, "right") - 1
        found[:, 0, 5:] += kernel.decay.rate * (sheet.start - rule.steps[first]) * found[:, 0, :5]
        sums[:, first : first + found.shape[1]] += found
    masses, moments = np.split(sums.transpose(2, 0, 1) / kernel.decay.rate, 2)
    leans = np.sqrt(3) * (moments / (kernel.decay.rate * np.diff(rule.steps)) - masses / 2)
    out = np.stack([masses / 2 - leans, masses / 2 + leans], axis=-1).reshape(5, len(sums), -1)
    out[0] += rule.weights()
    _limit(out)
    return out


@compiled(nogil=True)
def _limit(out: Floats) -> None:
    box = np.empty((7, 6))
    for cell in range(out.shape[1] // 3):
        for step in range(out.shape[2] // 2):
            for k, q in np.ndindex(5, 6):
                box[k, q] = out[k, 3 * cell + q // 2, 2 * step + q % 2]
            keep_positive(box)
            for k, q in np.ndindex(5, 6):
                out[k, 3 * cell + q // 2, 2 * step + q % 2] = box[k, q]
