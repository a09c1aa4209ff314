import numpy as np
import pandas as pd
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import exprel

import lgcp_spde as ls
from lgcp_spde.geometry.cells import plain_cells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.history.integrals.in_time import series
from lgcp_spde.history.integrals.lattice import choose_lattice
from lgcp_spde.history.integrals.on_lattice import history_weights
from lgcp_spde.history.sums.total import kernel_sums

shapes = st.fixed_dictionaries(
    {
        "history.alpha": st.floats(-2, 2),
        "history.beta": st.floats(0.01, 20),
        "history.sigma": st.floats(0.02, 3),
        "history.eta": st.floats(-0.95, 0.95),
        "history.recovery": st.sampled_from([0.0, 0.5, 1.0]),
    }
)


def arrays(events):
    events = events.sort_values("t")
    return events[["x", "y"]].to_numpy(), events["t"].to_numpy()


@given(shapes, st.integers(0, 1000))
def test_neighbour_search_matches_all_pairs(parameters, seed):
    events = twins.uniform_events(300, seed)
    events["t"] = np.sort((2 * events["t"]).round() / 2)  # ties, and lags of exactly the recovery
    kernel = ls.Model(
        ls.Window([(0, 0), (4, 0), (0, 4)], (0, 1)), history=ls.Hawkes(recovery=0.0)
    )._part.effect.at(parameters)
    points = events[["x", "y"]].to_numpy(), events["t"].to_numpy()
    np.testing.assert_allclose(
        kernel.jump * kernel_sums(kernel, points, *points)[:, 0],
        twins.history(parameters, events, events),
        atol=1e-7 * abs(kernel.jump) + 1e-300,
    )


@pytest.mark.parametrize("z", [-300, -12.1, -11.9, -3, -0.69, -0.009, 1e-9, 0.5, 0.71, 6, 80])
def test_series_match_their_integrals(z):
    e = quad(lambda s: exprel(z * s), 0, 1, epsabs=0, epsrel=1e-12)[0]
    f = quad(lambda s: -np.log(s) * exprel(z * s), 0, 1, epsabs=0, epsrel=1e-12)[0]
    np.testing.assert_allclose(series(float(z)), [exprel(z), e, f], rtol=1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"history.alpha": -3.0},
        {"history.alpha": 0.05, "history.sigma": 0.1, "history.recovery": 0.0},
        {"history.alpha": -4.0, "history.sigma": 2.0, "history.beta": 0.05, "history.eta": -0.7},
    ],
)
def test_likelihood_matches_brute_force(square, changes):
    parameters = twins.HISTORY | {"Intercept": -0.5, "x": 0.3, "t": -0.1} | changes
    events = twins.uniform_events(60, 1)
    elsewhere = pd.DataFrame({"x": [2, 4.1, 1], "y": [2, 1, 1], "t": [-1, 3, 11]})
    past = pd.concat([events, elsewhere])

    def background(x, y, t):
        return -0.5 + 0.3 * x - 0.1 * t

    expected = (background(*events.to_numpy().T) + twins.history(parameters, past, events)).sum()
    expected -= twins.integral(parameters, past, background, panels=32)
    model = ls.Model(square, "1 + x + t", history=ls.Hawkes(recovery=0.0))
    assert model.log_likelihood(past, parameters, outside="history") == pytest.approx(
        expected, abs=0.003
    )


def weights_for(window, kernel, events, lattice=None):
    rule = Quadrature(plain_cells(window, 3), np.array([0.0, 4, 10]))
    if lattice is None:
        lattice = choose_lattice(rule.cells, kernel, arrays(events), 1)
    return history_weights(rule, kernel, *arrays(events), lattice), lattice


@given(st.floats(-200, 8), st.floats(0.01, 1), st.integers(0, 1000))
def test_weights_are_never_negative(square, jump, width, seed):
    weights = weights_for(
        square, twins.kernel(jump, 1.0, width, 0.3, 0), twins.uniform_events(30, seed)
    )[0]
    assert np.isfinite(weights).all()
    assert weights[0].min() >= 0


@pytest.mark.parametrize("jump", [0.0, 1.0, 7.0, -30.0])
def test_weight_derivatives_match_differences(square, jump):
    """The large jumps drive weights negative, so they test the chain rule through the limiter."""
    events = twins.uniform_events(40, 2)

    def at(point, lattice=None):
        a, b = np.exp(2 * point[2:])
        kernel = twins.kernel(
            point[0], np.exp(point[1]), np.sqrt((a + b) / 2), (a - b) / (a + b), 0.3
        )
        return weights_for(square, kernel, events, lattice)

    point = np.array([jump, -0.5, -1.0, -1.3])
    weights, lattice = at(point)
    for k, step in enumerate(1e-6 * np.eye(4), start=1):
        difference = (at(point + step, lattice)[0][0] - at(point - step, lattice)[0][0]) / 2e-6
        assert np.abs(difference - weights[k]).max() <= 1e-5 * np.abs(weights[k]).max() + 1e-8


def test_a_very_narrow_kernel_keeps_its_mass(square):
    kernel, events = (
        twins.kernel(1.0, 2.0, 1e-3, 0.0, 0.0),
        twins.uniform_events(200, 3, duration=3),
    )
    added = weights_for(square, kernel, events)[0][0].sum() - square.volume
    each = 2 * np.pi * 1e-6 / 2.0 * series(1.0)[2]
    assert added == pytest.approx(200 * each, rel=0.01)


def test_threads_do_not_change_the_answer(square, monkeypatch):
    model, events = ls.Model(square, history=ls.Hawkes(recovery=0.0)), twins.uniform_events(400, 4)
    values = []
    for threads in "13":
        monkeypatch.setenv("LGCP_SPDE_THREADS", threads)
        values.append(model.log_likelihood(events, twins.HISTORY | {"Intercept": 0}))
    assert values[0] == values[1]
