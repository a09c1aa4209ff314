"""The portable order, and the draws that rest on it."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lgcp_spde.linalg.cholesky import Supernodal, backend
from lgcp_spde.linalg.dissection import dissect
from lgcp_spde.linalg.ordering import portable_order


def lattice(*sides):
    """Each point is joined to all that are within one step along every axis."""
    matrix = sparse.identity(1)
    for side in sides:
        matrix = sparse.kron(matrix, sparse.diags([-1.0, 3, -1], [-1, 0, 1], (side, side)), "csr")
    return matrix


def flops(matrix, order):
    triangle = sparse.tril(matrix.tocsr()[order][:, order])
    return Supernodal(triangle.row.astype(int), triangle.col.astype(int), ordered=True).flops


@given(size=st.integers(1, 200), density=st.floats(0, 0.3), seed=st.integers(0, 1000))
def test_a_dissection_lists_each_vertex_once(size, density, seed):
    joined = np.triu(np.random.default_rng(seed).random((size, size)) < density**2, 1)
    graph = sparse.csr_matrix(joined | joined.T)
    order = dissect(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    assert sorted(order) == list(range(size))


@pytest.mark.parametrize("sides", [(70, 70), (14, 14, 14)])
@pytest.mark.parametrize("hubs", [0, 3])
def test_the_portable_order_leaves_little_more_work_than_metis(sides, hubs):
    pytest.importorskip("pymetis")
    matrix = lattice(*sides)
    border = np.ones((hubs, matrix.shape[0]))
    matrix = sparse.bmat([[np.eye(hubs), border], [border.T, matrix]])
    triangle = sparse.tril(matrix)
    entries = triangle.row.astype(int), triangle.col.astype(int)
    order = portable_order(*entries, matrix.shape[0])
    assert flops(matrix, order) < 1.5 * Supernodal(*entries).flops


def test_a_graph_of_many_small_pieces_has_no_fill():
    matrix = sparse.kron(sparse.identity(20_000), np.ones((3, 3)), "csr")
    triangle = sparse.tril(matrix)
    order = portable_order(triangle.row, triangle.col, 60_000)
    assert flops(matrix, order) == 20_000 * (9 + 4 + 1)


@pytest.mark.parametrize("sides", [(9, 8), (12, 12, 12)])
def test_a_draw_is_the_dense_one_whatever_is_installed(sides, monkeypatch):
    matrix = lattice(*sides)
    triangle = sparse.tril(matrix)
    entries = triangle.row.astype(int), triangle.col.astype(int)
    white = np.random.default_rng(0).standard_normal(matrix.shape[0])
    order = portable_order(*entries, len(white))
    exact = np.empty(len(white))
    root = np.linalg.cholesky(matrix.toarray()[np.ix_(order, order)])
    exact[order] = np.linalg.solve(root.T, white[order])
    for _ in range(2):
        cholesky = backend()(*entries)
        for scale in (1, 4):
            cholesky.factor(scale * triangle.data)
            np.testing.assert_allclose(cholesky.draw(white), exact / scale**0.5, atol=1e-10)
        monkeypatch.setenv("LGCP_SPDE_CHOLESKY", "scipy")
        monkeypatch.setitem(sys.modules, "pymetis", None)
