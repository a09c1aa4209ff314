"""The history over dense catalogues, where sums go through grids, against all pairs."""

import numpy as np
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.geometry.cells import plain_cells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.history.integrals.lattice import choose_lattice
from lgcp_spde.history.integrals.on_lattice import history_weights
from lgcp_spde.history.sums.gauss_transform import DENSE, DENSE_IN_LANES, ceilings, dense_events
from lgcp_spde.history.sums.neighbours import DEPTH, index_sources
from lgcp_spde.history.sums.total import kernel_sums, survivors

kernels = st.builds(
    twins.kernel,
    st.just(1.0),
    st.floats(0.01, 12),
    st.floats(0.3, 5),
    st.floats(-0.8, 0.8),
    st.sampled_from([0.0, 0.3]),
)


def catalogue(kernel, seed, count=1200, many=DENSE):
    """A crowd, and some stragglers far from it."""
    places, times = np.hsplit(np.random.default_rng(seed).random((count, 3)) * [1, 1, 10], [2])
    places[::10] *= 30
    times = np.sort(times[:, 0])
    sources = index_sources(kernel.whiten(places - places[0]), times)
    assert 0.2 < dense_events(sources, DEPTH / kernel.decay.rate, many).mean() < 1
    return places, times


def all_pairs(kernel, places, times, at_places, at_times):
    """k and its three shape derivatives, as (4, target, event)."""
    ages = kernel.decay.rate * (at_times[:, None] - kernel.recovery - times)
    squares = kernel.whiten(at_places[:, None] - places) ** 2
    k = np.exp(-np.abs(ages) - squares.sum(axis=2) / 2) * (ages > 0)
    return np.array([k, -ages * k, squares[..., 0] * k, squares[..., 1] * k])


@given(kernels, st.integers(0, 1000))
def test_sums_and_their_derivatives_match_all_pairs(kernel, seed):
    places, times = catalogue(kernel, seed, 4800, DENSE_IN_LANES)
    targets = places[::-97] * 1.5, times[::-97]
    expected = all_pairs(kernel, places, times, *targets).sum(axis=2).T
    found = kernel_sums(kernel, (places, times), *targets)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5 * expected[:, 0].max())


@given(kernels, st.integers(0, 1000), st.integers(1, 200))
def test_sums_in_lanes_match_all_pairs_however_the_targets_are_grouped(kernel, seed, count):
    """Times are rounded, so that many targets lie exactly where an event begins to act."""
    rng = np.random.default_rng(seed)
    places = 12 * rng.random((count, 2))
    times = np.sort(rng.integers(0, 40, count)) / 4
    order = rng.permutation(count)
    found = kernel_sums(kernel, (places, times), places[order], times[order])
    expected = all_pairs(kernel, places, times, places[order], times[order]).sum(axis=2).T
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-6)
    alone = kernel_sums(kernel, (places, times), places[order[:1]], times[order[:1]])
    np.testing.assert_array_equal(alone, found[:1])


@given(kernels, st.integers(0, 1000))
def test_survivors_match_one_by_one_thinning(kernel, seed):
    places, times = catalogue(kernel, seed, 1000)
    pairs = all_pairs(kernel, places, times, places, times)[0]
    limits = np.random.default_rng(seed).random(1000) * np.median(pairs.sum(axis=1))
    kept = np.zeros(1000, bool)
    for k in range(1000):
        kept[k] = pairs[k] @ kept < limits[k]
    np.testing.assert_array_equal(survivors(kernel, places, times, limits), kept)


@given(kernels, st.integers(0, 1000))
def test_ceilings_bound_the_sums_around_them(kernel, seed):
    places, times = catalogue(kernel, seed)
    rng, points = np.random.default_rng(seed), kernel.whiten(places)
    centres = points + rng.uniform(-8, 8, points.shape)
    tops = ceilings(points, kernel.decay.rate * times, centres)
    sums = kernel_sums(kernel, (places, times), places, times + kernel.recovery + 1e-9)[:, 0]
    assert (sums <= tops).all() and tops.max() < 4 * sums.max()


@pytest.mark.parametrize("jump", [-0.2, -0.03, 0.03])
def test_interpolated_weights_match_those_summed_cell_by_cell(square, jump):
    kernel, events = (
        twins.kernel(jump, 0.3, 1.5, 0.3, 0.2),
        twins.uniform_events(300, 0).sort_values("t"),
    )
    past = events[["x", "y"]].to_numpy(), events["t"].to_numpy()
    rule = Quadrature(plain_cells(square, 24), np.array([0.0, 4, 10]))
    gridded = choose_lattice(rule.cells, kernel, past, 1)
    plain = choose_lattice(rule.cells, twins.kernel(jump, 0.3, 0.1, 0.3, 0.2), past, 1)
    assert not gridded.sizes.any() and plain.sizes.all()
    found, expected = (history_weights(rule, kernel, *past, one) for one in (gridded, plain))
    for part, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(part, exact, atol=2e-3 * np.abs(exact).max())


@pytest.mark.reference
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_crowd_is_simulated_at_the_rate_of_its_intensity(sign):
    """The count less the integral of the intensity is a martingale, with the count as variance."""
    model = ls.Model(ls.Window(shapely.box(0, 0, 1, 1), (0, 1)), history=ls.Hawkes(recovery=0.0))
    values = {"history.beta": 1.0, "history.sigma": 0.3, "history.eta": 0.0}
    values |= {"Intercept": np.log(20_000), "history.alpha": sign * 0.8 / 20_000}
    events = model.simulate(values, 0)
    assert sign * (len(events) - 20_000) > 2000
    doubled = values | {"Intercept": np.log(40_000)}
    fall = model.log_likelihood(events, values) - model.log_likelihood(events, doubled)
    assert abs(fall + len(events) * np.log(2) - len(events)) < 3.5 * np.sqrt(len(events))
