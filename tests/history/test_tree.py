"""The nearly linear sums of long tails, against every pair."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde._util.complex_step import STEP
from lgcp_spde.history.decays import Exponential, Omori, TaperedOmori
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.spreads import Gaussian, OwnSequence, PowerLaw
from lgcp_spde.history.sums import tree
from lgcp_spde.history.sums.exponentials import integrals_by_step, rates_for, weights_for
from lgcp_spde.history.sums.total import kernel_sums

ETAS = Kernel(1.0, Omori(3e3, 1.05), PowerLaw(0.08, 0.2, 1.5), 0.0, gamma=1.2, centre=0.4)
KERNELS = {
    "etas": ETAS,
    "tapered": replace(ETAS, decay=TaperedOmori(3e3, 0.8, 200.0), widening=0.6, recovery=0.01),
    "broad": replace(ETAS, decay=Omori(1.0, 1.2), spread=PowerLaw(8.0, -0.5, 1.8)),
    "steep": replace(ETAS, decay=Omori(0.05, 5.0), spread=PowerLaw(30.0, 0.0, 8.0)),
    "gaussian": replace(ETAS, spread=Gaussian(12.0, 0.3), widening=0.3),
    "exponential": replace(ETAS, decay=Exponential(0.05), gamma=None),
    "time only": replace(ETAS, spread=OwnSequence()),
}


def quakes(count, seed=0):
    """Bursts along a fault and scattered events, with some at one place and some at one time."""
    rng = np.random.default_rng(seed)
    places = 100 * rng.random((count, 2))
    times = 1000 * rng.random(count)
    places[::2, 1] = places[::2, 0] / 2 + rng.normal(0, 1, len(places[::2]))
    parents = 2 * rng.integers(0, 30, count // 2)
    places[1::2] = places[parents] + 0.1 * rng.standard_cauchy((count // 2, 2)).clip(-99, 99)
    times[1::2] = times[parents] + 10 ** rng.uniform(-4, 2, count // 2)
    places[-200:] = places[-1]
    times[-300:-200] = times[-300]
    order = np.argsort(times)
    return places[order], times[order], rng.exponential(0.43, count)


def exactly(function, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tree, "MANY", 10**9)
        return function(*arguments)


@pytest.mark.parametrize("name", KERNELS)
def test_the_tree_keeps_the_log_likelihood_and_its_gradient(name):
    kernel = KERNELS[name]
    past = quakes(8000)
    if not kernel.spatial:
        past = past[0] // [40, 1e9] * [1, 0], *past[1:]
    layout = tree.TreeLayout(kernel)
    found = kernel_sums(kernel, past, *past[:2], layout)
    assert layout.lists(past, *past[:2]).levels
    exact = exactly(kernel_sums, kernel, past, *past[:2])
    rates = exact[:, :1] + np.quantile(exact[:, 0], 0.1)
    errors = (found - exact) / rates
    assert abs(errors[:, 0].mean()) < 1e-4 and np.abs(errors[:, 0]).max() < 0.03
    sds = np.linalg.norm(exact / rates, axis=0)
    assert (np.abs(errors.sum(axis=0)) <= 0.03 * sds).all()


def test_a_finer_guide_is_more_accurate():
    past = quakes(8000)
    exact = exactly(kernel_sums, ETAS, past, *past[:2])[1:, 0]
    sums = [kernel_sums(ETAS, past, *past[:2], tree.TreeLayout(ETAS, k))[1:, 0] for k in (1, 2)]
    coarse, fine = np.std(np.array(sums) / exact, axis=1)
    assert 0 < fine < coarse / 2


def test_the_work_grows_as_n_log_n():
    def work(count):
        past = quakes(count)
        lists = tree.TreeLayout(ETAS).lists(past, *past[:2])
        spans = lists.leaves.spans
        pairs = (spans[:, 1] - spans[:, 0]) @ (spans[:, 3] - spans[:, 2]) / 2
        return pairs + 60 * sum(len(level.sources) for level in lists.levels)

    assert work(100_000) < 30 * work(10_000)  # every pair would be 100 times


def test_under_one_guide_the_sums_are_smooth():
    past = quakes(5000)
    kernel = KERNELS["tapered"]
    layout = tree.TreeLayout(kernel)

    def total(step):
        decay = TaperedOmori(3e3 * np.exp(step), 0.8 + step, 200.0 + 100 * step)
        spread = PowerLaw(0.08 * np.exp(step), 0.2, 1.5 + step)
        moved = replace(kernel, decay=decay, spread=spread, gamma=1.2 + step, widening=0.6 + step)
        sums = kernel_sums(moved, past, *past[:2], layout)
        slopes = sums[:, 1:] @ [1, 1, 1, 1, 100, 1, 1, 1]
        return np.log(sums[:, 0] + 1e-5).sum(), (slopes / (sums[:, 0] + 1e-5)).sum()

    difference = (total(1e-6)[0] - total(-1e-6)[0]) / 2e-6
    assert total(0.0)[1] == pytest.approx(difference, rel=2e-5)


def test_a_guide_gives_way_only_when_it_is_outgrown():
    past = quakes(4000)
    layout = tree.layout_for(ETAS, past, 1, None)
    near, narrow = (replace(ETAS, spread=PowerLaw(k, 0.2, 1.5)) for k in (0.09, 0.02))
    assert tree.layout_for(near, past, 1, layout) is layout
    assert tree.layout_for(narrow, past, 1, layout).kernel is narrow
    assert tree.layout_for(ETAS, quakes(2000), 1, None) is None


@settings(max_examples=30)
@given(log_rate=st.floats(-6, 12), p=st.floats(0.3, 6), log_tau=st.floats(0, 12))
def test_exponentials_follow_a_decay(log_rate, p, log_tau):
    """The error's integral over the ages is what moves a likelihood."""
    decay = TaperedOmori(np.exp(log_rate), p, np.exp(log_tau))
    rates = rates_for(decay, 1000.0, 1) + decay.taper
    ages = np.geomspace(1e-3 / decay.steepness, 1000, 3000)
    found = weights_for(decay, rates, 1000.0) @ np.exp(-np.outer(rates, ages))
    exact = decay.value(ages)
    by_rate = next(decay.perturbed()).value(ages).imag / STEP
    assert np.abs(found[0] - exact) @ ages < 1e-3 * (exact @ ages)
    assert abs((found[0] - exact) @ ages) < 5e-5 * (exact @ ages)
    assert np.abs(found[1] - by_rate) @ ages < 1e-2 * (exact @ ages)


