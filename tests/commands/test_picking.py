"""What `fit` takes the window and the periods to be."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rate(table, flags="", out="out"):
    table.to_csv("data.csv", index=False)
    plain = "--method eb --no-field --no-history --no-report"
    assert main(f"fit data.csv --out {out} {plain} {flags}".split()) == 0
    return np.exp(pd.read_csv(f"{out}/summary.csv", index_col=0).loc["Intercept", "mean"])


def frame(count=1500):
    """Events in the unit square, less the middle quarter of its area."""
    places = np.random.default_rng(0).random((count, 2))
    return pd.DataFrame(places[np.abs(places - 0.5).max(axis=1) > 0.25], columns=["x", "y"])


def test_a_void_and_an_outage_are_left_out_and_told(capsys):
    events = frame()
    events["t"] = np.random.default_rng(1).uniform(0, 60, len(events))
    events["t"] += 40 * (events["t"] > 30)
    assert rate(events) == pytest.approx(len(events) / 0.75 / 60, rel=0.03)
    said = capsys.readouterr().out
    assert "taken as not surveyed" in said and "taken as gaps" in said
    assert rate(events, "--window out/window.wkt", "again") == pytest.approx(
        rate(events, out="same")
    )


@pytest.mark.parametrize("system", ["degrees", "EPSG:3857"])
def test_the_outline_that_was_picked_can_be_given_back(system):
    events = frame() * [0.2, 0.1] + [25, 65]
    area = abs(
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(25, 65, 25.2, 65.1))[0]
    )
    if system == "degrees":
        events.columns, flags, name = ["longitude", "latitude"], "", "window.geojson"
        area /= 1e6
    else:
        events["x"], events["y"] = pyproj.Proj(system)(events["x"], events["y"])
        flags, name = f"--crs {system}", "window.wkt"
    picked = rate(events, flags)
    assert picked == pytest.approx(len(events) / 0.75 / area, rel=0.03)
    assert rate(events, f"{flags} --window out/{name}", "again") == pytest.approx(picked, rel=1e-4)


def test_measurements_keep_their_hull():
    rate(frame().assign(v=lambda table: table.index % 3), "--response v,poisson")
    assert ls.load("out/fit.lgcp").window.area > 0.98


@pytest.mark.parametrize(
    ("times", "flags", "length"),
    [
        ([2018, 2019, 2020], "--t when", 1),
        (["2021-03-01", "2021-03-08", "2021-03-15"], "--t when", 7),
        (["2021-01-01", "2021-02-01", "2021-03-01"], "--t when", 30),
    ],
)
def test_counts_in_polygons_take_their_periods_from_one_column(times, flags, length):
    table = pd.DataFrame({"shape": shapely.box(0, 0, 2, 1).wkt, "when": times, "n": 6000})
    flags += " --crs plane --counts n,region=shape"
    assert rate(table, flags) == pytest.approx(3000 / length, rel=0.002)


@pytest.mark.parametrize("period", ["", "--time 2021-03-01 2021-03-14"])
def test_weeks_from_monday_to_sunday_are_whole(period):
    weeks = {"t_low": ["2021-03-01", "2021-03-08"], "t_high": ["2021-03-07", "2021-03-14"]}
    table = pd.DataFrame(weeks).assign(shape=shapely.box(0, 0, 1, 1).wkt, n=7000)
    assert rate(table, f"--crs plane --counts n,region=shape {period}") == pytest.approx(
        1000, 0.002
    )


@pytest.mark.parametrize("days", [1, 7])
def test_the_last_bin_includes_the_end_date(days):
    table = pd.DataFrame({"date": pd.date_range("2021-03-01", "2021-03-14", freq=f"{days}D")})
    flags = f"--counts n,time={days} --time 2021-03-01 2021-03-14"
    assert rate(table.assign(n=1000 * days), flags) == pytest.approx(1000, rel=0.002)


def test_follow_up_in_a_file_includes_its_last_day():
    pd.DataFrame({"sequence": [1], "start": "2021-03-01", "end": "2021-03-10"}).to_csv(
        "who.csv", index=False
    )
    times = pd.date_range("2021-03-01 00:05", periods=1000, freq="864s")
    assert rate(pd.DataFrame({"sequence": 1, "t": times}), "--sequences who.csv") == pytest.approx(
        100, 0.01
    )


def test_an_invalid_district_is_repaired(data, capsys):
    table = pd.read_csv(data / "field" / "scotland_lip.csv")
    ratio = rate(table, "--crs plane --counts cases,region=geometry,exposure=expected")
    assert ratio == pytest.approx(table["cases"].sum() / table["expected"].sum(), rel=0.01)
    assert "so it was repaired" in capsys.readouterr().err


@pytest.mark.reference
def test_x_and_y_in_degrees_are_recognised_by_a_shapefile(data):
    events = pd.read_csv(data / "field" / "Chicago_2022_xyt.csv")
    window = f"--window {data / 'field' / 'chicago_boundary.zip'}"
    named = rate(events, f"{window} --longitude X --latitude Y", "named")
    assert rate(events, window) == pytest.approx(named)
