"""Agreement with other software, and with the truth behind independently simulated data."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from twins import check

import lgcp_spde as ls


def test_gorillas_agree_with_inlabru(data):
    folder = data / "gorillas"
    mesh = ls.read_mesh(folder / "mesh.node")
    field = ls.Matern(mesh, range=ls.PCRange(5, 0.01), sigma=ls.PCSigma(0.1, 0.01))
    model = ls.Model(ls.Window(pd.read_csv(folder / "boundary.csv")), field=field)
    fit = model.fit(ls.read_events(folder / "nests.csv"), method="eb", integration="nodes")
    summary = fit.summary()
    assert summary.loc["Intercept", "mean"] == pytest.approx(0.6883, abs=0.03)
    assert summary.loc["Intercept", "sd"] == pytest.approx(0.5168, rel=0.02)
    assert summary.loc["field.range", "mean"] == pytest.approx(2.1370, rel=0.02)
    assert summary.loc["field.sigma", "mean"] == pytest.approx(1.1338, rel=0.02)
    sds = fit.field()["sd"][[0, 455, 788, 1057, 1478]]
    np.testing.assert_allclose(sds, [1.768, 0.609, 0.772, 0.797, 1.280], rtol=0.02)


@pytest.fixture
def small(data):
    folder = data / "benchmark" / "small"
    knots = np.loadtxt(folder / "knots.txt")
    window = ls.Window(pd.read_csv(folder / "window.csv"), (knots[0], knots[-1]))
    field = ls.Matern(ls.read_mesh(folder / "mesh.node"), knots)
    return ls.Model(window, field=field), ls.read_events(folder / "events.csv")


def test_node_sums_agree_with_tmb(small):
    fit = small[0].fit(small[1], method="ml", integration="nodes")
    assert fit.log_marginal_likelihood == pytest.approx(-13841.01, abs=0.01)
    misses = fit.summary()["mean"] - [-2.093, 0.665, 9.51, 0.0117]
    assert (misses.abs() < [1e-3, 1e-3, 1e-2, 1e-4]).all()


@pytest.mark.reference
def test_accurate_integration_finds_the_true_range(small):
    row = small[0].fit(small[1], method="ml").summary().loc["field.range"]
    assert row["q025"] < 5 < row["q975"] < 7


def simulated(data, case, edge=1.0, knots=11, recovery=2.0):
    truth = json.loads((data / "simulated" / "truth.json").read_text())[case]
    window = ls.Window(shapely.Point(0, 0).buffer(10.001, quad_segs=64), time=(0, 100))
    model = ls.Model(
        window,
        "1 + radius",
        covariates={"radius": lambda x, y, t: np.hypot(x, y)},
        field=ls.Matern(ls.build_mesh(window, edge), knots, nu=truth.pop("nu")),
        history=ls.Hawkes(recovery=recovery),
    )
    return model, ls.read_events(data / "simulated" / f"{case}.csv"), pd.Series(truth)


@pytest.mark.reference
@pytest.mark.parametrize("case", ["excite", "inhibit", "exponential"])
def test_the_truth_is_found(data, case):
    model, events, truth = simulated(data, case)
    fit = model.fit(events)
    summary = fit.summary()
    assert fit.converged and len(summary) == 9
    assert ((summary["mean"] - truth[summary.index]).abs() < 3 * summary["sd"]).all()
    strength = abs(truth["history.alpha"])
    assert (summary["sd"] < [0.5, 0.06, 0.07, 1, 0.007, strength / 6, 0.06, 0.015, 0.2]).all()
    assert (summary.loc["history.alpha", ["q025", "q975"]] * truth["history.alpha"] > 0).all()
    assert check(fit, "integration error")["passed"] and check(fit, "alpha against mesh")["passed"]


def null_fit(data, recovery):
    model, events, _ = simulated(data, "null", edge=1.4, knots=9, recovery=recovery)
    return model.fit(events, method="eb")


FALSE_ALPHA = pytest.mark.xfail(
    strict=True, reason="The search over kernels finds a chance excess: alpha is 0.009 to 0.22"
)


@pytest.mark.reference
@pytest.mark.parametrize("recovery", [pytest.param(0.0, marks=FALSE_ALPHA), 2.0])
def test_the_history_covers_zero_where_there_is_none(data, recovery):
    low, high = null_fit(data, recovery).derived().loc["history.peak_jump", ["q025", "q975"]]
    assert -1 < low < 0 < high < 1


@pytest.mark.reference
def test_a_false_alpha_is_flagged_and_is_not_called_triggering(data):
    fit = null_fit(data, 0.0)
    assert not check(fit, "alpha against mesh")["passed"]
    assert fit.test_history()["p_value"].item() >= 0.05


@pytest.mark.reference
@pytest.mark.parametrize(("case", "width", "recovery"), [("null", 10, 0.0), ("inhibit", 1, 2.0)])
def test_rounded_times_in_their_bins_give_the_true_alpha(data, case, width, recovery):
    model, events, truth = simulated(data, case, edge=1.5, knots=7, recovery=recovery)
    events["t"] = (events["t"] / width).round() * width
    fit = model.fit(ls.bin_times(events), method="eb", imputations=4)
    low, high = fit.summary().loc["history.alpha", ["q025", "q975"]]
    assert low < truth["history.alpha"] < high
    assert high - low < 1.2


@pytest.mark.reference
def test_the_recovery_profile_brackets_the_truth(data):
    model, events, _ = simulated(data, "inhibit", edge=1.5, knots=7, recovery=[1, 1.7, 2.4, 3])
    row = model.fit(events, method="eb").summary().loc["history.recovery"]
    assert 1 < row["q025"] < 2 < row["q975"] < 3


@pytest.mark.reference
@pytest.mark.parametrize("case", ["excite", "inhibit"])
def test_doubling_the_resolution_moves_nothing(data, case):
    model, events, _ = simulated(data, case, edge=1.5, knots=7)
    usual, doubled = (model.fit(events, method="eb", resolution=r).summary() for r in (1, 2))
    assert ((usual["mean"] - doubled["mean"]).abs() < 0.1 * usual["sd"]).all()
