"""The manual: its code runs, its links lead somewhere, and its signatures are the code's."""

import ast
import importlib
import inspect
import math
import os
import re
import shutil
from functools import reduce

import matplotlib.pyplot as plt
import pages
import pytest
import twins
from pages import PAGES, ROOT

import lgcp_spde as ls
from lgcp_spde import components, galaxy
from lgcp_spde.cli import build_parser
from lgcp_spde.reporting.methods import REFERENCES

MODULES = ls, galaxy, components


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def in_reference():
    """The objects and methods that the reference lists, by their dotted names."""
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    found = {}
    for path, members in re.findall(
        r"::: lgcp_spde\.(\S+)(?:\s+options:\s+members: \[(.*)\])?", text
    ):
        for name in path, *(f"{path}.{each}" for each in filter(None, members.split(", "))):
            found[name] = reduce(getattr, name.split("."), ls)
    return {name: each for name, each in found.items() if callable(each)}


def arguments_of(function):
    if isinstance(function, type) and issubclass(function, Exception | galaxy.StarRecord):
        return []
    return [k for k in inspect.signature(function).parameters.values() if k.name != "self"]


def test_every_public_name_and_flag_is_documented():
    listed = {name.rpartition(".")[2] for name in in_reference()}
    assert {name for module in MODULES for name in module.__all__} <= listed
    methods = {k for k, each in vars(ls.Fit).items() if callable(each) and not k.startswith("_")}
    assert methods <= listed
    manual = "".join(map(prose, PAGES))
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for c in commands for flag in re.findall(r"--[a-z-]+", c.format_usage())}
    assert [flag for flag in flags if f"`{flag}" not in manual] == []


@pytest.mark.parametrize("name", in_reference())
def test_each_name_has_its_arguments_its_result_and_an_example(name):
    each = in_reference()[name]
    text = inspect.getdoc(each)
    assert "Examples:" in text and ">>>" in text
    if each is not ls.Fit and not name.endswith("JointFit"):
        described = re.findall(r"^    \**(\w+):", text.partition("Args:")[2].split("\n\n")[0], re.M)
        assert described == [argument.name for argument in arguments_of(each)]
    if not isinstance(each, type) and inspect.signature(each).return_annotation is not None:
        assert "Returns:" in text


def test_the_calls_in_the_prose_fit_the_signatures():
    """No keyword is unknown, and nothing that needs its keyword is shown without it."""
    known = {}
    for name, each in in_reference().items():
        known.setdefault(name.rpartition(".")[2], []).append(each)
    faults = []
    others = r"predict\(fit, |derived\(values"  # R's, and a component's own method
    pattern = rf"`(?:\w+\.)?(?!{others})(\w+\([^`]+\))`"
    calls = [k for page in PAGES for k in re.findall(pattern, prose(page))]
    calls = [call for call in calls if call.partition("(")[0] in known and "..." not in call]
    for call in calls:
        try:
            node = ast.parse(call, mode="eval").body
        except SyntaxError:
            continue
        for function in known[call.partition("(")[0]]:
            try:
                signature = inspect.Signature(arguments_of(function))
                signature.bind_partial(*node.args, **{each.arg: 0 for each in node.keywords})
                break
            except TypeError:
                continue
        else:
            faults.append(call)
    assert len(calls) > 50 and faults == []


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", prose(page), re.M)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            assert not anchor or anchor in anchors(target), (page, path, anchor)


def test_the_architecture_names_only_code_that_exists():
    page = "".join(
        (ROOT / "docs" / k).read_text("utf-8") for k in ("architecture.md", "code-map.md")
    )
    references = re.findall(r"`([\w/]+)\.py(?:::([\w.]+))?`", page)
    assert len(references) > 80
    for path, name in references:
        if path.startswith("tests/"):
            assert (ROOT / f"{path}.py").is_file()
        else:
            module = importlib.import_module("lgcp_spde." + path.replace("/", "."))
            reduce(getattr, filter(None, name.split(".")), module)


