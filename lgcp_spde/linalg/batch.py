"""Cholesky factors of many sparse matrices with one pattern, eight at a time in vector lanes."""

from collections.abc import Callable

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.lanes import LANES, Lanes, aligned_zeros, filled, load, prefetch, store
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.kronecker import PairPattern
from lgcp_spde.linalg.supernodes import Supernodes, longest_run
from lgcp_spde.linalg.symbolic import fill_pattern, upper_triangle

Four = tuple[int, int, int, int]


class BatchCholesky:
    """L_k L_kᵀ = A + c_k B, for `count` numbers c_k, with rows in the fill-reducing `order`.

    Vectors are arrays of (right side, row, k), with k padded to `width`. Each L_k is stored by
    columns, with the reciprocal of its diagonal.
    """

    def __init__(self, pattern: PairPattern, order: Integers, count: int) -> None:
        rank = np.argsort(order)
        rows = rank[pattern.rows]
        columns = rank[pattern.columns]
        upper = upper_triangle(pattern.rows, pattern.columns, order)
        nodes = Supernodes(*fill_pattern(*upper), widest=32)
        self._structure = nodes.indptr, nodes.indices, nodes.starts, nodes.first
        self._order = order.astype(np.int64)
        self._entries = nodes.positions(rows, columns)
        self._batches = -(-count // LANES)
        self._lower = aligned_zeros(self._batches, len(nodes.indices))
        self.count = count
        self.width = LANES * self._batches
        self.flops = count * float((np.diff(nodes.indptr).astype(float) ** 2).sum())

    def factor(self, base: Floats, added: Floats, multiples: Floats) -> float:
        """Factor `base` + c `added` for each c, and return the sum of their log determinants."""
        padded = np.pad(multiples, (0, self.width - self.count), "edge").reshape(-1, LANES)
        matrices = self._entries, base, added, padded
        self._run(_factor, *self._structure, *matrices, self._lower)
        reciprocals = self._lower[:, self._structure[0][:-1]]
        if not ((reciprocals > 0) & (reciprocals < np.inf)).all():
            raise NotPositiveDefinite
        return -2 * float(np.log(reciprocals).sum(axis=1).ravel()[: self.count].sum())

    def substitute(self, vectors: Floats, forward: bool, backward: bool) -> None:
        """Apply L⁻¹ and then L⁻ᵀ, or one of them, in place."""
        lanes = vectors.reshape(*vectors.shape[:2], self._batches, LANES)
        arguments = *self._structure[:3], self._order, self._lower, lanes, forward, backward

        def batches(start: int, stop: int) -> None:
            _substitute(start, stop, *arguments, aligned_zeros(len(self._order), len(vectors)))

        in_parallel(batches, self._batches, work=self._lower.size * len(vectors))

    def selected_inverse(self) -> Floats:
        """The inverses' entries on the pattern, as (pair, k)."""
        out = np.empty((len(self._entries), self._batches, LANES))
        self._run(_invert, *self._structure, self._entries, self._lower, out)
        return out.reshape(len(out), -1)

    def _run(self, kernel: Callable[..., None], *arguments: object) -> None:
        in_parallel(kernel, self._batches, *arguments, work=10 * self._lower.size)


@compiled(inner=True)
def _locate(
    indptr: Integers, indices: Integers, head: int, rows: Integers, start: int, offsets: Integers
) -> None:
    """Where `rows` from `start` on lie among the rows of column `head`."""
    slot = indptr[head] + rows[start] - head
    for i in range(start, len(rows)):
        while indices[slot] < rows[i]:
            slot += 1
        offsets[i] = slot - indptr[head]


@compiled(nogil=True, error_model="numpy")
def _factor(
    start: int,
    stop: int,
    indptr: Integers,
    indices: Integers,
    starts: Integers,
    first: Integers,
    entries: Integers,
    base: Floats,
    added: Floats,
    multiples: Floats,
    lowers: Floats,
) -> None:
    """Right-looking: each supernode is finished row by row, and then updates its ancestors."""
    tallest = longest_run(indptr)
    panel = np.zeros((tallest + 3, longest_run(starts) + 1, LANES))
    offsets = np.empty(tallest, np.uint32)
    for batch in range(start, stop):
        lower = lowers[batch]
        multiple = load(multiples, batch)
        for slot in range(len(lower)):
            store(lower, slot, 0.0)
        for k in range(len(entries)):
            store(lower, entries[k], base[k] + multiple * added[k])
        for node in range(len(starts) - 1):
            head = starts[node]
            width = starts[node + 1] - starts[node]
            rows = indices[indptr[head] : indptr[head + 1]]
            for j in range(width):
                column = indptr[head + j] - j
                scale = filled(0.0)
                for i in range(j, len(rows)):
                    value = load(lower, column + i)
                    for k in range(j):
                        value -= load(panel, (i, k)) * load(panel, (j, k))
                    if i == j:
                        store(lower, column + i, value)
                        for lane in range(LANES):
                            lower[column + i, lane] = 1 / np.sqrt(lower[column + i, lane])
                        scale = load(lower, column + i)
                    else:
                        store(lower, column + i, value * scale)
                        store(panel, (i, j), value * scale)
            ancestor = -1
            for j in range(width, len(rows)):
                if first[rows[j]] != ancestor:
                    ancestor = first[rows[j]]
                    _locate(indptr, indices, ancestor, rows, j, offsets)
                column = indptr[rows[j]] - (rows[j] - ancestor)
                for i in range(j, len(rows), 4):
                    a = filled(0.0)
                    b = filled(0.0)
                    c = filled(0.0)
                    d = filled(0.0)
                    for k in range(width):
                        value = load(panel, (j, k))
                        a += value * load(panel, (i, k))
                        b += value * load(panel, (i + 1, k))
                        c += value * load(panel, (i + 2, k))
                        d += value * load(panel, (i + 3, k))
                    for row in range(i, min(i + 4, len(rows))):
                        store(lower, column + offsets[row], load(lower, column + offsets[row]) - a)
                        a = b
                        b = c
                        c = d


@compiled(nogil=True)
def _invert(
    start: int,
    stop: int,
    indptr: Integers,
    indices: Integers,
    starts: Integers,
    first: Integers,
    entries: Integers,
    lowers: Floats,
    out: Floats,
) -> None:
    """Takahashi's recursion. With u = L_Rj / L_jj for the rows R below column j,
    Z_Rj = -Z_RR u and Z_jj = 1 / L_jj² - uᵀ Z_Rj.

    The columns of Z_RR below a supernode are each read once, for all the supernode's columns.
    """
    tallest = longest_run(indptr)
    widest = longest_run(starts)
    inverse = np.empty(lowers.shape[1:])
    known = np.empty((tallest, LANES))
    scaled = np.empty((widest, tallest, LANES))
    product = np.empty((widest, tallest, LANES))
    offsets = np.empty(tallest, np.uint32)
    for batch in range(start, stop):
        lower = lowers[batch]
        for node in range(len(starts) - 2, -1, -1):
            head = starts[node]
            width = starts[node + 1] - starts[node]
            rows = indices[indptr[head] : indptr[head + 1]]
            for j in range(width):
                column = indptr[head + j] - j
                for i in range(j + 1, len(rows)):
                    store(scaled, (j, i), load(lower, column + i) * load(lower, column + j))
                    store(product, (j, i), 0.0)
            ancestor = -1
            for k in range(width, len(rows)):
                if first[rows[k]] != ancestor:
                    ancestor = first[rows[k]]
                    _locate(indptr, indices, ancestor, rows, k, offsets)
                column = indptr[rows[k]] - (rows[k] - ancestor)
                for i in range(k, len(rows)):
                    store(known, i, load(inverse, column + offsets[i]))
                _apply_column(known, k, len(rows), width, scaled, product)
            for k in range(width - 1, -1, -1):
                column = indptr[head + k] - k
                corner = load(lower, column + k) * load(lower, column + k)
                for i in range(k + 1, len(rows)):
                    value = load(product, (k, i))
                    corner -= value * load(scaled, (k, i))
                    store(inverse, column + i, value)
                    store(known, i, value)
                store(inverse, column + k, corner)
                store(known, k, corner)
                _apply_column(known, k, len(rows), k, scaled, product)
        for k in range(len(entries)):
            store(out, (k, batch), load(inverse, entries[k]))


@compiled(nogil=True, inline="always")
def _apply_column(
    known: Floats, k: int, height: int, count: int, vectors: Floats, product: Floats
) -> None:
    """Subtract what column k of a symmetric matrix's lower triangle adds to `count` products."""
    for j in range(count):
        own = load(vectors, (j, k))
        summed = load(known, k) * own
        for i in range(k + 1, height):
            value = load(known, i)
            summed += value * load(vectors, (j, i))
            store(product, (j, i), load(product, (j, i)) - value * own)
        store(product, (j, k), load(product, (j, k)) - summed)


@compiled(nogil=True)
def _substitute(
    start: int,
    stop: int,
    indptr: Integers,
    indices: Integers,
    starts: Integers,
    order: Integers,
    lowers: Floats,
    vectors: Floats,
    forward: bool,
    backward: bool,
    x: Floats,
) -> None:
    """Each entry of L is read once for all the right sides, since memory's speed is the limit.

    `x` is room for one batch, as (row, right side, lane).
    """
    count = len(vectors)
    for batch in range(start, stop):
        lower = lowers[batch]
        for i in range(len(order)):
            for r in range(count):
                store(x, (i, r), load(vectors, (r, order[i], batch)))
        for node in range(len(starts) - 1 if forward else 0):
            for j in range(starts[node], starts[node + 1], 4):
                _forward(indptr, indices, lower, j, min(j + 4, starts[node + 1]), x)
        for node in range(len(starts) - 2 if backward else -1, -1, -1):
            for j in range(starts[node + 1], starts[node], -4):
                _backward(indptr, indices, lower, max(j - 4, starts[node]), j, x)
        for i in range(len(order)):
            for r in range(count):
                store(vectors, (r, order[i], batch), load(x, (i, r)))


@compiled(nogil=True, inline="always")
def _divide(x: Floats, row: int, reciprocal: Lanes) -> None:
    for r in range(x.shape[1]):
        store(x, (row, r), load(x, (row, r)) * reciprocal)


@compiled(nogil=True, inline="always")
def _subtract(x: Floats, row: int, source: int, weight: Lanes) -> None:
    for r in range(x.shape[1]):
        store(x, (row, r), load(x, (row, r)) - weight * load(x, (source, r)))


@compiled(nogil=True, inline="always")
def _subtract_four(
    x: Floats, row: int, sources: Four, lower: Floats, slots: Four, ahead: int
) -> None:
    """The entries that the next columns need lie about `ahead` of these `slots`."""
    for slot in slots:
        prefetch(lower, slot + ahead)
    a = load(lower, slots[0])
    b = load(lower, slots[1])
    c = load(lower, slots[2])
    d = load(lower, slots[3])
    for r in range(x.shape[1]):
        value = load(x, (row, r)) - a * load(x, (sources[0], r)) - b * load(x, (sources[1], r))
        store(x, (row, r), value - c * load(x, (sources[2], r)) - d * load(x, (sources[3], r)))


@compiled(nogil=True, inline="always")
def _forward(
    indptr: Integers, indices: Integers, lower: Floats, first: int, stop: int, x: Floats
) -> None:
    """For up to four columns of one supernode."""
    four = stop - first == 4
    for j in range(first, stop):
        _divide(x, j, load(lower, indptr[j]))
        for slot in range(indptr[j] + 1, indptr[j] + stop - j if four else indptr[j + 1]):
            _subtract(x, indices[slot], j, load(lower, slot))
    if four:
        columns = first, first + 1, first + 2, first + 3
        a, b, c, d = indptr[first + 1 : stop + 1]
        for i in range(indptr[stop - 1] + 1 - d, 0):
            slots = a + i, b + i, c + i, d + i
            _subtract_four(x, indices[d + i], columns, lower, slots, d - indptr[first])


@compiled(nogil=True, inline="always")
def _backward(
    indptr: Integers, indices: Integers, lower: Floats, first: int, stop: int, x: Floats
) -> None:
    """For up to four columns of one supernode. They end with the same rows, which go in fours."""
    end = indptr[stop]
    shared = (end - indptr[stop - 1] - 1) // 4 * 4
    for i in range(-shared, 0, 4):
        at = end + i
        rows = indices[at], indices[at + 1], indices[at + 2], indices[at + 3]
        for j in range(first, stop):
            at = indptr[j + 1] + i
            _subtract_four(x, j, rows, lower, (at, at + 1, at + 2, at + 3), indptr[first] - end)
    for j in range(stop - 1, first - 1, -1):
        for slot in range(indptr[j] + 1, indptr[j + 1] - shared):
            _subtract(x, j, indices[slot], load(lower, slot))
        _divide(x, j, load(lower, indptr[j]))
