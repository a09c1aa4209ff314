import json

import pandas as pd
import pytest
import twins

import lgcp_spde as ls
from lgcp_spde.cli import main
from lgcp_spde.demo import TRUTH


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "window.csv").write_text("x,y\n0,0\n4,0\n4,4\n0,4\n")
    twins.uniform_events(80, 0).to_csv("events.csv", index=False)
    return tmp_path


def run(line):
    return main(line.split())


def test_a_bare_catalogue_is_fitted_and_the_choices_are_told(folder, capsys):
    assert run("fit events.csv --out out --method eb") == 0
    said = capsys.readouterr().out
    assert all(
        f"Picked {what}" in said for what in ("the window", "the period", "4 knots", "a mesh")
    )
    assert "history.alpha" in pd.read_csv("out/summary.csv", index_col=0).index
    assert (folder / "out/map.png").read_bytes().startswith(b"\x89PNG")


def test_mesh_simulate_and_fit_work_together(folder):
    truth = twins.FIELD | twins.HISTORY | {"Intercept": 2, "x": 0.2, "history.alpha": -0.5}
    (folder / "truth.json").write_text(json.dumps(truth))
    model = "--window window.csv --time 0 10 --mesh m.msh --knots 3 --mean 1+x"
    assert run("mesh window.csv --max-edge 1 --out m.msh") == 0
    assert run(f"simulate {model} --parameters truth.json --seed 0 --out new.csv") == 0
    assert run(f"fit new.csv {model} --recovery 0.25 0.5 0.75 --method eb --out out") == 0
    summary = pd.read_csv("out/summary.csv", index_col=0)
    assert ((summary["mean"] - pd.Series(truth)[summary.index]).abs() < 4 * summary["sd"]).all()
    assert len(pd.read_csv("out/field.csv")) == 3 * len(ls.read_mesh("m.msh").nodes)
    assert run("fit new.csv --no-field --no-history --out out") == 0
    assert not (folder / "out/field.csv").exists()


def test_a_table_without_times_gets_a_spatial_fit():
    twins.uniform_events(80, 0)[["x", "y"]].to_csv("places.csv", index=False)
    assert run("fit places.csv --out out") == 0
    assert list(pd.read_csv("out/summary.csv")["parameter"]) == [
        "Intercept",
        "field.sigma",
        "field.range",
    ]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.csv --out out", "Cannot read absent.csv"),
        ("fit events.csv --out events.csv/out", "Cannot write"),
        ("fit events.csv --time 0 5 --out out", "outside the window"),
        ("mesh window.csv --max-edge 1e-7 --out m.msh", "nodes"),
        ("simulate --window window.csv --out new.csv", "--parameters"),
        ("simulate --max-events 10 --out new.csv", "budget"),
    ],
)
def test_errors_are_one_message(capsys, line, words):
    assert run(line) == 1
    assert words in capsys.readouterr().err.partition("error: ")[2]


@pytest.mark.reference
def test_the_demo_finds_its_truth(capsys):
    assert run("demo") == 0
    assert "truth" in capsys.readouterr().out
    summary = pd.read_csv("demo-output/summary.csv", index_col=0)
    assert ((summary["mean"] - pd.Series(TRUTH)).abs() < 3 * summary["sd"]).all()
