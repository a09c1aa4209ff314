"""The HTML report, also in a real browser, and the displays for a notebook."""

import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import example, given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde._util.rounding import to_error

MARKUP = "<script>document.body.remove()</script><img src=x> $\\oops$ & co"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html[max(html.find("<body"), 0) :])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def handle_endtag(self, tag):
        self.text += " " * (tag in ("td", "th", "div", "li", "p"))


@pytest.mark.reference
def test_the_report_opens_with_the_finding_and_failed_checks(full_fit, tmp_path):
    full_fit.report(tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    opening = text[: text.index("Estimates")]
    test = full_fit.test_history().iloc[0]
    assert f"Verdict: {test['verdict']}." in opening and test["reason"] in opening
    assert "Fewer events follow" in opening
    assert all(name in opening for name in full_fit.checks().query("~passed")["check"])


@pytest.mark.reference
def test_users_text_stays_text_in_a_browser(square, tmp_path):
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    covariates = {"zone": lambda x, y, t: np.where(x < 2, "!west", MARKUP)}
    fit = ls.Model(square, "1 + zone", covariates=covariates).fit(twins.uniform_events(100, 0))
    fit.report(path := tmp_path / "report.html", title=MARKUP)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    page = Page(
        subprocess.run(
            [*command, path.as_uri()], capture_output=True, text=True, timeout=120, check=True
        ).stdout
    )
    assert page.text.count(MARKUP) >= 2 and "script" not in page.tags
    assert len(page.sources) >= 5 and all(s.startswith("data:image/png") for s in page.sources)


def read(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return " ".join(Page((folder / "report.html").read_text("utf-8")).text.split())


@pytest.fixture(scope="module")
def dated():
    window = ls.Window(shapely.box(0, 0, 4, 4), ("2020-01-01", "2020-03-01"), units="km")
    history = ls.Hawkes(link="additive", recovery=0.5, eta=0.0)
    field = ls.Matern(ls.build_mesh(window, 1.2), 3, range=ls.PCRange(1.5, 0.1))
    model = ls.Model(window, "1 + x", field=field, history=history)
    truth = {"Intercept": -1.5, "x": 0.2, "field.sigma": 0.5, "field.range": 3, "field.theta": 0.02}
    truth |= {"history.alpha": 0.5, "history.beta": 1.0, "history.sigma": 0.1}
    return model.fit(model.simulate(truth, 0), "eb", seed=7)


@pytest.mark.reference
def test_the_report_states_the_model_with_its_units_dates_and_priors(dated, tmp_path):
    text = read(dated, tmp_path)
    assert "λ(s, t) = exp(μ(s, t) + Y(s, t)) + D(s, t)" in text
    assert "in an area of 16 km² from 2020-01-01 to 2020-03-01" in text
    assert "The delay ρ is fixed at 0.5 days." in text
    assert re.search(r"field.range .*? km Penalised complexity, with P\(range < 1.5\) = 0.1", text)
    assert re.search(r"history.beta .*? per day ", text)
    assert f"lgcp-spde {ls.__version__}" in text and "Its seed was 7." in text
    assert (
        re.findall(r"[-−]0(?:\.0*)?(?![\d.])|\d\.\d{6,}|\bnan\b", text.partition("Methods")[0])
        == []
    )


@pytest.mark.reference
def test_the_reports_estimates_are_the_summarys(dated, tmp_path):
    estimates = read(dated, tmp_path).partition("Estimates")[2].replace("−", "-")
    for name, row in dated.summary().iterrows():
        shown = re.search(rf" {re.escape(name)} (\S+) (\S+) to (\S+) ", estimates).groups()
        exact = row[["q500", "q025", "q975"]].to_numpy(float)
        np.testing.assert_allclose(np.array(shown, float), exact, atol=0.1 * row["sd"])


@pytest.mark.reference
def test_the_methods_cite_what_was_used_and_nothing_else(dated, square, tmp_path):
    methods = read(dated, tmp_path).partition("Methods, for a paper")[2]
    assert "held at their posterior mode" in methods
    assert "(Hawkes 1971)" in methods and "Biometrika 58" in methods and "Ogata" not in methods
    poisson = ls.Model(square).fit(twins.uniform_events(100, 0))
    methods = read(poisson, tmp_path).partition("Methods, for a paper")[2]
    assert "a Poisson process" in methods and "Laplace" not in methods


@pytest.mark.reference
def test_the_methods_give_the_kernel_and_what_was_fixed(dated, tmp_path):
    methods = read(dated, tmp_path).partition("Methods, for a paper")[2]
    assert "an exponential in time, and as a Gaussian in distance" in methods
    assert "We fixed history.eta at 0." in methods


@pytest.mark.reference
def test_the_finding_names_every_term_and_gives_a_categorys_ratio(tmp_path):
    window = ls.Window(shapely.box(0, 0, 4, 4))
    cover = ls.Regions([shapely.box(0, 0, 2, 4), shapely.box(2, 0, 4, 4)], ["farm", "wood"])
    covariates = {"cover": cover, "wave": lambda x, y: np.sin(np.pi * x)}
    nature = ls.Model(window, "1 + cover + I((y - 2) ** 2)", covariates=covariates)
    truth = {"Intercept": 4.5, "cover[T.wood]": np.log(3), "I((y - 2) ** 2)": -0.5}
    events = nature.simulate(truth, 0)
    mirrored = events.assign(x=np.floor(events["x"] / 2) * 4 + 2 - events["x"])  # so no wave shows
    model = ls.Model(window, "1 + cover + wave + s(y)", covariates=covariates)
    both = pd.concat([events, mirrored])
    text = read(model.fit(both), tmp_path).partition("Failed checks")[0]
    ratio = re.search(r"Against cover = farm, the rate is multiplied by (\S+) .*? for wood", text)
    assert float(ratio[1]) == pytest.approx((both["x"] > 2).sum() / (both["x"] < 2).sum(), abs=0.03)
    assert "The rate varies with s(y)" in text and "There is no clear effect of wave." in text


@pytest.mark.reference
def test_the_finding_gives_the_intensitys_field_before_that_of_the_marks(square, tmp_path):
    window = ls.Window(square.outline)
    mesh = ls.build_mesh(window, 1.5)
    marks = ls.Marks("kind", "categorical", field=ls.Matern(mesh))
    events = twins.uniform_events(100, 0)[["x", "y"]].assign(kind=["bright", "faint"] * 50)
    text = read(ls.Model(window, field=ls.Matern(mesh), marks=marks).fit(events, "eb"), tmp_path)
    assert text.index("sd, in log-intensity") < text.index("Of the marks")
    assert "1 if kind is faint, and 0 if bright" in text and "latent field of the marks" in text


@pytest.mark.reference
def test_a_loaded_fit_writes_the_same_report(dated, tmp_path):
    dated.save(tmp_path / "fit.lgcp")
    assert read(ls.load(tmp_path / "fit.lgcp"), tmp_path) == read(dated, tmp_path)


@pytest.mark.reference
def test_each_panel_can_be_had_as_a_pdf(dated, tmp_path):
    dated.report(tmp_path / "report.html", figures=tmp_path / "figures")
    files = sorted((tmp_path / "figures").iterdir())
    assert len(files) == len(Page((tmp_path / "report.html").read_text("utf-8")).sources) > 10
    assert all(each.read_bytes().startswith(b"%PDF") for each in files)


def test_a_model_a_mesh_and_a_fit_display_in_a_notebook(full_model, full_fit, coarse):
    model = Page(full_model._repr_html_()).text
    assert "log λ(s, t) = μ(s, t) + Y(s, t) + D(s, t)" in model and "Penalised complexity" in model
    assert coarse._repr_png_().startswith(b"\x89PNG")
    fit = Page(full_fit._repr_html_()).text
    assert all(name in fit for name in full_fit.summary().index)
    assert all(name in fit for name in full_fit.checks().query("~passed")["check"])


@given(st.floats(-1e5, 1e5), st.floats(1e-3, 1e3))
@example(5e-324, 1.0)
def test_rounding_moves_a_number_by_little_of_its_error(value, error):
    text = to_error(value, error).replace("−", "-").replace(",", "")
    number = float(text.replace("×10", "e").translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")))
    assert abs(number - value) <= max(0.051 * error, 1e-6 * abs(value))
    assert number or not text.startswith("-")