@pytest.mark.parametrize("link", ["additive", "log"])
@pytest.mark.reference
def test_a_large_catalogues_log_likelihood_is_within_its_bound(link):
    places, times, marks = quakes(3200)
    events = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "t": times, "m": marks})
    window = ls.Window(shapely.box(-20, -20, 120, 120), (0, 1100))
    history = ls.Hawkes(link=link, decay="power", spread="power", mark="m", eta=0.0, recovery=0.0)
    shape = {"alpha": 20.0, "beta": 1e3, "sigma": 0.2, "p": 1.1, "q": 1.5, "gamma": 1.0}
    shape["alpha"] /= 1 if link == "additive" else 2e4
    values = {"Intercept": -9.5} | {f"history.{k}": v for k, v in shape.items()}
    arguments = ls.Model(window, history=history).log_likelihood, events, values
    gap = arguments[0](*arguments[1:]) - exactly(*arguments)
    assert 0 < abs(gap) < 1e-4 * len(events)


@pytest.mark.parametrize("name", ["etas", "tapered"])
def test_integrals_by_step_are_those_of_every_event(name):
    decay = KERNELS[name].decay
    _, onsets, masses = quakes(1000)
    steps = np.concatenate([[100], onsets[(onsets > 100) & (onsets < 900)][::5], [900]])
    ages = (steps[:, None] - onsets).clip(0)
    exact = decay.integral(ages[:-1], ages[1:]) @ masses
    np.testing.assert_allclose(integrals_by_step(decay, onsets, masses, steps), exact, 1e-4, 1e-12)
