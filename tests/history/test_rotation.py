"""The history in a shearing disc, against plain sums and integrals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.history.integrals.weights import lattice_for, weights_under
from lgcp_spde.history.sums.total import kernel_sums

CURVE = ls.Rotation([1.0], [0.5], now=10, centre=(1, 2))
ROUND = twins.HISTORY | {"history.eta": 0.0}


def back(places, times):
    """The twin of CURVE: solid out to 1, and flat beyond."""
    x, y = places[..., 0] - 1, places[..., 1] - 2
    angle = 0.5 / np.maximum(np.hypot(x, y), 1) * (times - 10)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([x * cos - y * sin, x * sin + y * cos], axis=-1)


def history(parameters, past, at):
    past, at = past.to_numpy(), at.to_numpy()
    apart = back(at[:, None, :2], at[:, None, 2]) - back(past[:, :2], at[:, None, 2])
    lags = at[:, None, 2] - past[:, 2]
    return (twins.spatial_kernel(parameters, apart) * twins.temporal_kernel(parameters, lags)).sum(
        1
    )


@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(-50, 50))
def test_positions_follow_the_orbits(x, y, t):
    exact = back(np.array([x, y]), t) + [1, 2]
    np.testing.assert_allclose(CURVE.positions(x, y, t)[0], exact, atol=1e-9)


@pytest.mark.parametrize(("alpha", "width"), [(0.3, 0.3), (-0.05, 0.06), (-3.0, 1.2)])
def test_the_likelihood_matches_its_twin(square, alpha, width):
    from scipy.stats import qmc

    parameters = ROUND | {"history.alpha": alpha, "history.sigma": width}
    events, model = (
        twins.uniform_events(25, 0),
        ls.Model(square, "0", history=ls.Hawkes(rotation=CURVE, recovery=0.0)),
    )
    points = pd.DataFrame(qmc.Sobol(3, seed=0).random(2**17) * [4, 4, 10])
    excess = 160 * np.expm1(history(parameters, events, points)).mean()
    at_events = history(parameters, events, events).sum()
    ours = at_events - model.log_likelihood(events, parameters) - 160
    assert ours == pytest.approx(excess, rel=0.02)


def test_the_weights_have_exact_derivatives(square):
    spec = ls.Model(square, history=ls.Hawkes(rotation=CURVE, recovery=0.0))._part
    events = twins.uniform_events(40, 1).sort_values("t").to_numpy()
    rule, past = Quadrature(spec.cells, np.array([0, 3.3, 10])), (events[:, :2], events[:, 2])

    def kernel(jump=1.0, beta=1.0, sigma=1.0):
        still = twins.kernel(-jump, 0.8 * beta, 0.1 * sigma, 0.0, 0.5)
        return replace(still, frames=spec.effect.frames)

    lattice = lattice_for(rule, kernel(), past)
    _, by_jump, by_beta, *by_widths = weights_under(rule, kernel(), past, lattice)
    for name, exact in ("jump", -by_jump), ("beta", by_beta), ("sigma", sum(by_widths)):
        low, high = (
            weights_under(rule, kernel(**{name: k}), past, lattice) for k in np.exp([-1e-4, 1e-4])
        )
        np.testing.assert_allclose((high[0] - low[0]) / 2e-4, exact, atol=1e-3 * abs(exact).max())


def test_sums_use_the_places_at_the_later_time(square):
    kernel = ls.Model(square, history=ls.Hawkes(rotation=CURVE, recovery=0.0))._part.effect.at(
        ROUND
    )
    past, at = twins.uniform_events(200, 0).sort_values("t"), twins.uniform_events(300, 1)
    arrays = [part for t in (past, at) for part in (t[["x", "y"]].to_numpy(), t["t"].to_numpy())]
    ours, exact = (
        kernel.jump * kernel_sums(kernel, arrays[:2], *arrays[2:])[:, 0],
        history(ROUND, past, at),
    )
    still = twins.history(ROUND, past, at)
    assert np.std(ours - exact) < 0.1 * np.std(exact)
    assert np.std(ours - exact) < 0.2 * np.std(still - exact)


@pytest.mark.reference
@pytest.mark.parametrize("alpha", [-0.5, 0.1])
def test_simulated_events_have_their_compensator(square, alpha):
    """Both the count and the history's sum over events equal their integrals, on average."""
    model, truth = (
        ls.Model(square, "0", history=ls.Hawkes(rotation=CURVE, recovery=0.0)),
        ROUND | {"history.alpha": alpha},
    )
    gaps = []
    for seed in range(25):
        events, points = model.simulate(truth, seed), twins.uniform_events(3000, 100 + seed)
        flat = history(truth, events, points)
        expected = 160 * np.exp(flat).mean(), 160 * (flat * np.exp(flat)).mean()
        gaps.append(np.subtract([len(events), history(truth, events, events).sum()], expected))
    assert (np.abs(np.mean(gaps, axis=0)) < 3.5 * np.std(gaps, axis=0) / 5).all()


@pytest.mark.reference
def test_the_curve_recovers_a_kernel_that_shear_hides():
    window = ls.Window(shapely.Point(0, 0).buffer(4, quad_segs=6), (-60, 0))
    curve = ls.Rotation([1.0], [0.2])
    truth = {"Intercept": -0.3, "history.alpha": -0.5, "history.beta": 0.3, "history.sigma": 0.2}
    model = ls.Model(window, history=ls.Hawkes(rotation=curve, recovery=0.0))
    events = model.simulate(truth, 0)
    right, wrong = (
        model.fit(events, "eb"),
        ls.Model(window, history=ls.Hawkes(recovery=0.0)).fit(events, "eb"),
    )
    errors = (right.summary()["mean"] - pd.Series(truth)) / right.summary()["sd"]
    assert errors.abs().max() < 3
    assert (right.summary()["sd"] < 0.25 * pd.Series(truth).abs()).all()
    assert right.log_marginal_likelihood > wrong.log_marginal_likelihood + 30
    assert right.test_residuals()["p_value"][0] > 0.001
    assert right.expected_count()["mean"].iloc[0] == pytest.approx(len(events), rel=0.02)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda w: ls.Rotation([2, 1], [1, 1]), "must rise"),
        (lambda w: ls.Rotation([1, 2], [1]), "one speed for each"),
        (lambda w: ls.Hawkes(eta=0.3, rotation=CURVE, recovery=0.0), "leave out eta"),
        (
            lambda w: ls.Model(w, history=ls.Hawkes(rotation=ls.Rotation(0.1, 2000), recovery=0.0)),
            "km/s",
        ),
    ],
)
def test_bad_curves_are_explained(square, build, words):
    with pytest.raises(ls.InputError, match=words):
        build(square)
