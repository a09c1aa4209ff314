"""Each flag gives what its argument gives in Python, on data for which that makes a difference."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import twins

import lgcp_spde as ls
from lgcp_spde.cli import main

EVENTS = twins.uniform_events(80, 0).assign(m=np.linspace(0, 2, 80))
SQUARE = "--window window.csv --time 0 10"
PLAIN = "--no-field --no-history"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "window.csv").write_text("x,y\n0,0\n4,0\n4,4\n0,4\n")
    EVENTS.to_csv("events.csv", index=False)
    return tmp_path


def fitted(flags, file="events.csv"):
    assert main(f"fit {file} --out out --overwrite --no-report --method eb {flags}".split()) == 0
    return ls.load("out/fit.lgcp")


def assert_same(fit, other):
    pd.testing.assert_frame_equal(fit.summary(), other.summary(), rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "flags", "first"),
    [
        ("t\n01/02/1970 06:00\n03/02/1970 07:11", "--month-first", 1.25),
        ("t\n1970-01-02 06:00\n1970-01-05 07:11", "--time-zone Asia/Tokyo", 21 / 24),
        ("t\n1970-01-02 06:00\n1970-01-05 07:11", "--time-unit hours", 30),
        ("t\n108000\n300007", "--epoch seconds", 1.25),
        ("date,seen\n1970-01-02,06:00\n1970-01-05,07:11", "--clock seen", 1.25),
        ("x,y,t\n1,2,1.25\n2,1,4.3", "--time-only", 1.25),
        ("время\n1.25\n4.3", "--encoding cp1251 --t время", 1.25),
    ],
)
def test_the_flags_for_reading_times(folder, text, flags, first):
    (folder / "times.csv").write_bytes(text.encode("cp1251"))
    fit = fitted(f"{PLAIN} --time-bins 0 {flags}", "times.csv")
    assert not fit.window.spatial
    start, end = fit.window.time
    assert start + (end - start) / 3 == pytest.approx(first)  # one gap is added at each end


def test_a_sheet_a_column_and_a_windows_layer_are_chosen(folder, square):
    geopandas = pytest.importorskip("geopandas")
    with pd.ExcelWriter("book.xlsx") as book:
        EVENTS[:9].to_excel(book, sheet_name="trial", index=False)
        EVENTS.assign(y=0.0, up=EVENTS["y"]).to_excel(book, sheet_name="all", index=False)
    for layer, side in ("plot", 4), ("estate", 9):
        frame = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, side, side)], crs="EPSG:27700")
        frame.to_file("land.gpkg", layer=layer)
    flags = f"{PLAIN} --mean 1+y --sheet all --y up --window land.gpkg --name plot --time 0 10"
    assert_same(fitted(flags, "book.xlsx"), ls.Model(square, "1 + y").fit(EVENTS, "eb"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--time-bins 1 --time-anchor end", "interval of 1, of which it is the end"),
        ("--cell 0.25", "square of side 0.25"),
        ("", "1 row(s) that list an event again"),
    ],
)
def test_the_flags_for_a_recording(flags, words):
    rounded = EVENTS.assign(t=np.ceil(EVENTS["t"])) if "anchor" in flags else EVENTS
    pd.concat([rounded, rounded[:1]]).to_csv("events.csv", index=False)
    assert words in fitted(f"{PLAIN} {SQUARE} {flags}").recording


@pytest.mark.parametrize(("flags", "count"), [("--duplicates keep", 81), ("--outside drop", 80)])
def test_rows_are_kept_or_dropped_as_asked(flags, count):
    further = EVENTS[:1] if "keep" in flags else EVENTS[:1].assign(x=7.0)
    pd.concat([EVENTS, further]).to_csv("events.csv", index=False)
    intercept = fitted(f"{PLAIN} {SQUARE} {flags}").summary().loc["Intercept", "mode"]
    assert 160 * np.exp(intercept) == pytest.approx(count, abs=0.05)


@pytest.mark.parametrize(
    ("flags", "terms"),
    [
        ("--decay power --spread power", {"decay": "power", "spread": "power"}),
        ("--mark m --widening", {"mark": "m", "widening": True}),
    ],
)
def test_the_flags_for_an_additive_history(square, flags, terms):
    history = ls.Hawkes(link="additive", recovery=0.0, **terms)
    expected = ls.Model(square, history=history).fit(EVENTS, "eb")
    assert_same(fitted(f"--no-field {SQUARE} --link additive --recovery 0 {flags}"), expected)


def test_a_saturation_is_the_models():
    fit = fitted(f"--no-field {SQUARE} --recovery 0 --saturation 0.01")
    assert fit.derived().loc["history.peak_multiplier", "q025"] >= np.exp(-0.01)


@pytest.mark.parametrize(
    ("flags", "nu", "options"),
    [
        ("--nu 0.5 --integration nodes", 0.5, {"integration": "nodes"}),
        ("--solver iterative --resolution 2", 1.0, {"solver": "iterative", "resolution": 2}),
    ],
)
def test_the_flags_for_a_field_and_its_numerics(folder, square, flags, nu, options):
    fit = fitted(f"--no-history {SQUARE} --max-edge 1.5 --knots 3 --checkpoint kept {flags}")
    model = ls.Model(square, field=ls.Matern(fit.mesh, 3, nu=nu))
    assert_same(fit, model.fit(EVENTS, "eb", **options))
    assert any((folder / "kept").iterdir())


@pytest.mark.reference
def test_a_covariate_comes_from_a_file(folder, square):
    halves = {1.0: shapely.box(0, 0, 1, 4), 3.0: shapely.box(1, 0, 4, 4)}
    features = [
        {"type": "Feature", "properties": {"v": v}, "geometry": shapely.geometry.mapping(shape)}
        for v, shape in halves.items()
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "soil.geojson").write_text(json.dumps(collection))
    fit = fitted(f"{PLAIN} {SQUARE} --crs plane --covariate soil=soil.geojson:v")
    west = (EVENTS["x"] < 1).sum()
    slope = np.log((80 - west) / 3 / west) / 2
    assert fit.summary().loc["soil", "mode"] == pytest.approx(slope, abs=1e-3)


def test_the_flags_for_a_mesh():
    square = ls.read_window("window.csv")
    crowd = pd.concat([EVENTS, twins.uniform_events(400, 1, side=0.3)])
    crowd.to_csv("crowd.csv", index=False)
    flags = "--max-edge 1 --margin 2 --outer-edge 1.5 --events crowd.csv --min-edge 0.2"
    assert main(f"mesh window.csv --out m.msh {flags}".split()) == 0
    expected = ls.build_mesh(square, 1.0, margin=2.0, outer_edge=1.5, events=crowd, min_edge=0.2)
    np.testing.assert_allclose(ls.read_mesh("m.msh").nodes, expected.nodes)
    graded = fitted(f"--no-history {SQUARE} --max-edge 1 --knots 1 --graded", "crowd.csv").mesh
    np.testing.assert_allclose(graded.nodes, ls.build_mesh(square, 1.0, events=crowd).nodes)


def test_the_flags_for_a_galaxys_ages():
    pytest.importorskip("astropy")
    rng = np.random.default_rng(0)
    sky = pd.DataFrame(rng.uniform(-0.05, 0.05, (150, 2)) + [20, 30], columns=["ra", "dec"])
    sky.assign(age=np.arange(150) + 10.3, doubt=2.0).to_csv("clusters.csv", index=False)
    disc = "--center 20 30 --distance 1Mpc --inclination 0 --position-angle 0"
    ages = "--age-unit Myr --age-error doubt --max-age 110"
    line = f"galaxy clusters.csv --out out {disc} {ages} {PLAIN} --mean 1 --no-report --method eb"
    assert main(line.split()) == 0
    events = pd.read_csv("out/events.csv")
    assert len(events) == 100
    np.testing.assert_allclose((events["t_high"] - events["t_low"]).median(), 2.0 * np.sqrt(12))
