"""Where a Cholesky factor has entries."""

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Integers
from lgcp_spde._util.compiled import compiled


def upper_triangle(rows: Integers, columns: Integers, order: Integers) -> tuple[Integers, Integers]:
    """The compressed columns of a symmetric pattern, with its rows in that `order`."""
    rank = np.argsort(order)
    ends = np.minimum(rank[rows], rank[columns]), np.maximum(rank[rows], rank[columns])
    upper = sparse.csc_matrix((np.ones(len(rows)), ends), (len(order),) * 2)
    return upper.indptr, upper.indices


@compiled()
def postorder(indptr: Integers, indices: Integers) -> Integers:
    """An order with the same fill, in which each subtree of the elimination tree is one run."""
    size = len(indptr) - 1
    parent = np.full(size, size)
    ancestor = np.full(size, size)
    for i in range(size):
        for j in indices[indptr[i] : indptr[i + 1]]:
            while j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above == size:
                    parent[j] = i
                j = above
    counts = np.ones(size + 1, np.int64)
    for j in range(size):
        counts[parent[j]] += counts[j]
    free = np.full(size + 1, size - 1)  # the last place that is left for each node's children
    order = np.empty(size, np.int64)
    for j in range(size - 1, -1, -1):
        place = free[parent[j]]
        order[place] = j
        free[parent[j]] -= counts[j]
        free[j] = place - 1
    return order


@compiled()
def column_counts(indptr: Integers, indices: Integers) -> Integers:
    """The factor's entries below the diagonal in each column, without the memory to list them."""
    size = len(indptr) - 1
    parent = np.full(size, -1)
    seen = np.full(size, -1)
    counts = np.zeros(size, np.int64)
    for i in range(size):
        for j in indices[indptr[i] : indptr[i + 1]]:
            while j < i and seen[j] != i:
                seen[j] = i
                counts[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
    return counts


@compiled()
def fill_pattern(indptr: Integers, indices: Integers) -> tuple[Integers, Integers]:
    """The factor's pattern. Row i holds the elimination tree's paths up from row i of A."""
    size = len(indptr) - 1
    parent = np.full(size, -1)
    seen = np.full(size, -1)
    starts = np.zeros(size + 1, np.int64)
    cursor = np.zeros(size, np.int64)
    rows = np.empty(0, np.int32)
    for sweep in range(2):  # count, then fill
        for i in range(size):
            seen[i] = -1
            for j in indices[indptr[i] : indptr[i + 1]]:
                while j <= i and seen[j] != i:
                    seen[j] = i
                    if sweep:
                        rows[starts[j] + cursor[j]] = i
                    cursor[j] += 1
                    if j < i:
                        if parent[j] < 0:
                            parent[j] = i
                        j = parent[j]
        if not sweep:
            for j in range(size):
                starts[j + 1] = starts[j] + cursor[j]
                cursor[j] = 0
            rows = np.empty(starts[size], np.int32)
    return starts, rows


@compiled()
def padded(indptr: Integers, indices: Integers) -> tuple[Integers, Integers]:
    """A factor's pattern with some zeros added, so that its supernodes are fewer and wider.

    A run of columns takes in the child just before it, if the zeros stay a small share of it.
    """
    size = len(indptr) - 1
    last = np.empty(size, np.int64)  # of each column's run
    zeros = 0
    entries = 0
    for j in range(size - 1, -1, -1):
        own = indptr[j + 1] - indptr[j]
        end = last[j + 1] if j + 1 < size else j
        height = end - j + indptr[end + 1] - indptr[end]
        allowed = 0.5 if end - j < 8 else 0.2 if end - j < 32 else 0.05
        is_child = own > 1 and indices[indptr[j] + 1] <= end
        few = height == own or zeros + height - own <= allowed * (entries + height)
        if is_child and few:
            last[j] = end
            zeros += height - own
            entries += height
        else:
            last[j] = j
            zeros = 0
            entries = own
    starts = np.zeros(size + 1, np.int64)
    for j in range(size):
        starts[j + 1] = starts[j] + last[j] - j + indptr[last[j] + 1] - indptr[last[j]]
    rows = np.empty(starts[size], np.int32)
    for j in range(size):
        for i in range(last[j] - j):
            rows[starts[j] + i] = j + i
        for i in range(indptr[last[j] + 1] - indptr[last[j]]):
            rows[starts[j] + last[j] - j + i] = indices[indptr[last[j]] + i]
    return starts, rows
