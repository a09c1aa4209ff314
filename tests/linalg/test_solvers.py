"""The Kronecker algebra and both solvers, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lgcp_spde.linalg import krylov
from lgcp_spde.linalg.batch import BatchCholesky
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.direct import Direct
from lgcp_spde.linalg.iterative import Iterative
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product
from lgcp_spde.linalg.solver import System

seeds = st.integers(0, 1000)


def definite(size, density, rng):
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    return sparse.csr_matrix(root @ root.T + np.eye(size))


def tridiagonal(size, rng):
    root = sparse.diags([1 + rng.random(size), rng.random(size - 1)], [0, -1], (size, size))
    return root @ root.T


def dense(pattern, blocks):
    return sum(
        np.kron(pattern.space.matrix(column).toarray(), pattern.time.matrix(unit).toarray())
        for column, unit in zip(blocks.T, np.eye(len(pattern.time)), strict=True)
    )


@given(st.integers(1, 30), st.integers(1, 7), seeds)
def test_products_and_folds_match_dense_algebra(nodes, knots, seed):
    rng = np.random.default_rng(seed)
    in_space, in_time = definite(nodes, 0.1, rng), tridiagonal(knots, rng)
    pattern = KroneckerPattern(PairPattern(in_space), PairPattern(in_time))
    blocks, folded = rng.normal(size=pattern.zeros().shape), pattern.zeros()
    matrix, (left, right) = dense(pattern, blocks), rng.normal(size=(2, 3, pattern.size))
    np.testing.assert_allclose(pattern.operator(blocks)(left), left @ matrix, atol=1e-12)
    product = Product(pattern, pattern.space.values(in_space), pattern.time.values(in_time))
    np.testing.assert_allclose(product(left), left @ sparse.kron(in_space, in_time), atol=1e-11)
    pattern.add_products(folded, left, right, 0.5)
    assert np.vdot(folded, blocks) == pytest.approx(np.trace(left @ matrix @ right.T) / 2)


@given(st.integers(1, 90), st.floats(0, 0.15), st.integers(1, 19), seeds)
def test_batched_factors_match_dense_algebra(size, density, count, seed):
    rng = np.random.default_rng(seed)
    base, added = definite(size, density, rng), definite(size, density / 2, rng)
    pattern, multiples = PairPattern(abs(base) + abs(added)), 3 * rng.random(count)
    factors = BatchCholesky(pattern, rng.permutation(size), count)
    log_determinant = factors.factor(pattern.values(base), pattern.values(added), multiples)
    matrices = base.toarray() + multiples[:, None, None] * added.toarray()
    inverses = np.linalg.inv(matrices)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrices)[1].sum())
    np.testing.assert_allclose(
        factors.selected_inverse()[:, :count].T,
        inverses[:, pattern.rows, pattern.columns],
        atol=1e-11,
    )
    right = rng.normal(size=(2, size, factors.width))
    factors.substitute(solution := right.copy(), forward=True, backward=True)
    expected = np.einsum("kij,rjk->rik", inverses, right[..., :count])
    np.testing.assert_allclose(solution[..., :count], expected, atol=1e-11)
    with pytest.raises(NotPositiveDefinite):
        factors.factor(-pattern.values(base), 0 * pattern.values(added), multiples)


@given(st.integers(1, 60), seeds)
def test_conjugate_gradients_reach_their_tolerance(size, seed):
    rng = np.random.default_rng(seed)
    matrix, right = definite(size, 0.2, rng).toarray(), rng.normal(size=(3, size))
    right[1] = 0
    arguments = lambda v: v @ matrix, lambda v: v / np.diag(matrix), right, 1e-10
    for start in (None, rng.normal(size=right.shape) * right):
        solution, solved = krylov.conjugate_gradients(*arguments, start=start)
        assert solved
        np.testing.assert_allclose(solution @ matrix, right, atol=1e-7)
    assert not krylov.conjugate_gradients(*arguments, most=0)[1]


@pytest.mark.parametrize("room", [1e9, 0])
def test_lanczos_gives_the_inverse_root_and_the_log(room, monkeypatch):
    monkeypatch.setattr(krylov, "_KEPT_BYTES", room)
    rng = np.random.default_rng(0)
    matrix, vectors = definite(200, 0.02, rng).toarray() / 4, rng.normal(size=(3, 200))
    values, axes = np.linalg.eigh(matrix)
    spectrum = krylov.inverse_root(lambda v: v @ matrix - v, vectors, 1e-7)
    np.testing.assert_allclose(
        spectrum.inverse_root_times, vectors @ axes / values**0.5 @ axes.T, atol=1e-5
    )
    logs = (spectrum.weights * np.log(spectrum.values)).sum(axis=1)
    np.testing.assert_allclose(logs, (vectors @ axes) ** 2 @ np.log(values), atol=1e-8)
    with pytest.raises(NotPositiveDefinite):
        krylov.inverse_root(lambda v: -v @ matrix - v, vectors, 1e-7)


def factored(kind, roughness, nodes=12, knots=4):
    """A solver holding A ⊗ B + D, that matrix, and a random one on its pattern."""
    rng = np.random.default_rng(0)
    links, in_time = tridiagonal(nodes, rng), tridiagonal(knots, rng)
    time = PairPattern(in_time)
    whole, near = (KroneckerPattern(PairPattern(m), time) for m in (links @ links, links))
    base = Product(whole, whole.space.values(links @ links) / 10, time.values(in_time))
    counts = np.outer(rng.random(nodes), rng.random(knots)) * 5
    counts *= np.exp(roughness * rng.normal(size=counts.shape))
    blocks = near.zeros()
    blocks[np.ix_(near.space.diagonal, time.diagonal)] = counts
    solver = Direct(whole, near) if kind is Direct else Iterative(whole, near, np.arange(nodes), 0)
    solver.factor(System(base, near, blocks))
    matrix = sparse.kron(links @ links / 10, in_time).toarray() + np.diag(counts.ravel())
    return solver, matrix, rng.normal(size=whole.zeros().shape)


@pytest.mark.parametrize(("kind", "roughness"), [(Direct, 2), (Iterative, 0)])
def test_solvers_are_exact_where_they_should_be(kind, roughness):
    solver, matrix, other = factored(kind, roughness)
    log_determinant, folded = solver.invert(0)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    trace = np.trace(np.linalg.solve(matrix, dense(solver.whole, other)))
    assert np.vdot(folded, other) == pytest.approx(trace)
    np.testing.assert_allclose(solver.precondition(matrix), np.eye(len(matrix)), atol=1e-10)


def test_probes_are_unbiased_far_from_separable():
    solver, matrix, other = factored(Iterative, 2, nodes=150)
    estimates = np.array(
        [(log, np.vdot(folded, other)) for log, folded in map(solver.invert, range(400))]
    )
    exact = (
        np.linalg.slogdet(matrix)[1],
        np.trace(np.linalg.solve(matrix, dense(solver.whole, other))),
    )
    assert (np.abs(estimates.mean(axis=0) - exact) < 4 * estimates.std(axis=0) / 20).all()
    assert solver.invert(0)[0] == estimates[0, 0]
    np.testing.assert_allclose(solver.solve(matrix[:2], 1e-10), np.eye(2, 600), atol=1e-7)


@pytest.mark.parametrize("kind", [Direct, Iterative])
def test_draws_have_the_inverse_as_covariance(kind):
    solver, matrix, _ = factored(kind, 2)
    white = solver.draw(10_003, np.random.default_rng(0)) @ np.linalg.cholesky(matrix)
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(len(matrix)), atol=0.05)
