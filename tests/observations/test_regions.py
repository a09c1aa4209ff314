"""Counts in polygons."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy.stats import poisson

import lgcp_spde as ls

PLANE = ls.Window(shapely.box(0, 0, 4, 4))
BLOCK = ls.Window(PLANE.outline, (0, 10))
COUNTS = ls.Counts(region="shape")


def districts(count, seed=0):
    seeds = shapely.multipoints(np.random.default_rng(seed).random((count, 2)) * 4)
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=PLANE.outline))
    return pd.DataFrame({"shape": shapely.intersection(cells, PLANE.outline)})


def counted(table, events):
    inside = shapely.contains_xy(table["shape"].to_numpy()[:, None], events["x"], events["y"])
    return table.assign(count=inside.sum(axis=1))


def test_the_intensity_is_integrated_over_each_polygon_and_period():
    """The polygons overlap, one has a hole, and one is text."""
    ring = shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 3, 2))
    shapes = [shapely.box(0, 0, 3, 1), ring, shapely.box(1, 0, 4, 2).wkt]
    table = pd.DataFrame(
        {"shape": shapes, "t_low": [0, 2, 5], "t_high": [10, 3, 9], "count": [90, 70, 400]}
    )
    table["rich"] = [0.0, 1.0, 0.0]
    model = ls.Model(BLOCK, "1 + x + t + rich", counts=COUNTS)
    in_x = np.array([np.e**3 - 1, 4 * (np.e**4 - 1) - (np.e**3 - np.e), 2 * (np.e**4 - np.e)])
    in_t = 5 * (np.exp(table["t_high"] / 5) - np.exp(table["t_low"] / 5))
    exact = poisson.logpmf(table["count"], np.exp(-1.5 + 0.3 * table["rich"]) * in_x * in_t).sum()
    found = model.log_likelihood(table, {"Intercept": -1.5, "x": 1, "t": 0.2, "rich": 0.3})
    assert found == pytest.approx(exact, abs=0.01)


@pytest.mark.reference
def test_counts_agree_with_the_events_as_the_polygons_shrink():
    field = ls.Matern(ls.build_mesh(PLANE, 0.6), subgrid=False)
    model = ls.Model(PLANE, "1 + x", field=field)
    events = model.simulate({"Intercept": 3.5, "x": 0.3, "field.sigma": 0.8, "field.range": 1.5}, 0)
    exact = model.fit(events, "eb")
    gaps = []
    for count in (12, 100, 3000):
        fit = ls.Model(PLANE, "1 + x", field=field, counts=COUNTS).fit(
            counted(districts(count), events), "eb"
        )
        moves = (fit.field()["mean"] - exact.field()["mean"]) / exact.field()["sd"]
        gaps.append(np.sqrt(np.mean(moves**2)))
    assert gaps[0] > 1.5 * gaps[1] > 3 * gaps[2]
    moves = (fit.summary()["q500"] - exact.summary()["q500"]) / exact.summary()["sd"]
    assert moves.abs().max() < 0.15
    np.testing.assert_allclose(fit.summary()["sd"], exact.summary()["sd"], rtol=0.05)
    assert fit.expected_count()["mean"].item() == pytest.approx(len(events), rel=0.01)


@pytest.mark.reference
def test_overdispersion_and_an_exposure_are_recovered(tmp_path):
    rng = np.random.default_rng(0)
    years = pd.DataFrame({"t_low": np.arange(0, 10, 2.0), "t_high": np.arange(2, 11, 2.0)})
    sites = districts(60).merge(years, how="cross")
    sites = sites.assign(people=rng.uniform(1e3, 1e4, 300), poor=rng.normal(size=300))
    counts = ls.Counts(region="shape", overdispersed=True, exposure="people")
    field = ls.Matern(ls.build_mesh(BLOCK, 0.7), subgrid=False)
    model = ls.Model(BLOCK, "1 + poor", field=field, counts=counts)
    truth = {"Intercept": -5, "poor": 0.3, "field.sigma": 0.5, "field.range": 2, "response.size": 8}
    table = model.simulate(truth, 0, sites=sites)
    fit = model.fit(table, "eb")
    twins.assert_recovered(fit, truth, [2.5, 0.12, 0.9, 7, 5])
    assert twins.check(fit, "integral over regions")["passed"]
    loaded = twins.assert_reloads(fit, tmp_path)
    assert loaded.predict(table)["count"].sum() == pytest.approx(table["count"].sum(), rel=0.05)
    assert loaded.score(table)["score"].item() == pytest.approx(
        fit.score(table)["score"].item(), 1e-3
    )
    loaded.report(tmp_path / "report.html")
    assert "is missing" not in (tmp_path / "report.html").read_text()


def test_a_rule_that_misses_a_steep_covariate_fails_a_check():
    table = districts(20).assign(count=np.arange(20) * 500)
    model = ls.Model(PLANE, offset=lambda x, y: 4 * np.sin(60 * x), counts=COUNTS)
    assert not twins.check(model.fit(table), "integral over regions")["passed"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"shape": "POINT (1 1)"}, "not a polygon"),
        ({"shape": shapely.box(3, 3, 5, 5)}, "outside the window"),
        ({"t_low": 5, "t_high": 4.5}, "not after"),
        ({"t": 5}, "t_low and t_high"),
        ({"count": 1.5}, "whole number"),
    ],
)
def test_bad_rows_are_refused(change, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Model(BLOCK, counts=COUNTS).fit(districts(5).assign(**{"count": 3} | change))


def test_periods_that_name_their_last_day_include_it():
    weeks = pd.DataFrame({"t_low": [0, 5], "t_high": [4, 9], "count": [30, 40]})
    with pytest.warns(ls.DataWarning, match="last day or year"):
        fit = ls.Model(BLOCK, counts=COUNTS).fit(districts(5).merge(weeks, how="cross"))
    assert np.exp(fit.summary().loc["Intercept", "mean"]) == pytest.approx(350 / 160, rel=0.01)
