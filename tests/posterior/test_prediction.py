"""Draws, predictions and exports, against closed forms and the fit's own tables."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import lgcp_spde as ls

POINTS = twins.uniform_events(20, 5)


@pytest.fixture(scope="module")
def poisson(square):
    return ls.Model(square).fit(twins.uniform_events(400, 0))


@pytest.mark.reference
def test_draws_match_the_tables(each_solver):
    fit, summary = each_solver, each_solver.summary()
    draws = fit.draws(4000, field=True, seed=1)
    assert list(draws.columns[: len(summary)]) == list(summary.index)
    for column, level in ("q025", 0.025), ("q500", 0.5), ("q975", 0.975):
        shares = (draws[summary.index] < summary[column]).mean()
        np.testing.assert_allclose(shares, level, atol=5 * np.sqrt(level * (1 - level) / 4000))
    field, table = draws.filter(like="field[").to_numpy(), fit.field()
    assert np.abs((field.mean(axis=0) - table["mean"]) / table["sd"]).max() < 0.15
    # The tails are too heavy for a sample sd, so the spread is that of the central 80%.
    mixed = fit._posterior.whole.best.posterior
    unknowns = table.sort_values(["node", "t"]).index.argsort()
    means = np.array([point.mean[unknowns] for point in mixed.points])
    sds = np.sqrt([point.variance[unknowns] for point in mixed.points])
    middle, reach = (
        table["mean"].to_numpy(),
        np.quantile(np.abs(field - field.mean(axis=0)), 0.8, 0),
    )

    def within(reach):
        shares = norm.cdf(middle + reach, means, sds) - norm.cdf(middle - reach, means, sds)
        return mixed.point_weights @ shares

    assert (within(reach / 1.12) < 0.8).all()
    assert (within(reach / 0.88) > 0.8).all()


@pytest.mark.reference
def test_draws_are_joint_and_repeatable(full_fit):
    draws = full_fit.draws(500, field=True)
    assert draws["Intercept"].corr(draws.filter(like="field[").mean(axis=1)) < -0.5
    spread = draws.filter(like="field[").std(axis=1)
    assert draws["field.sigma"].corr(spread) > 5 / np.sqrt(len(draws))  # 5 sds from independence
    assert draws.equals(full_fit.draws(500, field=True))
    assert not full_fit.draws(5, seed=1).equals(full_fit.draws(5, seed=2))


def test_a_poisson_rate_has_its_closed_form(poisson):
    row = poisson.predict({"x": 1, "y": 2, "t": 3}).iloc[0]
    assert row["intensity"] == pytest.approx(2.5, rel=1e-3)
    assert row["intensity_sd"] == pytest.approx(2.5 / 20, rel=0.1)
    assert row["field_term"] == row["history_term"] == 0
    chance = poisson.exceedance(2.6, POINTS)["probability"]
    np.testing.assert_allclose(chance, norm.sf(20 * np.log(2.6 / 2.5)), atol=0.05)


@given(st.floats(0.5, 4), st.floats(0, 9))
def test_a_poisson_count_follows_the_volume(poisson, width, start):
    row = poisson.expected_count([(0, 0), (width, 0), (0, 4)], time=(start, 10)).iloc[0]
    assert row["mean"] == pytest.approx(2.5 * 2 * width * (10 - start), rel=1e-3)


@pytest.mark.reference
def test_the_three_terms_match_their_formulas(each_solver, full_events):
    fit, draws = each_solver, each_solver.draws(400)
    table = fit.predict(POINTS)
    assert table["mean_term"][0] == pytest.approx(fit.summary().loc["Intercept", "mean"])
    exact = [
        twins.history(dict(d) | {"history.recovery": 0.5}, full_events, POINTS)
        for _, d in draws.iterrows()
    ]
    sds = np.std(exact, axis=0)
    assert (np.abs(table["history_term"] - np.mean(exact, axis=0)) < 0.25 * sds + 0.005).all()
    np.testing.assert_allclose(table["history_term_sd"], sds, rtol=0.2, atol=0.005)
    nodes = fit.field().query("t == 5 and 0 <= x <= 4 and 0 <= y <= 4")
    at_nodes = fit.predict(nodes[["x", "y", "t"]])
    np.testing.assert_allclose(at_nodes["field_term"], nodes["mean"], atol=1e-5)
    np.testing.assert_allclose(at_nodes["field_term_sd"], nodes["sd"], rtol=1e-4)
    np.testing.assert_allclose(table["mean_term_sd"], fit.summary().loc["Intercept", "sd"])


def test_the_window_expects_its_events_and_its_parts_add_up(each_solver, full_events):
    halves = {"west": shapely.box(0, 0, 1.7, 4), "east": shapely.box(1.7, 0, 4, 4)}
    whole, parts = each_solver.expected_count().iloc[0], each_solver.expected_count(halves)
    assert whole["observed"] == parts["observed"].sum() == len(full_events)
    assert abs(whole["mean"] - len(full_events)) < 0.4 * np.sqrt(len(full_events))
    assert whole["sd"] == pytest.approx(np.sqrt(len(full_events)), rel=0.15)
    assert parts["mean"].sum() == pytest.approx(whole["mean"], rel=0.005)


def test_a_count_is_the_integral_of_the_predictions(full_fit):
    grid = full_fit.predict(grid=20, time=2 + (np.arange(30) + 0.5) / 10)
    count = full_fit.expected_count(time=(2, 5))["mean"].iloc[0]
    assert 48 * grid["intensity"].mean() == pytest.approx(count, rel=0.015)


def test_densities_have_the_summarys_quantiles(full_fit):
    for name, row in pd.concat([full_fit.summary(), full_fit.derived()]).iterrows():
        table = full_fit.density(name)
        slices = table["density"].rolling(2).mean() * table["value"].diff()
        shares = np.interp(row[["q025", "q500", "q975"]], table["value"], slices.fillna(0).cumsum())
        np.testing.assert_allclose(shares, [0.025, 0.5, 0.975], atol=0.015, err_msg=name)


def test_a_profile_matches_fits_with_the_parameter_fixed(square, full_events):
    def fit(**held):
        history = ls.Hawkes(recovery=0.5, eta=0, **held)
        return ls.Model(square, history=history).fit(full_events, "ml")

    table = fit().profile("history.alpha", [-0.5, -0.3])
    exact = [fit(alpha=alpha).log_marginal_likelihood for alpha in (-0.5, -0.3)]
    np.testing.assert_allclose(table["log_marginal_likelihood"], exact, atol=0.1)


def test_exports_hold_the_same_numbers(full_fit):
    arviz = pytest.importorskip("arviz")
    dataset, table = full_fit.to_xarray(), full_fit.field().query("t == 5")
    np.testing.assert_array_equal(dataset["field_sd"].sel(knot=5), table["sd"])
    data, draws = full_fit.to_arviz(50), full_fit.draws(50, field=True)
    np.testing.assert_array_equal(
        data.posterior["field"][0, :, 3, 1], draws[f"field[{table.index[3]}]"]
    )
    means = arviz.summary(data, ["history.beta"], kind="stats", round_to=8)["mean"]
    assert means.iloc[0] == pytest.approx(draws["history.beta"].mean())


@pytest.mark.parametrize("method", ["eb", "ml"])
def test_a_spatial_fit_predicts_by_any_method(coarse, full_events, method):
    fit = ls.Model(ls.Window(shapely.box(0, 0, 4, 4)), "1 + x", field=ls.Matern(coarse)).fit(
        full_events, method
    )
    grid = fit.predict(grid=30)
    assert "t" not in grid and 16 * grid["intensity"].mean() == pytest.approx(
        len(full_events), rel=0.03
    )
    assert fit.expected_count()["sd"].iloc[0] == pytest.approx(len(full_events) ** 0.5, rel=0.15)
    assert fit.test_residuals()["p_value"][0] > 0.001


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.predict(POINTS * [1000, 1000, 1]), "20 of 20"),
        (lambda fit: fit.predict(POINTS.assign(t=11)), "forecast"),
        (lambda fit: fit.predict(POINTS, time=3), "leave out time"),
        (lambda fit: fit.predict(grid=0), "whole number"),
        (lambda fit: fit.exceedance(1, of="gas"), "field_term"),
        (lambda fit: fit.expected_count(shapely.box(9, 9, 10, 10)), "units"),
        (lambda fit: fit.expected_count(time=(5, 20)), "forecast"),
        (lambda fit: fit.draws(10**10), "memory"),
        (lambda fit: fit.density("alpha"), "history.alpha"),
        (lambda fit: fit.profile("history.recovery"), "list"),
    ],
)
def test_bad_requests_are_explained(full_fit, call, words):
    with pytest.raises(ls.InputError, match=words):
        call(full_fit)
