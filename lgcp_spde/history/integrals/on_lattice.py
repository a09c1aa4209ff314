"""The quadrature weights under a history: w_q = ∫ b_q exp(D).

b_q interpolates linearly between the Gauss points of a cell and of a step, so the weights carry
both the mass of exp(D) and where it lies. In space, exp(D) - 1 is summed on a lattice of fine
points about one kernel width apart, of which only those near an event are visited.
"""

from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.lanes import LANES, largest, load, store, total
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.triangles import GAUSS
from lgcp_spde.history.integrals.in_time import REACH, integrate_in_time
from lgcp_spde.history.integrals.lattice import Lattice, origin, whitened_cells
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.neighbours import Sources, index_sources, near_box, sort_in_place

_BLOCK = 4
_LEAST_SHARE = 0.1
# The Gauss points of a lattice rhombus: three in its lower triangle, then three in its upper.
_OFFSETS = np.vstack([GAUSS[:, 1:], 1 - GAUSS[:, 1:]])


def history_weights(
    rule: Quadrature, kernel: Kernel, places: Floats, times: Floats, lattice: Lattice
) -> Floats:
    """The weights, then their derivatives in the jump, log β and the logs of the two widths.

    The shape is (5, place, time).
    """
    corners, boxes = whitened_cells(rule.cells, kernel)
    width = max(REACH / 2, float(np.mean(boxes[:, 2] - boxes[:, 0])))
    points = kernel.whiten(places - origin(rule.cells))
    sources = index_sources(points, times + kernel.recovery, width)
    shape = rule.steps, float(kernel.jump), float(kernel.decay.rate)
    on_grid = np.zeros((len(lattice.patches), LANES, len(rule.steps) - 1, 10))
    if len(on_grid):
        patches = np.ascontiguousarray(lattice.patches / kernel.spread.widths[:, None])
        in_parallel(integrate_patches, len(patches), sources, patches, *shape, on_grid, work=np.inf)
    given = lattice.stencils @ on_grid.reshape(-1, 10 * on_grid.shape[2])
    out = np.empty((5, 3 * len(corners), len(rule.times)))
    cells = corners, boxes, rule.cells.areas, lattice.sizes, np.cumsum(lattice.sizes == 0) - 1
    given = given.reshape(-1, 3, *on_grid.shape[2:])
    in_parallel(_integrate, len(corners), sources, *cells, given, *shape, out)
    return out


@compiled(inner=True)
def _fetch(sources: Sources, codes: Integers, first: Any, out: Floats) -> Floats:
    """Rows (activation time, u, v) of the events numbered `codes` - `first`."""
    for k, code in enumerate(codes):
        out[k, 0] = sources.times[code - first]
        out[k, 1] = sources.points[code - first, 0]
        out[k, 2] = sources.points[code - first, 1]
    return out[: len(codes)]


@compiled(nogil=True)
def integrate_patches(
    start: int,
    stop: int,
    sources: Sources,
    patches: Floats,
    steps: Floats,
    jump: float,
    beta: float,
    out: Floats,
) -> None:
    """Integrate exp(D) - 1 over each step of time, at the places of each patch.

    A patch is `LANES` nearby lattice points, as (2, lane) whitened coordinates, which share
    one search for events. `out` is (patch, lane, step, row): see `integrate_in_time`.
    """
    found = np.empty(len(sources.times), np.int64)
    nearby = np.empty((len(sources.times), 3))
    touched = np.zeros(len(steps), np.bool_)
    box = np.empty(4)
    for k in range(start, stop):
        patch = patches[k]
        in_time = np.zeros((len(steps) - 1, 10, LANES))
        for axis in range(2):
            box[axis] = -largest(0.0 - load(patch, axis))
            box[2 + axis] = largest(load(patch, axis))
        events = sort_in_place(found[: near_box(sources, box, REACH, found)])
        integrate_in_time(
            _fetch(sources, events, np.int64(0), nearby), patch, steps, jump, beta, in_time, touched
        )
        for step, row, lane in np.ndindex(in_time.shape):
            out[k, lane, step, row] = in_time[step, row, lane]


