"""The examples' scripts, and the project's own files."""

import math
import re
import runpy
from pathlib import Path

import pytest
import twins

import lgcp_spde as ls

ROOT = Path(__file__).parents[1]


def test_every_file_gives_the_same_version():
    patterns = {"pyproject.toml": r'^version = "(.*)"', "CITATION.cff": r"^version: (.*)"}
    for name, pattern in (patterns | {"CHANGELOG.md": r"^## (\S*)"}).items():
        assert re.search(pattern, (ROOT / name).read_text("utf-8"), re.M)[1] == ls.__version__


@pytest.mark.reference
def test_damaged_files_raise_only_input_errors(tmp_path):
    pytest.importorskip("astropy")
    assert runpy.run_path(str(ROOT / "benchmarks" / "fuzz.py"))["fuzz"](tmp_path, 15, 0) == []


def test_the_point_source_example_finds_the_risk_that_the_cases_alone_overstate():
    names = runpy.run_path(str(ROOT / "examples" / "point_source.py"))
    assert 1 < names["risk"]["q025"] < 4 < names["risk"]["q975"]
    assert names["naive"].summary().loc["near", "q025"] > math.log(4)


def test_the_survival_example_recovers_its_hazard(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples" / "survival.py"))
    twins.assert_recovered(names["fit"], names["truth"], [2.2, 0.034, 0.65, 0.45])


def test_the_covariate_example_recovers_its_slope(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples" / "covariate_map.py"))
    row = names["fit"].summary().loc["height"]
    slope = names["truth"]["height"]
    assert abs(row["mean"] - slope) < 3 * row["sd"] < abs(slope)
