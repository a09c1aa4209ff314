"""Projections that distort, polygons that are not valid, and shapes that name no system."""

import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde.geometry.columns import in_plane
from lgcp_spde.geometry.projections.projection import convert, convert_shape

SOUND = shapely.box(-135.4, 58.0, -135.0, 58.2)
TWISTED = shapely.Polygon([(0, 0), (4, 0), (4, 4), (0.9, 4), (1.1, 4.2), (1.1, 3.8), (0, 4)])


def on_the_globe(shape):
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.01))[0])


def moved(shape, crs):
    with pytest.warns(ls.DataWarning, match="equal-area plane"):
        return ls.Window(convert_shape(shape, "EPSG:4326", crs), crs=crs)


@pytest.mark.parametrize(
    ("crs", "metres"),
    [("EPSG:3857", 1), ("EPSG:6933", 1), ("EPSG:3413", 1), ("+proj=merc +units=us-ft", 0.3048006)],
)
def test_rates_and_distances_are_those_on_the_ground(crs, metres):
    window = moved(SOUND, crs)
    rng = np.random.default_rng(0)
    east, north = rng.uniform(-135.39, -135.01, 300), rng.uniform(58.01, 58.19, 300)
    x, y = convert(east, north, "EPSG:4326", crs)
    fit = ls.Model(window).fit({"x": x, "y": y}, "eb")
    rate = np.exp(fit.summary().loc["Intercept", "mean"]) / metres**2
    assert rate == pytest.approx(300 / on_the_globe(SOUND), rel=0.01)
    places = fit.predict({"x": x[:9], "y": y[:9]})[["x", "y"]].to_numpy()
    steps = pyproj.Geod(ellps="WGS84").inv(east[:8], north[:8], east[1:9], north[1:9])[2]
    assert np.hypot(*np.diff(places, axis=0).T) * metres == pytest.approx(steps, rel=1e-3)


def test_a_true_system_is_kept():
    shape = convert_shape(SOUND, "EPSG:4326", "EPSG:32608")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ls.Window(shape, crs="EPSG:32608").outline.equals(shape)


def test_meshes_and_regions_follow_the_window_and_so_does_a_saved_fit(tmp_path):
    window = moved(SOUND, "EPSG:3857")
    outline = convert_shape(SOUND, "EPSG:4326", "EPSG:3857")
    mesh = ls.build_mesh(ls.Window(outline), 15_000)
    model = ls.Model(window, field=ls.Matern(mesh, range=20_000, sigma=0.1))
    fit = model.fit(ls.Model(window).simulate({"Intercept": -14.5}, seed=0), "eb")
    fit.save(tmp_path / "fit.lgcp")
    whole = ls.load(tmp_path / "fit.lgcp").expected_count(region=outline)["mean"].item()
    assert whole == pytest.approx(fit.expected_count()["mean"].item(), rel=0.01)


def test_the_two_sets_of_coordinates_are_told_apart_at_a_pole():
    with pytest.warns(ls.DataWarning, match="multiplies areas by 0.94"):
        window = ls.Window(shapely.box(-1e5, -1e5, 1e5, 1e5), crs="EPSG:3413")
    half = in_plane(shapely.box(0, -1e5, 1e5, 1e5), window, "the region")
    assert half.intersection(window.outline).area == pytest.approx(window.area / 2, rel=1e-3)


def test_events_in_a_distorted_system_need_a_window_that_knows_it():
    events = pd.DataFrame({"x": [1e6, 1.01e6], "y": 8e6})
    events.attrs["crs"] = "EPSG:3857"
    with pytest.raises(ls.InputError, match="multiplies areas by 3.59"):
        ls.Model(ls.Window(shapely.box(9e5, 7.9e6, 1.1e6, 8.1e6))).fit(events)


@pytest.mark.parametrize(
    "land", [shapely.box(20.4, 30, 20.5, 45), shapely.box(20.4, 40.1, 20.5, 40.2)]
)
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32634"])
def test_a_bare_barrier_is_read_in_the_way_that_puts_it_on_the_window(land, crs):
    window = ls.Window(convert_shape(shapely.box(20, 40, 21, 41), "EPSG:4326", crs), crs=crs)
    known = in_plane(ls.Window(land, crs="EPSG:4326"), window, "the barrier")
    for shape in land, known:
        read = in_plane(shape, window, "the barrier")
        assert read.symmetric_difference(known).area < 1e-3 * known.area


def test_invalid_polygons_are_repaired_and_said_to_be():
    overlapping = shapely.MultiPolygon([shapely.box(0, 0, 3, 4), shapely.box(2, 0, 4, 4)])
    with pytest.warns(ls.DataWarning, match="outline is not a valid polygon.*repaired"):
        window = ls.Window(overlapping)
    assert window.area == 16
    with pytest.warns(ls.DataWarning, match="barrier is not a valid polygon"):
        assert in_plane(TWISTED, window, "the barrier").is_valid
    table = pd.DataFrame({"shape": [overlapping], "count": 1600})
    with pytest.warns(ls.DataWarning, match=r"row\(s\) 0, so it was repaired"):
        fit = ls.Model(window, counts=ls.Counts(region="shape")).fit(table)
    assert np.exp(fit.summary().loc["Intercept", "mean"]) == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("kind", ["function", "grid"])
def test_covariates_stay_in_the_system_that_the_user_named(kind):
    window = moved(SOUND, "EPSG:3857")
    left, bottom, right, top = convert_shape(SOUND, "EPSG:4326", "EPSG:3857").bounds
    covariates = {
        "function": lambda x, y, t: (x - left) / (right - left),
        "grid": ls.Grid([[-1.0, 2.0]] * 2, [2 * left - right, 2 * right - left], [bottom, top]),
    }
    model = ls.Model(window, "1 + east", covariates={"east": covariates[kind]})
    events = model.simulate({"Intercept": -14.0, "east": 3.0}, seed=0)
    mean = 1 / (1 - np.exp(-3)) - 1 / 3  # of a density ∝ exp(3 u) on (0, 1)
    assert ((events["longitude"] + 135.4) / 0.4).mean() == pytest.approx(mean, abs=0.02)
