"""The flags of `fit` that say what was observed."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins

import lgcp_spde as ls
from lgcp_spde.cli import main

PLANE = ls.Window(shapely.box(0, 0, 4, 4))
BLOCK = ls.Window(PLANE.outline, (0, 10))
ONLY_MEAN = "--no-field --no-report"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "window.csv").write_text("x,y\n0,0\n4,0\n4,4\n0,4\n")
    return tmp_path


def fit(table, flags):
    table.to_csv("data.csv", index=False)
    return main(f"fit data.csv --method eb --out out {flags}".split())


def written(name):
    return pd.read_csv(f"out/{name}.csv", index_col=0)


def test_a_response_gives_an_index_for_each_year_and_is_validated():
    table = (
        twins.sites(300).drop(columns="t").assign(year=[2001, 2002, 2004] * 100, swept=np.log(2))
    )
    table["fish"] = np.random.default_rng(0).poisson(2.0 * (table["year"] - 2000))
    pd.DataFrame({"x": [1, 2, 3], "y": 2}).to_csv("grid.csv", index=False)
    flags = (
        "--t year --response fish,poisson --offset swept --mean 0+C(year) --index grid.csv,area=5"
    )
    assert fit(table, f"{flags} --cross-validate space,folds=2 {ONLY_MEAN}") == 0
    expected = 15 * table.groupby("year")["fish"].mean() / 2
    np.testing.assert_allclose(written("index")["mean"], expected, rtol=0.01)
    assert written("validation")["held_out"].sum() == 300


def test_counts_in_pixels_find_their_window_and_period():
    table = pd.DataFrame(np.indices((3, 2, 4)).reshape(3, -1).T * 2, columns=["x", "y", "t"])
    assert fit(table.assign(n=400), f"--counts n,pixel=2,time=2 {ONLY_MEAN}") == 0
    assert written("summary").loc["Intercept", "mean"] == pytest.approx(np.log(50), abs=1e-3)


def test_counts_in_polygons_take_degrees_and_dates():
    shapes = [shapely.box(x, 50, x + 0.1, 50.1).wkt for x in (10.0, 10.1)]
    table = pd.DataFrame({"district": shapes, "t_low": "2020-01-01", "t_high": "2020-01-11"})
    flags = f"--counts cases,region=district --crs EPSG:4326 {ONLY_MEAN}"
    assert fit(table.assign(cases=5000), flags) == 0
    rate = 5000 / (11.12 * 7.16 * 10)  # km by km by days
    assert np.exp(written("summary").loc["Intercept", "mean"]) == pytest.approx(rate, rel=0.005)


def test_marks_have_a_baseline_a_formula_and_a_field():
    events = twins.sites(400).drop(columns="t")
    events["kind"] = np.where(events["depth"] + np.sin(99 * events["y"]) > 0, "case", "control")
    flags = "--marks kind,categorical,field,baseline=control --mark-mean 1+depth --budget 300"
    assert fit(events, f"{flags} {ONLY_MEAN}") == 0
    assert written("summary").loc["marks[case].depth", "q025"] > 1
    assert len(written("field")) > 50


@pytest.mark.parametrize("effort", ["x0,y0,x1,y1\n0,1,4,1\n0,3,4,3\n", None])
def test_transects_come_from_segments_or_from_text(folder, effort):
    lines = [shapely.LineString([(0, y), (4, y)]) for y in (1, 3)]
    (folder / "lines.csv").write_text(effort or pd.DataFrame({"WKT": lines}).to_csv())
    model = ls.Model(PLANE, detection=ls.Detection(effort=lines, width=0.5))
    events = model.simulate({"Intercept": 4, "detection.scale": 0.2}, 0)
    flags = "--window window.csv --detection half_normal,width=0.5,effort=lines.csv"
    assert fit(events.assign(date="2020-01-01"), f"{flags} {ONLY_MEAN}") == 0
    np.testing.assert_allclose(written("summary"), model.fit(events, "eb").summary(), rtol=1e-4)


@pytest.mark.reference
def test_types_act_on_each_other_and_have_a_map_of_risk(folder):
    history = ls.Hawkes(sources=["a", "b"], link="additive", beta=2.0, sigma=0.15, eta=0.0)
    truth = {"a.Intercept": 0.3, "b.Intercept": 0}
    truth |= {f"{i}.history.branching_ratio[{j}]": 0.01 for i in "ab" for j in "ab"}
    truth["b.history.branching_ratio[a]"] = 0.7
    data = ls.Joint({k: ls.Model(BLOCK, history=history) for k in "ab"}).simulate(truth, 0)
    events = pd.concat([data["a"].assign(kind="red oak"), data["b"].assign(kind="2")])
    flags = "--types kind --link additive --window window.csv --time 0 10 --max-edge 2 --knots 1"
    assert fit(events, flags) == 0
    strengths = written("interactions").set_index("source", append=True)
    assert strengths.loc[("type_2", "red_oak"), "q025"] > 0.4
    assert strengths.loc[("red_oak", "type_2"), "q500"] < 0.15
    risk = written("risk")
    risk = risk[risk["probability"] != 0.5]  # the median then lies between two draws
    raised = risk["risk_q500"] > 1
    assert 0 < raised.sum() < len(risk)
    assert (risk["probability"] > 0.5).eq(raised).all()
    assert (folder / "out/risk.png").exists() and (folder / "out/report.html").exists()


def test_a_tracer_shares_the_field():
    def hidden(x, y):
        return np.sin(2 * x) * np.cos(y)

    sites = twins.sites(200).drop(columns="t")
    sites.assign(soil=3 * hidden(sites["x"], sites["y"]) + 0.3 * sites["depth"]).to_csv("soil.csv")
    events = ls.Model(BLOCK, offset=hidden).simulate({"Intercept": 1.5}, 0)
    flags = "--tracer soil.csv,soil,normal --window window.csv --time 0 10 --max-edge 0.6 --knots 1"
    assert fit(events, f"{flags} --no-history --no-report") == 0
    low, high = written("summary").loc["tracer.field.loading", ["q025", "q975"]]
    assert 2 < low < 3 < high < 4


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--response depth", "takes COLUMN,FAMILY"),
        ("--response depth,normal,colour=red", "After the family it takes KEY=VALUE for beam"),
        ("--response depth,gamma", "out of range"),
        ("--response depth,normal --link additive", "needs a history term"),
        ("--counts trials,region=boat", "WKT"),
        ("--types depth", "2 to 8 types"),
        ("--mark-mean x", "goes with --marks"),
        ("--marks boat,categorical,baseline=zz", "not among"),
        ("--detection half_normal,width=1,effort=window.csv", "one column of shapes"),
        ("--cross-validate both", "space or time"),
        ("--tracer data.csv,depth,normal --no-field", "leave out --no-field"),
    ],
)
def test_bad_flags_are_explained(flags, words, capsys):
    assert fit(twins.sites(40), flags) == 1
    assert words in capsys.readouterr().err
