import json
from hashlib import sha256

import numpy as np
import pandas as pd
import pytest
import twins

import lgcp_spde as ls
from lgcp_spde.cli import main
from lgcp_spde.commands.demo import TRUTH
from lgcp_spde.commands.output import write_csv


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "window.csv").write_text("x,y\n0,0\n4,0\n4,4\n0,4\n")
    twins.uniform_events(80, 0).to_csv("events.csv", index=False)
    return tmp_path


def run(line):
    return main(line.split())


@pytest.mark.reference
def test_a_bare_catalogue_is_fitted_and_the_choices_are_told(folder, capsys):
    assert run("fit events.csv --out out --method eb") == 0
    said = capsys.readouterr().out
    assert "Picked the window" in said and "Picked the period" in said
    assert "The resolution that was chosen is" in said and len(pd.read_csv("out/choices.csv")) > 4
    assert set(pd.read_csv("out/refinement.csv")["refined"]) == {"start", "mesh", "knots"}
    assert "history.alpha" in pd.read_csv("out/summary.csv", index_col=0).index
    assert (folder / "out/map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.reference
def test_mesh_simulate_and_fit_work_together(folder):
    truth = twins.FIELD | twins.HISTORY | {"Intercept": 2, "x": 0.2, "history.alpha": -0.5}
    (folder / "truth.json").write_text(json.dumps(truth))
    model = "--window window.csv --time 0 10 --mesh m.msh --knots 3 --mean 1+x"
    assert run("mesh window.csv --max-edge 1 --out m.msh") == 0
    assert run(f"simulate {model} --parameters truth.json --seed 0 --out new.csv") == 0
    assert run(f"fit new.csv {model} --recovery 0.25 0.5 0.75 --method eb --out out") == 0
    summary = pd.read_csv("out/summary.csv", index_col=0)
    assert ((summary["mean"] - pd.Series(truth)[summary.index]).abs() < 4 * summary["sd"]).all()
    assert summary.loc["history.alpha", "q975"] < 0
    assert summary.loc["history.sigma", "sd"] < 0.1
    assert len(pd.read_csv("out/field.csv")) == 3 * len(ls.read_mesh("m.msh").nodes)
    assert run("fit new.csv --no-field --no-history --out out --overwrite") == 0
    assert not (folder / "out/field.csv").exists()


@pytest.mark.reference
def test_a_table_without_times_gets_a_spatial_fit():
    twins.uniform_events(80, 0)[["x", "y"]].to_csv("places.csv", index=False)
    assert run("fit places.csv --out out") == 0
    assert list(pd.read_csv("out/summary.csv")["parameter"]) == [
        "Intercept",
        "field.sigma",
        "field.range",
    ]


@pytest.mark.reference
def test_latent_components_come_from_flags(folder):
    (folder / "land.wkt").write_text("POLYGON ((1.9 -9, 2.1 -9, 2.1 3, 1.9 3, 1.9 -9))")
    truth = {"Intercept": 2, "x": 0, "s(x).sigma": 0.3, "slope.sigma": 0.1}
    truth |= {"field.sigma": 0.5, "field.range": 3, "field.ratio": 2, "field.angle": 0}
    (folder / "truth.json").write_text(json.dumps(truth))
    model = "--window window.csv --time 0 10 --max-edge 0.8 --knots 3 --dynamics independent"
    model += " --barrier land.wkt --anisotropy --mean 1+s(x,k=6)"
    model += " --field slope,by=y,max-edge=1.5,range=field"
    assert run(f"simulate {model} --parameters truth.json --seed 0 --out new.csv") == 0
    assert run(f"fit new.csv {model} --no-history --method eb --out out") == 0
    assert set(pd.read_csv("out/summary.csv")["parameter"]) == set(truth)
    assert set(pd.read_csv("out/effects.csv")["term"]) == {"s(x)"}
    assert set(pd.read_csv("out/field.csv")["part"]) == {"field", "slope"}
    assert "mesh against barrier" in set(pd.read_csv("out/checks.csv")["check"])
    assert "land.wkt" in json.loads((folder / "out/run.json").read_text())["sha256"]


@pytest.mark.reference
def test_the_rival_is_fitted_by_a_flag(capsys):
    parents = twins.uniform_events(40, 0)[["x", "y"]].to_numpy().repeat(10, axis=0)
    places = (parents + np.random.default_rng(0).normal(0, 0.1, (400, 2))) % 4
    twins.uniform_events(400, 1).assign(x=places[:, 0], y=places[:, 1]).to_csv("clumps.csv")
    model = "--window window.csv --time 0 10 --max-edge 1 --knots 1 --recovery 0 --link log"
    assert run(f"fit clumps.csv {model} --method eb --no-report --rival --out out") == 0
    assert pd.read_csv("out/rival.csv", index_col=0)["score"].idxmax() == "rival"
    assert "A finer hidden field predicts" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.csv --out out", "Cannot read absent.csv"),
        ("fit events.csv --out events.csv/out", "Cannot write"),
        ("fit events.csv --time 0 5 --out out", "outside the window"),
        ("fit events.csv --field clumps,size=2 --out out", "After the name it takes"),
        ("fit events.csv --no-history --rival --out out", "needs a history"),
        ("fit events.csv --no-field --anisotropy --out out", "need a field"),
        ("mesh window.csv --max-edge 1e-7 --out m.msh", "nodes"),
        ("simulate --window window.csv --out new.csv", "--parameters"),
        ("simulate --max-events 10 --out new.csv", "budget"),
    ],
)
def test_errors_are_one_message(capsys, line, words):
    assert run(line) == 1
    assert words in capsys.readouterr().err.partition("error: ")[2]