def test_the_page_of_references_has_those_of_the_report():
    text = (ROOT / "docs" / "references.md").read_text("utf-8")
    assert [each for each in REFERENCES.values() if each not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_code_escapes_being_run(page):
    """A console block holds what CI itself does: installing, and the targets of make."""
    for language, text in pages.blocks(page):
        assert language in ("python", "sh", "r", "console", "text")
        if language == "console":
            assert all(re.match(r"(make|pip|sudo apt-get) ", line) for line in text.splitlines())
    assert page.parent.name == "reference" or not re.search(r"\n\n {4}\S", prose(page))


def covers(fit, name, value, widest):
    row = fit.summary().loc[name]
    return abs(row["mean"] - value) < 3 * row["sd"] and row["q975"] - row["q025"] < widest


def finds_the_clumps(names):
    row = names["fit"].summary().loc["clumps.range"]
    spread = math.log(row["q975"] / row["q025"])
    return abs(math.log(row["q500"])) < 3 * spread / 3.92 and spread < math.log(4)


def finds_the_hump(names):
    curve = names["fit"].effect("s(depth)", at=[60, 180])["mean"]
    return abs(curve[0] - curve[1] - math.sin(1.5) + math.sin(4.5)) < 0.3


def finds_the_strips(names):
    counts = names["events"]["x"].floordiv(1).value_counts().sort_index()
    follows = names["fit"].effect("strips")["mean"].corr(counts.map(math.log)) > 0.95
    return follows and twins.check(names["fit"], "integration error")["passed"]


def narrows_the_intercept(names):
    free, centred = (names[k].summary().loc["Intercept", "sd"] for k in ("fit", "centred"))
    return centred < free / 3


def finds_the_spread(names):
    real, control = (names[k].derived().loc["history.branching_ratio"] for k in ("fit", "control"))
    return abs(real["mean"] - 0.3) < 3 * real["sd"] < 0.25 and control["q500"] < real["q025"]


#: What a page's first block of Python must find, and what its last must.
FIRST = {
    "README": lambda k: k["fit"].summary().loc["history.alpha", "q975"] < 0,
    "smooths": finds_the_hump,
    "fields": finds_the_clumps,
    "own-components": finds_the_strips,
    "own-families": lambda k: covers(k["fit"], "response.shape", 2.0, 0.4),
    "responses": lambda k: covers(k["fit"], "depth", -0.4, 0.15),
    "joint": lambda k: covers(k["fit"], "gas.field.loading", 3.0, 2.0),
    "detection": lambda k: covers(k["fit"], "detection.scale", 0.15, 0.03),
}
LAST = {
    "own-components": narrows_the_intercept,
    "infections": finds_the_spread,
    "clusters": lambda k: k["both"].test_history()["verdict"].item() == "triggering",
    "earthquakes": lambda k: covers(k["fit"], "history.gamma", 1.3, 0.4),
    "shells": lambda k: (
        k["fit"].derived().loc["history.speed", "q500"] == pytest.approx(0.06, rel=0.1)
        and k["test"]["verdict"] == "triggering"
    ),
    "nests": lambda k: covers(k["fit"], "vegetation[T.Primary]", 1.0, 0.6),
    "trawl": lambda k: k["index"]["mean"].rank().tolist() == [3, 5, 1, 2, 4],
    "cases": lambda k: covers(k["fit"], "near", math.log(4.75), 2.0),
}


@pytest.mark.manual
@pytest.mark.parametrize(
    "page",
    [k for k in PAGES if {"python", "sh"} & dict(pages.blocks(k)).keys()],
    ids=lambda k: k.stem,
)
def test_a_pages_code_runs_and_finds_its_truth(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for number, names in enumerate(pages.run(page)):
        assert number or page.stem not in FIRST or FIRST[page.stem](names)
    assert page.stem not in LAST or LAST[page.stem](names)
    for picture in re.findall(r"pictures/([\w-]+\.png)", page.read_text("utf-8")):
        assert (tmp_path / picture).is_file()
    plt.close("all")


@pytest.mark.manual
@pytest.mark.parametrize(
    ("page", "name", "rows"), [("nests", "nests.csv", 647), ("cases", "people.csv", 1036)]
)
def test_r_exports_the_real_data(page, name, rows, tmp_path):
    if not shutil.which("Rscript"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Rscript is not on PATH")
    pages.run_r(dict(pages.blocks(ROOT / "docs" / "tutorials" / f"{page}.md"))["r"], tmp_path)
    assert len(ls.read_events(tmp_path / name)) == rows
