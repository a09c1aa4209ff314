"""The parts of a posterior agree with each other."""

import numpy as np
import pytest
import shapely
import twins

import lgcp_spde as ls
from lgcp_spde.posterior.draws import draw
from lgcp_spde.predictive.rescaling import RescaledEvents


def test_the_intercepts_mode_is_in_its_interval_under_a_rough_field():
    window = ls.Window(shapely.box(0, 0, 10, 10))
    model = ls.Model(window, field=ls.Matern(ls.build_mesh(window, 0.2), sigma=1.5, range=0.4))
    fit = model.fit(model.simulate({"Intercept": 2.0}, 0))
    row = fit.summary().loc["Intercept"]
    joint = fit._result.problem.transform @ fit._posterior.whole.standardised[2]
    assert joint.item() > row["q975"] and row["q025"] < row["mode"] < row["q975"]


def test_a_delay_of_zero_is_in_its_interval(square):
    model = ls.Model(square, history=ls.Hawkes(beta=1, sigma=0.3, eta=0, recovery=[0, 0.3, 0.6]))
    events = model.simulate({"Intercept": 2.0, "history.alpha": -1.0, "history.recovery": 0}, 0)
    row = model.fit(events).summary().loc["history.recovery"]
    assert row["mode"] == row["q025"] == 0 < row["q975"] < 0.3


@pytest.mark.reference
def test_the_fields_spread_follows_sigma_in_joint_draws():
    """The model of benchmarks/against_mcmc.py, where NUTS finds a correlation of 0.88."""
    window = ls.Window(shapely.box(0, 0, 4, 4), (0, 10))
    sigma, range_, theta, beta, width = (ls.LogNormal(m, 0.6) for m in (0.8, 3, 0.1, 1, 0.2))
    mesh = ls.build_mesh(window, 1.2)
    field = ls.Matern(mesh, 3, sigma=sigma, range=range_, theta=theta, subgrid=False)
    model = ls.Model(window, field=field, history=ls.Hawkes(beta=beta, sigma=width, recovery=0.0))
    truth = {"Intercept": 2.0, "field.sigma": 0.7, "field.range": 3.0, "field.theta": 0.1}
    truth |= twins.named(alpha=-0.8, beta=0.8, sigma=0.25, eta=0.3)
    fit = model.fit(model.simulate(truth, 0))
    draws = fit.draws(30_000, field=True)  # with 3,000, an sd has an error of up to 2.4%
    fields = draws.filter(like="field[").to_numpy()
    assert abs(np.corrcoef(draws["field.sigma"], fields.std(axis=1))[0, 1] - 0.88) < 0.07
    np.testing.assert_allclose(fields.std(axis=0), fit.field()["sd"], rtol=0.08)


@pytest.mark.reference
def test_a_draw_to_simulate_from_has_the_history_that_its_field_follows(full_fit):
    """The intercept offsets the history. Paired with another history, it expects too many events
    or too few, and the totals vary by more than the root of the count."""
    count = len(full_fit._analysis.catalogue)
    rng = np.random.default_rng(0)
    posterior = full_fit._posterior
    rescaled = (RescaledEvents(posterior.with_draws(draw(posterior, 1, rng)), 1) for _ in range(60))
    totals = [one.tables(0, rng).tiles["expected"].sum() for one in rescaled]
    assert np.std(totals) / count**0.5 == pytest.approx(1, abs=3.5 / 120**0.5)
