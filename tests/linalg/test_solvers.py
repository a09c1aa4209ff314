"""The Kronecker algebra and both solvers, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lgcp_spde.linalg import batch, krylov
from lgcp_spde.linalg.batch import BatchCholesky
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.direct import Direct
from lgcp_spde.linalg.iterative import Iterative
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern, Product
from lgcp_spde.linalg.ordering import fill_reducing_order
from lgcp_spde.linalg.pattern import Base, Pattern
from lgcp_spde.linalg.schur import Schur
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
    shape = len(pattern.space), len(pattern.time)
    blocks, packed = rng.normal(size=shape), np.zeros(shape)
    matrix, (left, right) = dense(pattern, blocks), rng.normal(size=(2, 3, pattern.size))
    np.testing.assert_allclose(pattern.operator(blocks)(left), left @ matrix, atol=1e-12)
    product = Product(pattern, pattern.space.values(in_space), pattern.time.values(in_time))
    np.testing.assert_allclose(product(left), left @ sparse.kron(in_space, in_time), atol=1e-11)
    pattern.add_products(packed, left, right, 0.5)
    assert np.vdot(packed, blocks) == pytest.approx(np.trace(left @ matrix @ right.T) / 2)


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


@pytest.mark.parametrize("reach", [3, 300])
def test_factors_kept_in_single_precision_stay_close_even_for_a_long_range(reach, monkeypatch):
    """A Matérn precision on a grid. The longer range has a condition number above 1e10."""
    monkeypatch.setattr(batch, "_CACHED", 0)
    steps = sparse.diags([1.0, -1.0], [0, 1], (19, 20))
    root = sparse.kronsum(steps.T @ steps, steps.T @ steps) + 8 / reach**2 * sparse.identity(400)
    base = root @ root
    pattern = PairPattern(base)
    multiples = np.geomspace(1e-12, 1, 9)
    factors = BatchCholesky(pattern, fill_reducing_order(pattern.rows, pattern.columns, 400), 9)
    assert factors._lower.dtype == np.float32
    added = pattern.values(sparse.identity(400))
    log_determinant = factors.factor(pattern.values(base), added, multiples)
    matrices = base.toarray() + multiples[:, None, None] * np.eye(400)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrices)[1].sum(), abs=1e-5)
    inverse = factors.selected_inverse()[:, :9].T
    expected = np.linalg.inv(matrices)[:, pattern.rows, pattern.columns]
    scales = expected.max(axis=1, keepdims=True)
    np.testing.assert_allclose(inverse / scales, expected / scales, atol=1e-4)
    # A gradient needs tr(H⁻¹ ∂H), in which large entries cancel. Here it is the size.
    entries = pattern.values(base) + multiples[:, None] * added
    np.testing.assert_allclose((inverse * entries) @ pattern.copies, 400, atol=1e-3)
    colour = np.repeat(np.eye(400)[..., None], factors.width, axis=2)
    factors.substitute(colour, forward=False, backward=True)
    for k, matrix in enumerate(matrices):
        white = colour[..., k] @ matrix @ colour[..., k].T
        np.testing.assert_allclose(white, np.eye(400), atol=1e-2)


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


def as_dense(pattern, values):
    rows, columns, source = pattern.entries()
    matrix = np.zeros((pattern.size,) * 2)
    matrix[rows, columns] = matrix[columns, rows] = values[source]
    return matrix


def factored(kind, roughness, nodes=12, knots=4, others=0):
    """A solver holding Q + D, that matrix, and a random one on its pattern. Each of the `others`
    comes before the lead, and shares its data with a few of the lead's unknowns."""
    rng = np.random.default_rng(0)
    links, in_time = tridiagonal(nodes, rng), tridiagonal(knots, rng)
    time, size = PairPattern(in_time), others + nodes * knots
    leads = [KroneckerPattern(PairPattern(m), time) for m in (links @ links, links)]
    lead = Product(leads[0], leads[0].space.values(links @ links) / 10, time.values(in_time))
    counts = np.outer(rng.random(nodes), rng.random(knots)) * 5
    counts *= np.exp(roughness * rng.normal(size=counts.shape))
    basis = np.hstack([rng.random((counts.size, others)) < 0.1, np.eye(counts.size)])
    data = basis.T * counts.ravel() @ basis
    prior = sparse.block_diag([np.eye(others), sparse.kron(links @ links / 10, in_time)]).toarray()
    parts, rest, of_rest = [(slice(others, size), lead)], None, np.zeros(0)
    if others:
        rest = PairPattern(sparse.csr_matrix((data + prior) * (np.arange(size) < others)))
        of_rest = prior[rest.rows, rest.columns]
        own = KroneckerPattern(*(PairPattern(sparse.identity(n)) for n in (others, 1)))
        parts.append((slice(0, others), Product(own, np.ones(others), np.ones(1))))
    whole, near = (Pattern(each, rest, others) for each in leads)
    values = near.zeros()
    rows, columns, source = near.entries()
    values[source] = data[rows, columns]
    few = np.arange(others // 2 if kind is Schur else 0)
    solver = Direct(whole, near)
    if kind is not Direct:
        solver = Iterative(whole, near, np.arange(nodes), 0, few)
    solver = Schur(solver, few) if kind is Schur else solver
    solver.factor(System(Base(parts, lead, of_rest), near, values))
    return solver, prior + data, rng.normal(size=len(whole))


@given(st.integers(0, 9), seeds)
def test_a_bordered_pattern_matches_dense_algebra(others, seed):
    solver, matrix, other = factored(Direct, 1, others=others)
    pattern, packed = solver.whole, solver.whole.zeros()
    left, right = np.random.default_rng(seed).normal(size=(2, 3, pattern.size))
    np.testing.assert_allclose(solver.system(left), left @ matrix, atol=1e-11)
    np.testing.assert_array_equal(other[pattern.diagonal], np.diag(as_dense(pattern, other)))
    pattern.add_products(packed, left, right, 0.5)
    assert packed @ other == pytest.approx(np.trace(left @ as_dense(pattern, other) @ right.T) / 2)


@pytest.mark.parametrize(
    ("kind", "roughness", "others"), [(Direct, 2, 0), (Direct, 2, 6), (Iterative, 0, 0)]
)
def test_solvers_are_exact_where_they_should_be(kind, roughness, others):
    solver, matrix, other = factored(kind, roughness, others=others)
    log_determinant, packed = solver.invert(0)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    trace = np.trace(np.linalg.solve(matrix, as_dense(solver.whole, other)))
    assert packed @ other == pytest.approx(trace)
    np.testing.assert_allclose(solver.precondition(matrix), np.eye(len(matrix)), atol=1e-10)


@pytest.mark.parametrize(("kind", "others"), [(Iterative, 0), (Iterative, 20), (Schur, 20)])
@pytest.mark.reference
def test_probes_are_unbiased_far_from_separable(kind, others):
    solver, matrix, other = factored(kind, 2, nodes=150, others=others)
    estimates = np.array([(log, packed @ other) for log, packed in map(solver.invert, range(400))])
    exact = (
        np.linalg.slogdet(matrix)[1],
        np.trace(np.linalg.solve(matrix, as_dense(solver.whole, other))),
    )
    assert (np.abs(estimates.mean(axis=0) - exact) < 4 * estimates.std(axis=0) / 20).all()
    assert solver.invert(0)[0] == estimates[0, 0]
    for start in (None, np.ones((2, len(matrix)))):
        found = solver.solve(matrix[-2:], 1e-10, start)
        atol = 1e-3 if kind is Schur else 1e-7  # its coupling is solved for to 1e-4
        np.testing.assert_allclose(found, np.eye(len(matrix))[-2:], atol=atol)


@pytest.mark.parametrize(("kind", "others"), [(Direct, 0), (Iterative, 0), (Schur, 6)])
def test_draws_have_the_inverse_as_covariance(kind, others):
    solver, matrix, _ = factored(kind, 2, others=others)
    noise = np.random.default_rng(0).standard_normal((10_003, solver.width))
    white = solver.colour(noise) @ np.linalg.cholesky(matrix)
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(len(matrix)), atol=0.05)
