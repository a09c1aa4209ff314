import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcp_spde.linalg.cholesky import NotPositiveDefinite, Supernodal, backend

backends = pytest.mark.parametrize("backend", list(dict.fromkeys([Supernodal, backend()])))


def random_definite(size, density, rng):
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    return root @ root.T + np.eye(size)


def assert_matches_dense(backend, matrix, rng):
    rows, columns = np.nonzero(np.tril(matrix))
    cholesky = backend(rows, columns)
    # The second matrix has exact zeros on the pattern.
    for current in (matrix, np.diag(np.diag(matrix)), 2 * matrix):
        cholesky.factor(current[rows, columns])
        inverse, right = np.linalg.inv(current), rng.normal(size=(len(matrix), 2))
        assert cholesky.log_determinant == pytest.approx(np.linalg.slogdet(current)[1], abs=1e-8)
        np.testing.assert_allclose(cholesky.selected_inverse(), inverse[rows, columns], atol=1e-10)
        np.testing.assert_allclose(cholesky.solve(right), inverse @ right, atol=1e-10)


@backends
@given(size=st.integers(1, 80), density=st.floats(0, 0.2), seed=st.integers(0, 1000))
def test_factor_matches_dense_algebra(backend, size, density, seed):
    rng = np.random.default_rng(seed)
    assert_matches_dense(backend, random_definite(size, density, rng), rng)


@backends
def test_supernodes_wider_than_one_block(backend):
    rng = np.random.default_rng(0)
    assert_matches_dense(backend, random_definite(600, 0.02, rng), rng)


@backends
@pytest.mark.parametrize("corner", [2.0, 1.0, np.nan])
def test_a_bad_matrix_is_refused_and_the_next_is_factored(backend, corner):
    cholesky = backend(np.array([0, 1, 1]), np.array([0, 0, 1]))
    with pytest.raises(NotPositiveDefinite):
        cholesky.factor(np.array([1, corner, 1]))
    cholesky.factor(np.array([2.0, 1, 2]))
    assert cholesky.log_determinant == pytest.approx(np.log(3))


def test_without_metis_the_order_is_the_portable_one(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    rng = np.random.default_rng(0)
    assert_matches_dense(Supernodal, random_definite(200, 0.01, rng), rng)


@pytest.mark.parametrize("metis", [True, False])
def test_the_order_keeps_a_grids_factor_far_below_its_band(metis, monkeypatch):
    if not metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    nodes = np.arange(100**2).reshape(100, 100)
    rows = np.concatenate([nodes, nodes[1:], nodes[:, 1:]], axis=None)
    columns = np.concatenate([nodes, nodes[:-1], nodes[:, :-1]], axis=None)
    assert Supernodal(rows, columns).flops < 0.3 * 100**4


def test_without_cholmod_the_packages_own_serves_in_silence():
    program = (
        "import sys; sys.modules['sksparse'] = None\n"
        "from lgcp_spde.linalg.cholesky import backend\n"
        "print(backend().__name__)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env={})
    assert (result.stdout.strip(), result.stderr) == ("Supernodal", "")
