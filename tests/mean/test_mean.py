import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy.optimize import brentq
from scipy.special import digamma

import lgcp_spde as ls

EVENTS = twins.uniform_events(400, 0)


def test_a_constant_rate_has_its_closed_form():
    model = ls.Model(ls.Window(shapely.box(0, 0, 3, 3)))
    events = twins.uniform_events(90, 0, side=3)
    fit = model.fit(events, "ml")
    assert fit.summary().loc["Intercept", "mean"] == pytest.approx(np.log(10), abs=1e-4)
    assert fit.summary().loc["Intercept", "sd"] == pytest.approx(90**-0.5, rel=1e-3)
    assert fit.log_marginal_likelihood == pytest.approx(90 * np.log(10) - 90)
    assert model.fit(events).summary().loc["Intercept", "mean"] == pytest.approx(
        digamma(90) - np.log(9), abs=1e-4
    )


def test_a_trend_in_time_solves_its_score_equation(square):
    events = EVENTS.assign(t=EVENTS["t"] ** 2 / 10)
    slope = brentq(lambda b: 10 / -np.expm1(-10 * b) - 1 / b - events["t"].mean(), -5, -0.01)
    assert ls.Model(square, "1 + t").fit(events, "ml").summary().loc["t", "mean"] == pytest.approx(
        slope, abs=2e-4
    )


def test_categories_and_exposure_give_ratios_of_counts(square):
    def zone(x, y, t):
        return np.where(np.hypot(x - 2, y - 2) < 1, "core", "rim")

    model = ls.Model(
        square, "zone", covariates={"zone": zone}, offset=lambda x, y, t: np.log(t > 5)
    )
    events = EVENTS[EVENTS["t"] > 5]
    core = (zone(*events.to_numpy().T) == "core").sum()
    rates = np.log([core / (5 * np.pi), (len(events) - core) / (5 * (16 - np.pi))])
    np.testing.assert_allclose(
        model.fit(events, "ml").summary()["mean"], [rates[0], rates[1] - rates[0]], atol=0.01
    )


def test_splines_mean_the_same_in_simulation_and_fit(square):
    model = ls.Model(square, "1 + bs(t, df=3)")
    truth = dict(zip(model._part.mean.names, [3.0, 1.0, -1.0, 0.5], strict=True))
    events = pd.concat([model.simulate(truth, 0), pd.DataFrame({"x": 0, "y": 0, "t": [0, 10]})])
    summary = model.fit(events).summary()
    assert ((summary["mean"] - pd.Series(truth)).abs() < 4 * summary["sd"]).all()
    assert (summary["sd"] < pd.Series(truth).abs() / 4).all()


def test_a_bump_narrower_than_a_triangle_is_integrated(square, coarse):
    covariates = {
        "bump": lambda x, y, t: np.exp(-((x - 1.3) ** 2 + (y - 2.1) ** 2) / (2 * 0.08**2))
    }
    plain = ls.Model(square, "bump", covariates=covariates)
    events = plain.simulate({"Intercept": 2, "bump": 4}, 0)
    line, weights = twins.gauss(np.linspace(0, 4, 101), 4)
    bump = covariates["bump"](line[:, None], line, 0)

    def score(slope):
        rate = np.outer(weights, weights) * np.exp(slope * bump)
        return np.average(bump, weights=rate) - covariates["bump"](*events.to_numpy().T).mean()

    field = ls.Matern(coarse, sigma=1e-3, range=3)
    row = (
        ls.Model(square, "bump", covariates=covariates, field=field)
        .fit(events, "ml")
        .summary()
        .loc["bump"]
    )
    assert abs(row["mean"] - brentq(score, 0, 10)) < 0.1 * row["sd"]


def test_node_sums_do_not_let_a_covariate_run_off(square, coarse):
    covariates = {"radius": lambda x, y, t: np.hypot(x - 2, y - 2)}
    model = ls.Model(square, "radius", covariates=covariates, field=ls.Matern(coarse))
    events = model.simulate({"Intercept": 4, "radius": -1, "field.sigma": 0.2, "field.range": 3}, 0)
    summary = model.fit(events, "eb", integration="nodes").summary()
    assert summary.loc["Intercept", "mean"] == pytest.approx(4, abs=1)


def test_node_sums_with_a_constant_field_still_integrate_over_time(square, coarse):
    field = ls.Matern(coarse, sigma=1e-3, range=3)
    model = ls.Model(square, "1 + t", offset=lambda x, y, t: -t / 3, field=field)
    nodes, auto = (model.fit(EVENTS, integration=k).summary() for k in ("nodes", "auto"))
    np.testing.assert_allclose(nodes, auto, atol=0.005)


def test_a_category_with_no_events_has_a_sane_flagged_estimate(square):
    """Its likelihood is a wall, so its posterior is about half of the prior."""
    fit = ls.Model(square, "I(1 * (x > 3.6))").fit(EVENTS[EVENTS["x"] < 3.6])
    half_normal_mean = -10 / 0.3 * np.sqrt(2 / np.pi)
    assert fit.summary()["mean"].iloc[1] == pytest.approx(half_normal_mean, rel=0.3)
    assert not twins.check(fit, "informed by data")["passed"]


@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_the_size_of_a_covariate_does_not_matter(square, method):
    small, large = (
        ls.Model(square, "z", covariates={"z": lambda x, y, k=k: k * (x + 7)})
        .fit(EVENTS, method)
        .summary()
        for k in (1, 1e9)
    )
    np.testing.assert_allclose(small, large.mul([1, 1e9], axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    ("mean", "options", "words"),
    [
        (
            "x + y + z",
            {"covariates": {"z": lambda x, y, t: 2 * x - 1}},
            "'Intercept', 'x', 'z' are collinear",
        ),
        ("z", {"covariates": {"z": 0.0}}, "'z' is zero"),
        ("mass", {}, "column of the events is not enough"),
        ("log(mass)", {}, "mass"),
        ("z", {"covariates": {"z": EVENTS["x"]}}, "lambda x, y, t"),
        ("z", {"covariates": {"z": lambda x, y, t: EVENTS["x"]}}, r"shape \(400,\)"),
        (
            "z",
            {"covariates": {"z": lambda x, y, t: np.where(x > 3.9, np.nan, x)}},
            "'z' is missing.*x=3.9",
        ),
        ("z", {"covariates": {"z": lambda x, y, t: float(x)}}, "must take arrays"),
        ("log(x - 1)", {}, "missing or infinite"),
        ("x ~ y", {}, "one side"),
        ("I(x - x.mean())", {}, "depends on the other points"),
        ("1", {"offset": lambda x, y, t: t / t.max()}, "depends on the other points"),
        ("1 + (", {}, "Cannot read"),
        ("1", {"offset": lambda x, y, t: np.log(x != EVENTS["x"][7])}, r"row\(s\) 7\."),
        (
            "z",
            {
                "covariates": {
                    "z": lambda x, y, t: np.where(
                        x == EVENTS["x"][7], "c", np.where(x > 2, "a", "b")
                    )
                }
            },
            "level 'c'",
        ),
    ],
)
def test_bad_means_are_explained(square, mean, options, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Model(square, mean, **options).fit(EVENTS)
