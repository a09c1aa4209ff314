"""The fine points at which a history is integrated, chosen to suit its kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.triangles import edge_lengths
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.neighbours import (
    Sources,
    index_sources,
    near_box,
    pair_keys,
    split_keys,
)
from lgcp_spde.history.sums.total import kernel_sums

_SPACING = 2.4  # kernel widths; three points in each triangle of this side give one per width²
_GRID_SPACING = 0.45  # kernel widths; interpolating one kernel is then good to 2e-4 of its peak
_STENCIL = np.arange(-3, 5)
_PATCH = np.array(np.divmod(np.arange(8), 4))  # two by four nodes


@dataclass(frozen=True)
class Lattice:
    """Each cell's sides are cut into `sizes` parts, with three points in each small triangle.

    Cells of size 0 are so much smaller than the kernel that they are interpolated from a grid.
    Its nodes come in `patches` of eight, as (patch, axis, node), along the kernel's axes from
    `origin(cells)`. `stencils` maps them to those cells' Gauss points.
    """

    sizes: Integers
    spacing: Floats
    patches: Floats
    stencils: sparse.csr_matrix

    @property
    def key(self) -> tuple[Any, ...]:
        return self.sizes, self.patches.round(9)

    @property
    def at_budget(self) -> bool:
        return False

    def suits(self, needed: Floats, spacing: Floats) -> bool:
        cut = np.maximum(self.sizes, 1)
        ratios = spacing / self.spacing
        if len(self.patches) and ratios.min() < 0.8:
            return False
        fine_enough = (needed <= 1.25 * cut).all()
        return bool(fine_enough and np.mean(cut / np.ceil(needed)) < 1.4 and ratios.prod() < 2.5)

    def matches(self, other: "Lattice") -> bool:
        return np.array_equal(self.sizes, other.sizes) and np.array_equal(
            self.patches, other.patches
        )


def origin(cells: Cells) -> Floats:
    return cells.corners[0, 0]


def whitened_cells(cells: Cells, kernel: Kernel) -> tuple[Floats, Floats]:
    """The corners, and the bounding boxes (u0, v0, u1, v1)."""
    corners = np.array(kernel.whiten(cells.corners - origin(cells)), order="C")
    return corners, np.column_stack([corners.min(axis=1), corners.max(axis=1)])


def choose_lattice(
    cells: Cells,
    kernel: Kernel,
    past: tuple[Floats, Floats],
    fineness: int,
    old: Lattice | None = None,
) -> Lattice:
    """`old`, unless the kernel has outgrown it.

    A peak of height D in the log-intensity is narrower than the kernel by √D.
    """
    corners, boxes = whitened_cells(cells, kernel)
    sharpness = np.sqrt(np.clip(_heights(cells, boxes, kernel, *past), 1, 50))
    needed = edge_lengths(corners).max(axis=1) * sharpness * fineness / _SPACING
    # Interpolation is of twice the order of the Gauss rule, so it needs the root of the fineness.
    spacing = kernel.spread.widths * _GRID_SPACING / (sharpness.max() * np.sqrt(fineness))
    if kernel.jump < 0 and np.median(cells.areas) < 4 * spacing.prod():
        # Under a wide kernel, many shallow holes merge into a deep one with a sharp rim.
        places, times = (part[:: len(part) // 200 + 1] for part in past)
        depth = -kernel.jump * kernel_sums(kernel, past, places, times)[:, 0].max(initial=0)
        spacing /= max(np.sqrt(np.log1p(depth)) / sharpness.max(), 1)
    if old and old.suits(needed, spacing):
        return old
    sizes = np.ceil(needed - 1e-6).astype(np.int64).clip(1)
    small = (sizes == 1) & (cells.areas < 4 * spacing.prod())
    points = kernel.whiten(cells.points[np.repeat(small, 3)] - origin(cells))
    patches, stencils = _grid(points * kernel.spread.widths / spacing)
    if 1.5 * len(patches) > small.sum():
        patches = patches[:0]
        stencils = stencils[:0, :0]
        small = np.zeros_like(small)
    new = Lattice(sizes * ~small, spacing, patches * spacing[:, None], stencils)
    return old if old and old.matches(new) else new


def _heights(cells: Cells, boxes: Floats, kernel: Kernel, places: Floats, times: Floats) -> Floats:
    """About the largest D near each cell. For inhibition, what sets the width of a hole's rim."""
    if kernel.jump <= 0 or not len(times):
        return np.full(len(boxes), np.log1p(abs(kernel.jump)))
    heights = kernel.jump * (
        1 + kernel_sums(kernel, (places, times), places, times + kernel.recovery)[:, 0]
    )
    order = np.argsort(-heights)[: (heights > 1).sum()]
    points = kernel.whiten(places[order] - origin(cells))
    highest = np.unique(pair_keys(points * 4), return_index=True)[1]
    width = max(2.0, float(np.mean(boxes[:, 2] - boxes[:, 0])))
    sources = index_sources(points[highest], np.zeros(len(highest)), width)
    peaks = np.zeros(len(boxes))
    in_parallel(_peaks, len(boxes), sources, boxes, heights[order[highest]], peaks)
    return peaks


@compiled(nogil=True)
def _peaks(
    start: int, stop: int, sources: Sources, boxes: Floats, heights: Floats, out: Floats
) -> None:
    found = np.empty(len(heights), np.int64)
    for cell in range(start, stop):
        for k in range(near_box(sources, boxes[cell], 2.0, found)):
            out[cell] = max(out[cell], heights[found[k]])


def _grid(points: Floats) -> tuple[Floats, sparse.csr_matrix]:
    """The patches of whole-numbered nodes around `points`, and Lagrange's weights on them."""
    floors, owner = np.unique(pair_keys(points), return_inverse=True)
    square = np.stack(np.meshgrid(_STENCIL, _STENCIL, indexing="ij"), axis=-1).reshape(-1, 2)
    patch, within = np.divmod(split_keys(floors)[:, None] + square, [2, 4])
    keys, number = np.unique(pair_keys(patch.reshape(-1, 2)), return_inverse=True)
    columns = 8 * number.reshape(-1, len(square)) + within @ [4, 1]
    gaps = (points - np.floor(points))[..., None] - _STENCIL
    weights = np.empty(gaps.shape)
    for k, node in enumerate(_STENCIL):
        others = node != _STENCIL
        weights[..., k] = gaps[..., others].prod(axis=-1) / (node - _STENCIL[others]).prod()
    products = weights[:, 0, :, None] * weights[:, 1, None, :]
    arrays = products.ravel(), columns[owner].ravel(), len(square) * np.arange(len(points) + 1)
    patches = (split_keys(keys) * [2, 4])[:, :, None] + _PATCH
    return patches.astype(float), sparse.csr_matrix(arrays, shape=(len(points), 8 * len(keys)))