QUICK = "--no-field --no-history --no-report --out out"


def test_results_are_recorded_and_not_replaced_unasked(folder, capsys):
    assert run(f"fit events.csv {QUICK} --seed 4") == 0
    record, before = json.loads((folder / "out/run.json").read_text()), ls.load("out/fit.lgcp")
    assert record["seed"] == 4 and record["settings"]["no_field"]
    assert record["sha256"] == {
        "events.csv": sha256((folder / "events.csv").read_bytes()).hexdigest()
    }
    assert (
        run(f"fit events.csv {QUICK} --mean 1+x") == 1 and "--overwrite" in capsys.readouterr().err
    )
    assert ls.load("out/fit.lgcp").summary().equals(before.summary())
    assert run("simulate --window window.csv --out window.csv --overwrite") == 1
    assert "is an input" in capsys.readouterr().err


def test_a_simulation_records_the_seed_that_repeats_it(folder):
    (folder / "p.json").write_text('{"Intercept": 1}')
    assert run("simulate --window window.csv --parameters p.json --out a.csv") == 0
    seed = json.loads((folder / "a.csv.run.json").read_text())["seed"]
    assert run(f"simulate --window window.csv --parameters p.json --out b.csv --seed {seed}") == 0
    assert (folder / "a.csv").read_text() == (folder / "b.csv").read_text()


def test_text_cannot_become_a_spreadsheet_formula(folder):
    write_csv(pd.DataFrame({"=a": ["=1+1", " @x", "-y", "z"], "b": -1.5}), folder / "a.csv")
    assert (folder / "a.csv").read_text().split("\n")[:4] == [
        "'=a,b",
        "'=1+1,-1.5",
        "' @x,-1.5",
        "'-y,-1.5",
    ]


def test_covariates_gaps_degrees_and_dates_come_from_flags(folder):
    events = twins.uniform_events(200, 0).query("not 2 < t < 3")
    dates = pd.to_datetime(events["t"], unit="D").dt.strftime("%d/%m/%Y %H:%M")
    pd.DataFrame({"lon": events["x"], "lat": events["y"], "date": dates}).to_csv(
        "e.csv", index=False
    )
    (folder / "rain.csv").write_text("t,wet,wind\n0,0,3\n5,1,4\n")
    flags = "--window window.csv --crs EPSG:4326 --time 1970-01-01 1970-01-11 --day-first "
    flags += "--gap 1970-01-03 1970-01-04 --category wet=rain.csv:wet --method ml"
    assert run(f"fit e.csv {flags} {QUICK}") == 0
    late, early = (events["t"] > 5).sum() / 5, (events["t"] < 5).sum() / 4
    assert pd.read_csv("out/summary.csv")["mean"][1] == pytest.approx(
        np.log(late / early), abs=1e-3
    )


def test_a_mesh_is_built_converted_and_drawn(folder, capsys):
    assert run("mesh window.csv --max-edge 1 --events events.csv --out a.vtu --plot a.png") == 0
    assert run("mesh a.vtu --out b.obj") == 0 and "smallest angle" in capsys.readouterr().out
    assert ls.read_mesh("b.obj").area == pytest.approx(ls.read_mesh("a.vtu").area)
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_fault_in_the_program_is_one_message_too(monkeypatch, capsys):
    monkeypatch.setattr(ls.Model, "fit", lambda *_, **__: 1 / 0)
    assert run(f"fit events.csv {QUICK}") == 1
    assert capsys.readouterr().err.startswith("error: lgcp-spde failed with ZeroDivisionError")


@pytest.mark.reference
def test_the_demo_finds_its_truth(capsys):
    assert run("demo") == 0
    assert "truth" in capsys.readouterr().out
    summary = pd.read_csv("demo-output/summary.csv", index_col=0)
    assert ((summary["mean"] - pd.Series(TRUTH)).abs() < 3 * summary["sd"]).all()
    assert (summary["sd"] < [0.9, 0.1, 0.17, 3, 0.015, 0.2, 0.06, 0.03, 0.15]).all()


def test_the_units_and_figures_reach_the_report(folder):
    assert run("fit events.csv --no-field --no-history --units kpc Myr --figures --out out") == 0
    assert "Lengths are in kpc. Times are in Myr." in (folder / "out/report.html").read_text(
        "utf-8"
    )
    assert len(list(folder.glob("out/figures/*.pdf"))) >= 4


def test_a_sample_says_that_it_is_simulated_and_replaces_nothing(folder, capsys):
    assert run("sample cases") == 0
    assert "SIMULATED" in capsys.readouterr().out
    assert "people.csv" in (folder / "SIMULATED-cases.txt").read_text()
    (folder / "people.csv").write_text("mine")
    assert run("sample cases") != 0
    assert (folder / "people.csv").read_text() == "mine"
