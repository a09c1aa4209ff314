"""Orders of a symmetric matrix's rows that keep the entries of its Cholesky factor few.

A solve or a determinant is the same in any order, so it takes the quickest that is installed.
A draw is not: it takes the *portable* order, which depends on nothing but the pattern.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from lgcp_spde._util.arrays import Integers
from lgcp_spde.linalg import symbolic
from lgcp_spde.linalg.dissection import dissect

_SMALL = 1500  # rows, below which any factor takes milliseconds
_HUB = 3  # times the root of the size: a mesh's nodes have far fewer neighbours


def fill_reducing_order(rows: Integers, columns: Integers, size: int) -> Integers:
    """METIS's nested dissection, or where that has no wheel, the portable order."""
    try:
        import pymetis
    except ImportError:
        return portable_order(rows, columns, size)
    graph = _graph(rows, columns, size)
    if not graph.nnz:
        return np.arange(size)
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(*_lists(graph)))[0])


def portable_order(rows: Integers, columns: Integers, size: int) -> Integers:
    """Nested dissection, which suits meshes, or minimum degree if that leaves less work."""
    starts, links = _lists(_graph(rows, columns, size))
    return _portable_order(starts.tobytes(), links.astype(np.int32).tobytes()).copy()


@functools.lru_cache(maxsize=2)  # a fit draws on one pattern again and again
def _portable_order(starts: bytes, links: bytes) -> Integers:
    """Hubs, such as a smooth's coefficients, go last: through them all rows would seem near."""
    indptr, indices = np.frombuffer(starts, np.int64), np.frombuffer(links, np.int32)
    size = len(indptr) - 1
    graph = sparse.csr_matrix((np.ones(len(indices)), indices, indptr), (size, size))
    is_hub = np.diff(indptr) > _HUB * np.sqrt(size)
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    inner = graph[others][:, others]
    if not inner.nnz:
        return np.append(others, hubs)
    by_degree = np.append(others[_minimum_degree(inner)], hubs)
    if size < _SMALL:
        return by_degree
    dissected = np.append(others[dissect(*_lists(inner))], hubs)
    return min(dissected, by_degree, key=functools.partial(_flops, sparse.tril(graph)))


def _graph(rows: Integers, columns: Integers, size: int) -> sparse.csr_matrix:
    off = rows != columns
    graph = sparse.csr_matrix((np.ones(off.sum()), (rows[off], columns[off])), (size, size))
    return (graph + graph.T).sorted_indices()


def _lists(graph: sparse.csr_matrix) -> tuple[Integers, Integers]:
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int64)


def _minimum_degree(graph: sparse.csr_matrix) -> Integers:
    """SciPy gives SuperLU's order only with a factor, so this one drops all that it can."""
    size = graph.shape[0]
    dominant = (graph + size * sparse.identity(size)).tocsc()
    factor = spilu(
        dominant,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def _flops(triangle: sparse.coo_matrix, order: Integers) -> int:
    counts = symbolic.column_counts(*symbolic.upper_triangle(triangle.row, triangle.col, order))
    return int(counts @ counts)
