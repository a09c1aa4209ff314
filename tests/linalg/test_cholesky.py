import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcp_spde.linalg.cholesky import Cholmod, NotPositiveDefinite, SuperLU

absent = importlib.util.find_spec("sksparse") is None
backends = pytest.mark.parametrize(
    "backend",
    [SuperLU, pytest.param(Cholmod, marks=pytest.mark.skipif(absent, reason="no CHOLMOD"))],
)


def random_definite(size, density, rng):
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    return root @ root.T + np.eye(size)


def assert_matches_dense(backend, matrix, rng):
    rows, columns = np.nonzero(np.tril(matrix))
    cholesky = backend(rows, columns)
    # The second matrix has exact zeros on the pattern, which SciPy drops from its factor.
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


def test_without_cholmod_the_advice_is_given_once():
    program = (
        "import sys; sys.modules['sksparse'] = None\n"
        "from lgcp_spde.linalg.cholesky import backend\n"
        "print(backend().__name__, backend().__name__)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env={})
    assert result.stdout.split() == ["SuperLU", "SuperLU"]
    assert result.stderr.count("pip install 'scikit-sparse<0.5'") == 1
