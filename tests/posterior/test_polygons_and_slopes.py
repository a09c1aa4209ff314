"""Exceedance over polygons, and the effect of a covariate whose slope varies."""

import numpy as np
import pandas as pd
import pytest
import shapely
from kinds import EVENTS, MESH, PLANE, WINDOW
from scipy import stats

import lgcp_spde as ls

WEST, EAST = shapely.box(0, 0, 2, 4), shapely.box(2, 0, 6, 4)
SITES = EVENTS[["x", "y", "t"]].assign(depth=np.cos(np.arange(len(EVENTS))))
NOISE = np.random.default_rng(0).normal(0, 0.1, len(SITES))
HELD = {"sigma": 1.0, "range": 8.0}


@pytest.fixture(scope="module")
def sloping():
    return ls.Model(WINDOW, "1 + x").fit(EVENTS)


def test_a_regions_exceedance_is_that_of_its_expected_count(sloping):
    regions = {"west": WEST, "east": EAST}
    for name, row in sloping.expected_count(regions, time=(0, 10)).iterrows():
        counts = sloping.exceedance(row["q975"], region=regions, of="count", time=(0, 10))
        rates = sloping.exceedance(row["q975"] / regions[name].area / 10, regions, time=(0, 10))
        for table in (counts, rates):
            assert table.loc[name, "probability"] == pytest.approx(0.025, abs=0.002)


def test_polygons_may_come_in_any_form(sloping):
    level = sloping.expected_count(WEST)["q500"].item() / (8 * 30)
    table = pd.DataFrame({"geometry": [WEST, EAST]}, ["a", "b"])
    for given in (WEST, [WEST], ls.Window(WEST), {"a": WEST}, table, table["geometry"]):
        for options in ({"points": given}, {"region": given}, {"region": given, "time": 3}):
            chance = sloping.exceedance(level, **options)["probability"].iloc[0]
            assert chance == pytest.approx(0.5, abs=0.005)
    assert list(sloping.exceedance(level, table).index) == ["a", "b"]


def test_a_linear_term_over_a_polygon_is_that_at_its_centre(sloping):
    centre = {"x": [4.0], "y": [2.0], "t": [1.0]}
    level = sloping.predict(centre)["mean_term_q025"].item()
    chance = sloping.exceedance(level, EAST, of="mean_term")["probability"].item()
    assert chance == pytest.approx(0.975, abs=0.002)


def test_exceedance_refuses_what_has_no_meaning(sloping):
    for options, words in [
        ({"of": "count"}, "A point has no count"),
        ({"points": SITES, "region": WEST}, "not both"),
        ({"region": shapely.box(50, 50, 60, 60)}, "outside the window"),
        ({"region": WEST, "time": (0, 99)}, "within the window's period"),
    ]:
        with pytest.raises(ls.InputError, match=words):
            sloping.exceedance(1.0, **options)


def test_districts_exceed_a_rate_per_unit_of_exposure():
    """With a vague prior, the common rate is about gamma: all the cases over all the people."""
    table = pd.DataFrame({"geometry": [WEST, EAST], "count": [300, 100], "people": [6e3, 2e3]})
    table.index = ["west", "east"]
    fit = ls.Model(PLANE, counts=ls.Counts(region="geometry", exposure="people")).fit(table)
    exact = stats.gamma(400, scale=1 / 8e3).sf(0.052)
    rates = fit.exceedance(0.052, table)["probability"]
    np.testing.assert_allclose(rates[["west", "east"]], exact, atol=0.04)
    counts = fit.exceedance(0.052 * 6e3, table, of="count")["probability"]
    assert counts.tolist() == [rates["west"], 0]
    assert fit.exceedance(0.052, WEST)["probability"].item() == rates["west"]


@pytest.mark.parametrize("mean", ["1 + depth", "1"])
def test_a_covariate_names_the_slope_of_a_field_with_another_name(mean):
    slope = ls.Matern(MESH, by="depth", name="slope", **HELD)
    model = ls.Model(PLANE, mean, field=slope, response=ls.Response("v", "normal"))
    table = SITES.drop(columns="t").assign(v=(1 + SITES["x"] / 3) * SITES["depth"] + NOISE)
    fit = model.fit(table, "eb")
    points = table.query("1 < x < 5")
    for at in (points, points[["x", "y"]], points[["x", "y"]].to_numpy()):
        effect = fit.effect("depth", at)
        errors = (effect["mean"].to_numpy() - 1 - points["x"].to_numpy() / 3) / effect["sd"]
        assert errors.abs().max() < 4 and effect["sd"].median() < 0.1
    pd.testing.assert_frame_equal(fit.effect("depth", points), fit.effect("slope", points))
    usual = fit.effect("depth")
    if mean == "1":
        assert usual["mean"].corr(usual["x"]) > 0.95
    else:
        assert list(usual.columns[:2]) == ["depth", "mean"]


def test_the_slopes_of_two_fields_on_one_covariate_add_up():
    in_time = ls.AR1(4, by="depth", name="drift", sigma=1.0, theta=0.02)
    fields = [ls.Matern(MESH, by="depth", **HELD), in_time]
    model = ls.Model(WINDOW, "1 + depth", field=fields, response=ls.Response("v", "normal"))
    truth = SITES["x"] / 3 + SITES["t"] / 10
    fit = model.fit(SITES.assign(v=truth * SITES["depth"] + NOISE), "eb")
    assert (fit.effect("depth", SITES)["mean"] - truth).abs().mean() < 0.06
