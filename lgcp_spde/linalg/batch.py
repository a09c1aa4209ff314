"""Cholesky factors of many sparse matrices with one pattern, eight at a time in vector lanes."""

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.lanes import LANES, aligned_zeros, filled, load, prefetch, store
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.kronecker import PairPattern
from lgcp_spde.linalg.supernodes import Supernodes, longest_run
from lgcp_spde.linalg.symbolic import fill_pattern, upper_triangle

_CACHED = 32e6  # bytes


class BatchCholesky:
    """L_k L_kᵀ = A + c_k B, for `count` numbers c_k, with rows in the fill-reducing `order`.

    Vectors are arrays of (right side, row, k), with k padded to `width`. Each L_k is stored by
    columns, with the reciprocal of its diagonal.

    Factors that outgrow the caches are made in double precision and kept in single, since reading
    them is most of a solve. That changes L⁻¹ by about 1e-7 times the root of the condition number.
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
        shape = self._batches, len(nodes.indices), LANES
        large = 8 * np.prod(shape) > _CACHED
        self._lower: Floats = np.zeros(shape, np.float32) if large else aligned_zeros(*shape[:2])
        self.count = count
        self.width = LANES * self._batches
        self.flops = count * float((np.diff(nodes.indptr).astype(float) ** 2).sum())

    def factor(self, base: Floats, added: Floats, multiples: Floats) -> float:
        """Factor `base` + c `added` for each c, and return the sum of their log determinants."""
        padded = np.pad(multiples, (0, self.width - self.count), "edge").reshape(-1, LANES)
        reciprocals = np.empty((self._batches, len(self._order), LANES))

        def batches(start: int, stop: int) -> None:
            lower = aligned_zeros(self._lower.shape[1])
            for k in range(start, stop):
                _factor(*self._structure, self._entries, base, added, padded[k : k + 1], lower)
                reciprocals[k] = lower[self._structure[0][:-1]]
                with np.errstate(all="ignore"):
                    self._lower[k] = lower

        in_parallel(batches, self._batches, work=10 * self._lower.size)
        if not ((reciprocals > 0) & (reciprocals < np.inf)).all():
            raise NotPositiveDefinite
        return -2 * float(np.log(reciprocals).sum(axis=1).ravel()[: self.count].sum())

    def substitute(self, vectors: Floats, forward: bool, backward: bool) -> None:
        """Apply L⁻¹ and then L⁻ᵀ, or one of them, in place."""
        lanes = vectors.reshape(*vectors.shape[:2], self._batches, LANES)
        arguments = *self._structure[:3], self._order, self._lower, lanes, forward, backward

        def batches(start: int, stop: int) -> None:
            _substitute(start, stop, *arguments, aligned_zeros(len(vectors), len(self._order)))

        in_parallel(batches, self._batches, work=self._lower.size * len(vectors))

    def selected_inverse(self) -> Floats:
        """The inverses' entries on the pattern, as (pair, k)."""
        out = np.empty((len(self._entries), self._batches, LANES))
        arguments = *self._structure, self._entries, self._lower, out
        in_parallel(_invert, self._batches, *arguments, work=10 * self._lower.size)
        return out.reshape(len(out), -1)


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
    indptr: Integers,
    indices: Integers,
    starts: Integers,
    first: Integers,
    entries: Integers,
    base: Floats,
    added: Floats,
    multiples: Floats,
    lower: Floats,
) -> None:
    """Right-looking: each supernode is finished row by row, and then updates its ancestors."""
    tallest = longest_run(indptr)
    panel = np.zeros((tallest + 3, longest_run(starts) + 1, LANES))
    offsets = np.empty(tallest, np.uint32)
    multiple = load(multiples, 0)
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
    """Columns of one supernode go four at a time, which saves passes over the rows below.

    Meanwhile the next four are fetched. `x` is room for one batch, as (right side, row, lane).
    """
    count = len(vectors)
    for batch in range(start, stop):
        lower = lowers[batch]
        for r in range(count):
            for i in range(len(order)):
                store(x, (r, i), load(vectors, (r, order[i], batch)))
        for node in range(len(starts) - 1 if forward else 0):
            j = starts[node]
            while j < starts[node + 1]:
                width = 4 if j + 4 <= starts[node + 1] else 1
                _forward(indptr, indices, lower, j, width, x)
                j += width
        for node in range(len(starts) - 2 if backward else -1, -1, -1):
            j = starts[node + 1]
            while j > starts[node]:
                width = 4 if j - 4 >= starts[node] else 1
                j -= width
                _backward(indptr, indices, lower, j, width, x)
        for r in range(count):
            for i in range(len(order)):
                store(vectors, (r, order[i], batch), load(x, (r, i)))


@compiled(nogil=True, inline="always")
def _forward(
    indptr: Integers, indices: Integers, lower: Floats, j: int, width: int, x: Floats
) -> None:
    last = j + width - 1
    below = indptr[last] + 1
    height = indptr[last + 1] - indptr[last] - 1
    for r in range(len(x)):
        for k in range(j, last + 1):
            value = load(x, (r, k)) * load(lower, indptr[k])
            store(x, (r, k), value)
            for i in range(k + 1, last + 1):
                store(x, (r, i), load(x, (r, i)) - value * load(lower, indptr[k] + i - k))
        a = load(x, (r, last))
        if width == 1:
            for slot in range(below, below + height):
                at = r, indices[slot]
                store(x, at, load(x, at) - a * load(lower, slot))
            continue
        b = load(x, (r, j))
        c = load(x, (r, j + 1))
        d = load(x, (r, j + 2))
        of_b = indptr[j] + 4
        of_c = indptr[j + 1] + 3
        of_d = indptr[j + 2] + 2
        for i in range(height):
            at = r, indices[np.uint64(below + i)]
            prefetch(lower, below + height + 4 * i)
            prefetch(lower, below + height + 4 * i + 2)
            value = load(x, at) - a * load(lower, below + i) - b * load(lower, of_b + i)
            store(x, at, value - c * load(lower, of_c + i) - d * load(lower, of_d + i))


@compiled(nogil=True, inline="always")
def _backward(
    indptr: Integers, indices: Integers, lower: Floats, j: int, width: int, x: Floats
) -> None:
    last = j + width - 1
    below = indptr[last] + 1
    height = indptr[last + 1] - indptr[last] - 1
    for r in range(len(x)):
        a = load(x, (r, last))
        if width == 1:
            for slot in range(below, below + height):
                a -= load(lower, slot) * load(x, (r, indices[slot]))
        else:
            b = load(x, (r, j))
            c = load(x, (r, j + 1))
            d = load(x, (r, j + 2))
            of_b = indptr[j] + 4
            of_c = indptr[j + 1] + 3
            of_d = indptr[j + 2] + 2
            for i in range(height):
                value = load(x, (r, indices[np.uint64(below + i)]))
                prefetch(lower, of_b - 4 * i)
                prefetch(lower, of_b - 4 * i - 2)
                a -= value * load(lower, below + i)
                b -= value * load(lower, of_b + i)
                c -= value * load(lower, of_c + i)
                d -= value * load(lower, of_d + i)
            store(x, (r, j), b)
            store(x, (r, j + 1), c)
            store(x, (r, j + 2), d)
        store(x, (r, last), a)
        for k in range(last, j - 1, -1):
            value = load(x, (r, k))
            for i in range(k + 1, last + 1):
                value -= load(lower, indptr[k] + i - k) * load(x, (r, i))
            store(x, (r, k), value * load(lower, indptr[k]))
