"""Plots, and the HTML report in a real browser."""

import os
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import twins

import lgcp_spde as ls
from lgcp_spde.plotting.plots import KINDS

MARKUP = "<script>document.body.remove()</script><img src=x> $\\oops$ & co"


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")
    yield
    plt.close("all")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("effect", "detection")])
def test_every_picture_draws_on_the_axes_given(full_fit, kind):
    figure, ax = plt.subplots()
    assert full_fit.plot(kind, ax=ax) is figure
    assert ax.has_data() and ax.get_xlabel() and len(plt.get_fignums()) == 1


def test_the_kernel_starts_at_the_peak_jump(full_fit):
    lags, values = full_fit.plot("kernel").axes[0].lines[1].get_data()
    jump = full_fit.derived().loc["history.peak_jump"]
    assert (values[lags < 0.5] == 0).all()
    assert values.min() == pytest.approx(jump["q500"], abs=0.1 * jump["sd"])


def test_the_field_is_shown_at_each_time_on_one_scale(full_fit):
    images = [image for ax in full_fit.plot("field", time=[0, 10]).axes for image in ax.images]
    assert images[0].get_clim() == images[1].get_clim()
    for image, time in zip(images, (0, 10), strict=True):
        exact = full_fit.predict(grid=20, time=time)["field_term"].to_numpy().reshape(20, 20)
        np.testing.assert_allclose(image.get_array()[6::13, 6::13], exact, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "gas"}, "'kernel'"),
        ({"kind": "kernel", "time": 1}, "only for"),
        ({"time": 11}, "period"),
        ({"ax": "left"}, "matplotlib axes"),
    ],
)
def test_bad_pictures_are_explained(full_fit, options, words):
    with pytest.raises(ls.InputError, match=words):
        full_fit.plot(**options)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html[html.index("<body") :])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_opens_with_the_finding_and_failed_checks(full_fit, tmp_path):
    full_fit.report(tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    opening = text[: text.index("Estimates")]
    assert "Verdict: inhibition. Fewer events" in opening
    assert all(name in opening for name in full_fit.checks().query("~passed")["check"])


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
