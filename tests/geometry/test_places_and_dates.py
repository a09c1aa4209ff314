"""Degrees, dates, gaps, window files and covariates that are data."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls

GLOBE = pyproj.Geod(ellps="WGS84")
HOLED = shapely.box(0, 0, 400, 400).difference(shapely.box(100, 100, 200, 200))


@given(st.floats(-180, 180), st.floats(-80, 80))
def test_projected_areas_and_distances_are_those_on_the_globe(longitude, latitude):
    ring = np.array([(0, 0), (2, 0), (2, 1), (0, 1)]) + [longitude, latitude]
    exact = abs(GLOBE.geometry_area_perimeter(shapely.Polygon(ring).segmentize(0.01))[0])
    ring[:, 0] = (ring[:, 0] + 180) % 360 - 180
    window = ls.Window(ring, crs="EPSG:4326")
    assert window.area == pytest.approx(exact / 1e6, rel=1e-5)
    x, y = window.from_degrees(*ring[[0, 2]].T)
    assert np.hypot(np.diff(x), np.diff(y))[0] == pytest.approx(
        GLOBE.inv(*ring[0], *ring[2])[2] / 1e3, rel=1e-3
    )
    np.testing.assert_allclose(window.to_degrees(x, y)[1], ring[[0, 2], 1], atol=1e-7)


def test_parts_cut_at_the_antimeridian_join():
    parts = shapely.MultiPolygon([shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)])
    whole = ls.Window(shapely.box(179, 0, 181, 1), crs=4326)
    assert ls.Window(parts, crs=4326).area == pytest.approx(whole.area)


def test_degrees_taken_for_a_plane_draw_a_warning():
    with pytest.warns(ls.DataWarning, match="EPSG:4326"):
        window = ls.Window(shapely.box(-117, 33, -116, 34))
    with pytest.raises(ls.InputError, match="no coordinate system"):
        ls.Model(window).fit({"longitude": [-116.5], "latitude": [33.5]})


def test_degrees_are_not_taken_for_a_projected_windows_own_plane():
    window, east = ls.Window(shapely.box(13, 42, 14, 43), crs=4326), np.linspace(13.1, 13.9, 30)
    with pytest.raises(ls.InputError, match="look like degrees"):
        ls.Model(window).fit({"x": east, "y": east + 29})
    with pytest.raises(ls.InputError, match="no coordinate system"):
        ls.Model(window, "1 + z", covariates={"z": ls.Grid(np.eye(2), [-180, 180], [-90, 90])})
    halves = [
        pd.DataFrame({"lon": part, "lat": 42.5 + np.sin(50 * part) / 3})
        for part in (east[:15], east[15:])
    ]
    with pytest.warns(ls.DataWarning, match="not one projection"):
        ls.Model(ls.Window(window.outline)).fit(pd.concat(map(ls.read_events, halves)))
    with pytest.warns(ls.DataWarning, match="multiplies areas by 1.8"):
        ls.Window(shapely.box(1.4e6, 5.1e6, 1.5e6, 5.2e6), crs=3857)


def test_a_date_stands_for_the_day_that_it_starts():
    table = pd.DataFrame({"x": 0, "y": 0, "t": pd.to_datetime(["1970-01-02", "1970-01-03"] * 2)})
    assert ls.bin_times(ls.read_events(table))[["t_low", "t_high"]].iloc[0].tolist() == [1, 2]
    assert ls.bin_times(table, "6h")["t_high"][0] == pd.Timestamp("1970-01-02 06:00Z")
    zoned = pd.DataFrame({"x": [0], "y": 0, "date": "1970-01-02", "Origin time (JST)": "15:00"})
    assert ls.read_events(zoned)["t"][0] == 1.25


def test_degrees_and_dates_give_the_fit_of_their_numbers():
    window = ls.Window(
        shapely.box(10, 45, 11, 46), ("2020-01-01", "2020-01-11"), crs=4326, time_unit="hours"
    )
    field = ls.Matern(
        ls.build_mesh(window, 40),
        ["2020-01-01", "2020-01-04", "2020-01-11"],
        range=80,
        sigma=0.5,
        theta=0.01,
    )
    model = ls.Model(window, field=field)
    events = model.simulate({"Intercept": -9}, 0)
    dated = events[["longitude", "latitude"]].assign(t=window.to_dates(events["t"]))
    fit = model.fit(events[["x", "y", "t"]])
    for table in dated, ls.read_events(dated):  # which has its own plane, and days
        pd.testing.assert_frame_equal(model.fit(table).summary(), fit.summary(), rtol=1e-5)
    row = fit.predict({"longitude": 10.5, "latitude": 45.2, "t": "2020-01-02"}).iloc[0]
    assert row["t"] == window.time[0] + 24 and row["latitude"] == pytest.approx(45.2)
    west = ls.Window(shapely.box(10, 45, 10.5, 46), crs=4326)
    row = fit.expected_count(west, time=("2020-01-01", "2020-01-06")).iloc[0]
    assert row["observed"] == ((events["longitude"] < 10.5) & (dated["t"] < "2020-01-06")).sum()
    assert fit.forecast("2020-01-12", runs=5)["end"][0] == window.time[1] + 24
    nodes = fit.field()
    np.testing.assert_allclose(
        window.from_degrees(nodes["longitude"], nodes["latitude"])[0], nodes["x"], atol=1e-5
    )


@pytest.mark.parametrize("integration", ["auto", "nodes"])
def test_gaps_are_left_out_of_the_exposure(square, coarse, integration):
    window = ls.Window(square.outline, (0, 10), gaps=[(2, 3.3), (3, 4), (9, 12)])
    events = ls.Model(window).simulate({"Intercept": 1}, 0)
    assert window.volume == 112 and not events["t"].between(2, 4).any()
    model = ls.Model(window, field=ls.Matern(coarse, 3, sigma=1e-3, range=3, theta=1))
    fit = model.fit(events, "ml", integration=integration)
    assert fit.summary()["mean"].iloc[0] == pytest.approx(np.log(len(events) / 112), abs=1e-4)
    assert fit.residuals()["expected"].sum() == pytest.approx(len(events), rel=0.2)
    with pytest.raises(ls.InputError, match="gaps"):
        model.fit(events.assign(t=3))


def test_a_history_acts_across_a_gap(square):
    events, values = (
        twins.uniform_events(80, 0).query("not 4 < t < 5"),
        twins.HISTORY | {"Intercept": 0},
    )

    def likelihood(time, gaps=()):
        model = ls.Model(
            ls.Window(square.outline, time, gaps=gaps), history=ls.Hawkes(recovery=0.0)
        )
        return model.log_likelihood(events, values, outside="history")

    assert likelihood((0, 10), [(4, 5)]) == pytest.approx(
        likelihood((0, 4)) + likelihood((5, 10)), abs=1e-3
    )


@pytest.mark.parametrize(
    ("name", "text", "area"),
    [
        ("a.wkt", HOLED.wkt, 15),
        ("a.geojson", shapely.to_geojson(HOLED), 15),
        ("a.json", json.dumps({"features": [{"geometry": HOLED.__geo_interface__}] * 2}), 15),
        ("a.txt", "0 0\n400 0\n400 400\n", 8),
        ("a.csv", "Outline\nX;Y\n0,0;0\n400,0;0\n400;400\n", 8),
    ],
)
def test_window_files(tmp_path, name, text, area):
    (tmp_path / name).write_text(text)
    assert ls.read_window(tmp_path / name).area == area * 1e4


@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
def test_a_projected_window_takes_events_in_degrees(tmp_path, suffix):
    geopandas, path = pytest.importorskip("geopandas"), tmp_path / f"a.{suffix}"
    shape = shapely.transform(HOLED, lambda points: points + [5e5 - 50, 0])
    geopandas.GeoDataFrame({"soil": ["clay"]}, geometry=[shape], crs=32631).to_file(path)
    window = ls.read_window(path)
    fit = ls.Model(window).fit({"longitude": [3.0] * 15, "latitude": [0.001] * 15}, "ml")
    assert fit.summary()["mean"].iloc[0] == pytest.approx(np.log(1e-4), abs=1e-4)
    assert ls.read_covariate(path).on(window)(np.array([5e5]), np.array([9.0])) == ["clay"]


def test_every_form_of_a_map_gives_the_fit_of_its_function(square, tmp_path):
    rasterio, xarray = pytest.importorskip("rasterio"), pytest.importorskip("xarray")
    x, y = np.arange(-0.5, 5), np.arange(4.5, -2, -1)
    values, events = x + 2 * y[:, None], twins.uniform_events(100, 0)
    options = {"width": 6, "height": 7, "count": 1, "dtype": "float64"}
    with rasterio.open(
        tmp_path / "a.tif", "w", transform=rasterio.Affine(1, 0, -1, 0, -1, 5), **options
    ) as file:
        file.write(values, 1)
    array = xarray.DataArray(values.T, {"x": x, "y": y}, ["x", "y"], "z")
    array.to_dataframe().to_csv(tmp_path / "a.csv")
    array.to_netcdf(tmp_path / "a.nc")
    files = [ls.read_covariate(tmp_path / f"a.{suffix}") for suffix in ("tif", "csv", "nc")]
    exact, *others = (
        ls.Model(square, "1 + z", covariates={"z": z}).fit(events).summary()
        for z in (lambda x, y: x + 2 * y, ls.Grid(values, x, y), array, *files)
    )
    for table in others:
        pd.testing.assert_frame_equal(table, exact, rtol=1e-6)


def test_labels_on_polygons_and_in_time_give_ratios_of_counts(square, tmp_path):
    zones = ls.Regions([shapely.box(0, 0, 2, 4), shapely.box(2, 0, 4, 4)], ["a", "b"])
    (tmp_path / "a.csv").write_text("date,season\n1970-01-01,dry\n1970-01-06,wet\n")
    covariates = {"zone": zones, "season": ls.read_covariate(tmp_path / "a.csv")}
    events = twins.uniform_events(200, 0)
    fit = ls.Model(square, "1 + zone + season", covariates=covariates).fit(events, "ml")
    shares = np.array([(events["x"] > 2).mean(), (events["t"] > 5).mean()])
    np.testing.assert_allclose(fit.summary()["mean"][1:], np.log(shares / (1 - shares)), atol=1e-3)


def test_a_grid_in_degrees_is_read_across_the_antimeridian():
    window = ls.Window(shapely.box(179, 0, 181, 1), crs=4326)
    grid = ls.Grid([[0, 4], [0, 4]], [178, 182], [-1, 2], crs=4326).on(window)
    np.testing.assert_allclose(grid(*window.from_degrees([179.5, -179.5], [0.5, 0.5])), [1.5, 2.5])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ls.Grid(np.ones((3, 2)), [0, 1, 2], [0, 1]), "Transpose"),
        (lambda: ls.Grid(np.ones((2, 2)), [0, 1], [0, 1]), "missing or infinite"),
        (lambda: ls.Grid(np.ones((2, 2)), [0, 4], [0, 4], crs=4326), "no coordinate system"),
        (lambda: ls.TimeSeries([0, 5], [1, 2]), "missing or infinite"),
        (lambda: ls.TimeSeries([0, 10, 10], [1, 2, 3]), "without repeats"),
    ],
)
def test_bad_layers_are_explained(square, build, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Model(square, "1 + z", covariates={"z": build()})


def test_a_missing_reader_is_named_with_its_install_line(tmp_path, monkeypatch):
    import sys

    monkeypatch.setitem(sys.modules, "rasterio", None)
    (tmp_path / "a.tif").touch()
    with pytest.raises(ls.InputError, match="pip install rasterio"):
        ls.read_covariate(tmp_path / "a.tif")


def test_san_jacinto_projects_to_its_own_kilometres(data):
    events = ls.read_events(
        data / "quakes/SanJac_catalog.csv", longitude="longitude", latitude="latitude"
    )
    for ours, theirs in ("x", "y_original"), ("y", "x_original"):
        assert len(events) == 21_291 and (events[ours] - events[theirs]).std() < 0.15


def test_a_unit_that_contradicts_the_coordinate_system_is_refused():
    degrees = shapely.box(10, 40, 11, 41)
    with pytest.raises(ls.InputError, match="in km, so its unit of length cannot be 'Mpc'"):
        ls.Window(degrees, crs="EPSG:4326", units="Mpc")
    assert ls.Window(degrees, crs="EPSG:4326", units="Kilometers").units[0] == "Kilometers"