@compiled(inner=True, error_model="numpy")
def _blocks(sources: Sources, events: Integers, corners: Floats, size: int) -> Integers:
    """Sorted codes, block * events + event, for each block of the lattice that an event reaches."""
    side = (size - 1) // _BLOCK + 1
    count_all = len(sources.times)
    au = corners[1, 0] - corners[0, 0]
    av = corners[1, 1] - corners[0, 1]
    bu = corners[2, 0] - corners[0, 0]
    bv = corners[2, 1] - corners[0, 1]
    scale = size / _BLOCK / (au * bv - av * bu)
    span_i = REACH * abs(scale) * np.hypot(bu, bv)
    span_j = REACH * abs(scale) * np.hypot(au, av)
    most = int(min(2 * span_i + 2, side)) * int(min(2 * span_j + 2, side))
    codes = np.empty(most * len(events), np.int64)
    count = 0
    for event in events:
        du = sources.points[event, 0] - corners[0, 0]
        dv = sources.points[event, 1] - corners[0, 1]
        at_i = (du * bv - dv * bu) * scale
        at_j = (dv * au - du * av) * scale
        for i in range(int(max(at_i - span_i, 0)), int(min(at_i + span_i + 1, side))):
            for j in range(int(max(at_j - span_j, 0)), int(min(at_j + span_j + 1, side - i))):
                codes[count] = (i * side + j) * count_all + event
                count += 1
    return sort_in_place(codes[:count])


