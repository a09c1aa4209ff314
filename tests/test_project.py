"""The documented names, and the examples."""

import importlib
import math
import re
import runpy
from functools import reduce
from pathlib import Path

import pytest
import twins

import lgcp_spde as ls
from lgcp_spde import components, galaxy
from lgcp_spde.cli import build_parser

ROOT = Path(__file__).parents[1]


def test_every_public_name_and_flag_is_documented():
    manual = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for c in commands for flag in re.findall(r"--[a-z-]+", c.format_usage())}
    names = [*ls.__all__, *galaxy.__all__, *components.__all__, *flags]
    assert [name for name in names if f"`{name}" not in manual] == []


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                path,
                anchor,
            )


def test_the_architecture_names_only_code_that_exists():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    references = re.findall(r"`([\w/]+)\.py(?:::([\w.]+))?`", page)
    assert len(references) > 80
    for path, name in references:
        if path.startswith("tests/"):
            assert (ROOT / f"{path}.py").is_file()
        else:
            module = importlib.import_module("lgcp_spde." + path.replace("/", "."))
            reduce(getattr, filter(None, name.split(".")), module)


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs a page's first example, and gives its variables."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        names = {}
        exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)[1], names)
        return names

    return run


@pytest.mark.reference
def test_the_readme_example_finds_inhibition(example):
    assert example("README.md")["fit"].summary().loc["history.alpha", "q975"] < 0


@pytest.mark.reference
def test_the_example_of_smooths_finds_the_hump(example):
    curve = example("docs/smooths.md")["fit"].effect("s(depth)", at=[60, 180])["mean"]
    assert curve[0] - curve[1] == pytest.approx(math.sin(1.5) - math.sin(4.5), abs=0.3)


@pytest.mark.reference
def test_the_example_of_fields_finds_the_clumps(example):
    row = example("docs/fields.md")["fit"].summary().loc["clumps.range"]
    spread = math.log(row["q975"] / row["q025"])
    assert abs(math.log(row["q500"])) < 3 * spread / 3.92 and spread < math.log(4)


@pytest.mark.reference
@pytest.mark.parametrize(
    ("page", "name", "value", "widest"),
    [
        ("responses", "depth", -0.4, 0.15),
        ("joint", "gas.field.loading", 3.0, 2.0),
        ("detection", "detection.scale", 0.15, 0.03),
    ],
)
def test_the_examples_of_other_observations_find_their_truth(example, page, name, value, widest):
    row = example(f"docs/{page}.md")["fit"].summary().loc[name]
    assert abs(row["mean"] - value) < 3 * row["sd"] and row["q975"] - row["q025"] < widest


def test_the_example_of_a_component_is_fitted_and_saved(example):
    names = example("docs/own-components.md")
    counts = names["events"]["x"].floordiv(1).value_counts().sort_index()
    assert names["fit"].effect("strips")["mean"].corr(counts.map(math.log)) > 0.95
    assert twins.check(names["fit"], "integration error")["passed"]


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
