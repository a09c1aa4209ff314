"""The tapered Omori law, and a width that grows with the mark."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import lgcp_spde as ls
from lgcp_spde._util.complex_step import STEP
from lgcp_spde.history.decays import TaperedOmori

ETAS = {
    "recovery": 0.0,
    "link": "additive",
    "decay": "tapered",
    "spread": "power",
    "mark": "m",
    "widening": True,
}
TRUTH = twins.named(
    alpha=1.5, beta=20.0, sigma=0.03, p=0.9, tau=4.0, q=1.8, gamma=0.8, widening=0.6
)
TRUTH |= {"Intercept": -1.5}
MARKS = ls.Marks("m", "exponential")


@given(
    log_rate=st.floats(-5, 10),
    p=st.sampled_from([0.3, 0.95, 1.0, 1.3, 2.0, 7.5]),
    log_tau=st.floats(-3, 12),
    young=st.sampled_from([0.0, 0.01, 3.0]),
)
def test_the_tapered_integral_and_its_derivatives_match_quadrature(log_rate, p, log_tau, young):
    decay = TaperedOmori(np.exp(log_rate), p, np.exp(log_tau))
    cuts = np.append(young, young + np.geomspace(1e-6, 1000, 28))
    scale = decay.integral(young, cuts[-1])
    for part, each in [
        (np.real, decay),
        *((lambda z: z.imag / STEP, k) for k in decay.perturbed()),
    ]:
        pieces = zip(cuts, cuts[1:], strict=False)
        exact = sum(quad(lambda a, f=part, h=each: f(h.value(a)), *k, epsabs=0)[0] for k in pieces)
        found = part(each.integral(young, cuts[-1]))
        assert found == pytest.approx(exact, rel=1e-6, abs=1e-8 * scale)


def test_the_likelihood_is_that_of_its_definition():
    events = twins.uniform_events(40, 0).assign(m=np.random.default_rng(1).normal(1, 1, 40))
    values = TRUTH | {"history.sigma": 0.3, "history.recovery": 0.2}
    x, y, t, m = events.to_numpy().T
    widths = 0.3 * np.exp(0.6 * m)

    def spread(u, v):
        squares = ((u[..., None] - x) ** 2 + (v[..., None] - y) ** 2) / widths**2
        return 0.8 / (np.pi * widths**2) * (1 + squares) ** -1.8

    def decay(lag):
        return (1 + 20 * np.abs(lag)) ** -0.9 * np.exp(-lag / 4) * (lag > 0.2)

    sizes = 1.5 * np.exp(0.8 * m)
    rates = np.exp(-1.5) + (sizes * decay(t[:, None] - t) * spread(x, y)).sum(axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    inside = np.einsum(
        "i,j,ijk", 2 * weights, 2 * weights, spread(*np.meshgrid(*[2 + 2 * nodes] * 2))
    )
    lasting = [quad(decay, 0.2, max(10 - each, 0.2))[0] for each in t]
    expected = np.log(rates).sum() - 160 * np.exp(-1.5) - sizes @ (inside * lasting)
    window = ls.Window(shapely.box(0, 0, 4, 4), (0, 10))
    model = ls.Model(window, history=ls.Hawkes(eta=0.0, **ETAS | {"recovery": 0.2}))
    assert model.log_likelihood(events, values) == pytest.approx(expected, abs=1e-5)


def etas_until(end):
    window = ls.Window(shapely.box(0, 0, 10, 10), (0, end))
    return ls.Model(window, history=ls.Hawkes(eta=0.0, **ETAS), marks=MARKS)


@pytest.fixture(scope="module")
def fitted():
    model = etas_until(60)
    events = model.simulate(TRUTH | {"marks.Intercept": np.log(0.5)}, seed=0)
    return model.fit(events), events


def test_a_simulation_is_recovered(fitted):
    summary = fitted[0].summary().loc[list(TRUTH)]
    assert ((summary["mean"] - pd.Series(TRUTH)).abs() < 3 * summary["sd"]).all()
    assert summary.loc["history.widening", "sd"] < 0.1
    assert summary.loc["history.tau", "q975"] < 3 * summary.loc["history.tau", "q025"]
    assert fitted[0].checks()["passed"].all()


def test_the_gradient_is_the_values(fitted):
    objective = twins.objective_of(fitted[0], True)
    z = fitted[0]._result.best.optimum.point.z + 0.1
    steps = 1e-5 * np.eye(len(z))
    differences = [(objective(z + k).value - objective(z - k).value) / 2e-5 for k in steps]
    np.testing.assert_allclose(objective(z).gradient, differences, 1e-5, 1e-3)


@pytest.mark.reference
def test_it_saves_predicts_forecasts_scores_and_reports(fitted, tmp_path):
    fit, events = fitted
    fit.save(tmp_path / "fit.lgcp")
    loaded = ls.load(tmp_path / "fit.lgcp")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.predict(grid=5), fit.predict(grid=5))
    total = loaded.expected_count().iloc[0]
    assert total["mean"] == pytest.approx(len(events), abs=total["sd"])
    truth = TRUTH | {"marks.Intercept": np.log(0.5)}
    longer = etas_until(120).simulate(truth, seed=0)
    ahead = loaded.forecast(120, runs=20).iloc[0]
    assert ahead["mean"] == pytest.approx((longer["t"] > 60).sum(), rel=0.15)
    plainer = ls.Model(fit.window, history=ls.Hawkes(**ETAS | {"widening": None}), marks=MARKS)
    scores = [
        k.score(longer, time=(60, 120))["score"].item() for k in (loaded, plainer.fit(events))
    ]
    assert scores[0] > scores[1]
    fit.report(tmp_path / "report.html")
    assert "history.widening" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 3.0, "decay": "power"}, "tau needs decay='tapered'"),
        ({"widening": True, "link": "additive"}, "widening needs a mark"),
        ({"widening": 0.0, "mark": "m"}, "widening needs link='additive'"),
        ({"decay": "tapered", "tau": -1.0}, "history.tau"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ls.InputError, match=message):
        ls.Hawkes(**options)


def test_widening_needs_space():
    history = ls.Hawkes(link="additive", mark="m", widening=True, recovery=0.0)
    with pytest.raises(ls.InputError, match="widening"):
        ls.Model(ls.Window(None, (0, 1)), history=history)


def test_the_log_link_takes_a_taper():
    """With p near 0 the law is exp(-lag / τ), whose integral is taken in closed form."""
    window = ls.Window(shapely.box(0, 0, 4, 4), (0, 10))
    events = twins.uniform_events(60, 0)
    values = twins.HISTORY | {"Intercept": -1.0}
    plain = ls.Model(window, history=ls.Hawkes(recovery=0.0)).log_likelihood(events, values)
    tapered = ls.Model(window, history=ls.Hawkes(decay="tapered", recovery=0.0))
    values |= twins.named(p=1e-6, tau=1 / 0.8)
    assert tapered.log_likelihood(events, values) == pytest.approx(plain, abs=0.05)