@compiled(nogil=True, error_model="numpy", fastmath={"contract"})
def _integrate(
    start: int,
    stop: int,
    sources: Sources,
    corners: Floats,
    boxes: Floats,
    areas: Floats,
    sizes: Integers,
    ranks: Integers,
    given: Floats,
    steps: Floats,
    jump: float,
    beta: float,
    out: Floats,
) -> None:
    """w_q = area × length / 6 + ∫ b_q (exp(D) - 1), for the six points of each cell and step.

    In time, b_q is ½ ∓ √3 (τ - ½) at the fraction τ of the step. `out` is (5, place, time). A cell
    of size 0 takes its sums from `given`, where it has the place `ranks`[cell].
    """
    known = len(sources.times)
    count = len(steps) - 1
    found = np.empty(known, np.int64)
    nearby = np.empty((known, 3))
    in_time = np.zeros((count, 10, LANES))
    touched = np.zeros(count, np.bool_)
    fine = np.empty((6 * _BLOCK**2 // LANES, 5, LANES))
    box = np.empty((7, 6))
    summed = np.zeros((3, count, 10))
    for cell in range(start, stop):
        size = sizes[cell]
        corner = corners[cell]
        if size:
            in_cell = summed
            scale = areas[cell] / (3 * size**2 * beta)
            events = found[: near_box(sources, boxes[cell], REACH, found)]
            codes = _blocks(sources, events, corner, size)
            slot = 0
            while slot < len(codes):
                block = codes[slot] // known
                first = slot
                while slot < len(codes) and codes[slot] < (block + 1) * known:
                    slot += 1
                acting = _fetch(sources, codes[first:slot], block * known, nearby)
                for group in range(_fine_points(corner, size, block, fine)):
                    integrate_in_time(acting, fine[group], steps, jump, beta, in_time, touched)
                    _share_out(in_time, touched, fine[group], in_cell)
        else:
            in_cell = given[ranks[cell]]
            scale = areas[cell] / (3 * beta)
        for step in range(len(steps) - 1):
            length = steps[step + 1] - steps[step]
            for point in range(3):
                for k in range(5):
                    mass = in_cell[point, step, k]
                    moment = in_cell[point, step, 5 + k]
                    lean = np.sqrt(3) * (moment / (beta * length) - mass / 2)
                    plain = areas[cell] * length / 6 if k == 0 else 0.0
                    box[k, 2 * point] = plain + scale * (mass / 2 - lean)
                    box[k, 2 * point + 1] = plain + scale * (mass / 2 + lean)
                    in_cell[point, step, k] = in_cell[point, step, 5 + k] = 0.0
            keep_positive(box)
            for k in range(5):
                for q in range(6):
                    out[k, 3 * cell + q // 2, 2 * step + q % 2] = box[k, q]


@compiled(inner=True, error_model="numpy", fastmath={"contract"})
def _fine_points(corner: Floats, size: int, block: int, out: Floats) -> int:
    """List a block's points in groups of neighbours, and count the groups.

    A group has rows for u, v and the shares of the cell's three Gauss points.
    """
    first_i, first_j = divmod(block, (size - 1) // _BLOCK + 1)
    count = 0
    for i in range(first_i * _BLOCK, min((first_i + 1) * _BLOCK, size)):
        low = first_j * _BLOCK
        high = min((first_j + 1) * _BLOCK, size - i)
        for n in range(high - low):
            j = high - 1 - n if i % 2 else low + n
            for k in range(6 if i + j < size - 1 else 3):
                a = (i + _OFFSETS[k, 0]) / size
                b = (j + _OFFSETS[k, 1]) / size
                group, lane = divmod(count, LANES)
                for axis in range(2):
                    sides = corner[1, axis] - corner[0, axis], corner[2, axis] - corner[0, axis]
                    out[group, axis, lane] = corner[0, axis] + a * sides[0] + b * sides[1]
                out[group, 2, lane] = 5 / 3 - 2 * (a + b)
                out[group, 3, lane] = 2 * a - 1 / 3
                out[group, 4, lane] = 2 * b - 1 / 3
                count += 1
    for spare in range(count, count + -count % LANES):
        group, lane = divmod(spare, LANES)
        for row in range(5):
            out[group, row, lane] = out[group, row, 0] if row < 2 else 0.0
    return (count + LANES - 1) // LANES


@compiled(inner=True)
def _share_out(in_time: Floats, touched: Booleans, group: Floats, in_cell: Floats) -> None:
    """Move a group's values to the Gauss points."""
    for step in range(len(touched)):
        if touched[step]:
            touched[step] = False
            for row in range(10):
                values = load(in_time, (step, row))
                store(in_time, (step, row), 0.0)
                for point in range(3):
                    in_cell[point, step, row] += total(values * load(group, 2 + point))


@compiled(inner=True, error_model="numpy")
def keep_positive(box: Floats) -> None:
    """Smoothly lift the small ones of a cell and step's weights, keeping their sum.

    With f a tenth of their mean, each w < f becomes f exp(w / f - 1), and all are then rescaled.
    Mass near a corner gives negative weights, and the likelihood would then not be concave in
    the field. `box` holds the weights, their derivatives, which follow by the chain rule, and
    two rows of scratch.
    """
    rows = box.shape[0] - 2
    count = box.shape[1]
    mass = least = box[0, 0]
    for q in range(1, count):
        mass = mass + box[0, q]
        least = min(least, box[0, q])
    floor = _LEAST_SHARE * mass / count
    if least >= floor > 0:
        return
    after = 0.0
    for q in range(count):
        # A sum that is not positive means inhibition so deep that only the sum's error is left.
        ratio = box[0, q] / floor if floor > 0 else -1e300
        lifted = np.exp(min(ratio, 1.0) - 1)
        box[0, q] = box[0, q] if ratio >= 1 else floor * lifted
        box[rows, q] = lifted
        box[rows + 1, q] = lifted * max(1 - ratio, 0.0) * _LEAST_SHARE / count
        after += box[0, q]
    scale = mass / after if after > 0 else 0.0
    for k in range(1, rows):
        old = new = 0.0
        for q in range(count):
            old += box[k, q]
        for q in range(count):
            box[k, q] = box[rows, q] * box[k, q] + box[rows + 1, q] * old
            new += box[k, q]
        for q in range(count):
            box[k, q] = scale * box[k, q] + box[0, q] * (old - scale * new) / max(after, 1e-300)
    for q in range(count):
        box[0, q] *= scale
