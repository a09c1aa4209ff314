"""The paths that only a large survey takes, against those of a small one."""

from unittest import mock

import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import lgcp_spde as ls
from lgcp_spde._util import large_arrays, threads
from lgcp_spde._util.large_arrays import Transposed, dot, entrywise, sparse_times
from lgcp_spde.history import links
from lgcp_spde.linalg import batch

sizes = st.integers(1, 40)
seeds = st.integers(0, 1000)


def all_large():
    return mock.patch.multiple(large_arrays, _BLOCK=50, _LARGE=1, _LARGE_PRODUCT=1)


@given(sizes, sizes, seeds)
def test_entrywise_work_in_blocks_equals_that_on_the_whole(rows, columns, seed):
    rng = np.random.default_rng(seed)
    first = rng.normal(size=(rows, columns))
    others = rng.normal(size=(rows, 1)), 1j * rng.normal(size=columns), 2.0

    def formula(a, b, c, d):
        return a * b + c / d

    with all_large():
        np.testing.assert_array_equal(entrywise(formula, first, *others), formula(first, *others))
        squares = first**2
        np.testing.assert_array_equal(entrywise(np.square, first, out=first), squares)


@pytest.mark.filterwarnings("error")
def test_an_overflow_that_the_caller_ignores_is_ignored_on_every_thread(monkeypatch):
    monkeypatch.setenv("LGCP_SPDE_THREADS", "4")
    monkeypatch.setattr(threads, "_LEAST_WORK", 1)
    with all_large(), np.errstate(over="ignore"):
        assert np.isinf(entrywise(np.exp, np.full(1_000_000, 1e4))).all()


@given(sizes, sizes, st.integers(8, 20), seeds)
def test_sparse_products_match_dense_ones(rows, columns, width, seed):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.3)
    matrix = sparse.csr_matrix(dense)
    right = rng.normal(size=(width, columns)).T
    left = rng.normal(size=(rows, width))
    with all_large():
        np.testing.assert_allclose(sparse_times(matrix, right), dense @ right, atol=1e-12)
        np.testing.assert_allclose(Transposed(matrix) @ left, dense.T @ left, atol=1e-12)


def test_a_dot_with_single_precision_is_summed_in_double():
    right = np.tile(np.float32([2**25, 1, -(2**25)]), 1000)
    assert dot(np.ones(3000), right) == 1000


def test_a_fit_is_the_same_by_a_large_surveys_paths(square, coarse, monkeypatch):
    model = ls.Model(
        square, "1 + x", field=ls.Matern(coarse, 9), history=ls.Hawkes(eta=0.0, recovery=0.0)
    )
    events = twins.uniform_events(300, 5)
    small = model.fit(events, "eb", solver="iterative").summary()
    monkeypatch.setattr(batch, "_CACHED", 0)
    monkeypatch.setattr(links, "_MOST_IN_DOUBLE", 0)
    with all_large():
        large = model.fit(events, "eb", solver="iterative").summary()
    assert not large["mean"].equals(small["mean"])
    np.testing.assert_allclose((large["q500"] - small["q500"]) / small["sd"], 0, atol=0.02)
    np.testing.assert_allclose(large["sd"], small["sd"], rtol=0.02)
