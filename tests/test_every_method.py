"""Every public method of a fit, on every kind of model, gives a checked value or a clear refusal.

The fits are those that the releases saved.
"""

import functools
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lgcp_spde as ls

SAVED = Path(__file__).parent / "saved"
#: The parts of one joint fit, which has every other kind of observation.
PARTS = "a", "tows", "gas", "districts", "lines", "old"
CHECKS = {}


@functools.cache
def fit_of(kind):
    if kind in PARTS:
        return fit_of("joint")[kind]
    later = {"marks with a field": "marks", "components": "components", "joint": "joint"}
    name = f"version5_{later[kind]}" if kind in later else f"kinds/{kind}"
    return ls.load(SAVED / f"{name}.lgcp")


def method(check):
    """It leaves the name empty, so that pytest takes none of them for a test."""
    CHECKS[check.__name__] = check


def assert_intervals(table, prefix=""):
    low, high = table[f"{prefix}q025"], table[f"{prefix}q975"]
    assert len(table) and np.isfinite([low, high]).all() and (low <= high).all()


def points_in(fit):
    """Two, with every column that any of the formulas reads."""
    window = fit.window
    table = pd.DataFrame({"depth": [0.5, 0.5]})
    if window.spatial:
        table[["x", "y"]] = [window.outline.representative_point().coords[0]] * 2
    if window.sequences is not None:
        table["sequence"] = window.sequences.index[0]
    return table.assign(t=np.mean(window.period)) if window.time else table


def soon(fit):
    return fit.window.period[1] + fit.window.duration / 20


@method
def summary(fit):
    table = fit.summary()
    assert_intervals(table)
    assert table["q500"].between(table["q025"], table["q975"]).all() and table.index.is_unique


@method
def derived(fit):
    table = fit.derived()
    assert (table["q025"] <= table["q975"]).all()
    assert not set(table.index) & set(fit.summary().index)


@method
def field(fit):
    table = fit.field()
    assert (table["sd"] > 0).all() and np.isfinite(table["mean"]).all()


@method
def effect(fit):
    terms = [name for name in ("height", "dose", "depth", "x") if name in fit.summary().index]
    table = fit.effect([*terms, "x"][0], at=[1.0, 2.0])
    assert np.diff(table["mean"]).item() == pytest.approx(fit.summary().loc[terms[0], "mean"], 0.02)


@method
def kernel(fit):
    table = fit.kernel(lag=[0.0, 1.0, 3.0])
    assert_intervals(table)
    assert ((table["band_low"] <= table["q025"]) & (table["q975"] <= table["band_high"])).all()


@method
def refinement(fit):
    assert fit.refinement()["chosen"].any()


@method
def choices(fit):
    table = fit.choices()
    assert all(row.chosen in row.tried.split("; ") for row in table.itertuples())
    assert table["choice"].str.match("mesh|knots").any() == bool(fit._result.refinement)


@method
def checks(fit):
    table = fit.checks()
    assert table.set_index("check").at["convergence", "passed"] == fit.converged
    assert table["check"].is_unique and table["finding"].str.endswith(".").all()


@method
def draws(fit):
    table = fit.summary()
    inside = fit.draws(200).apply(lambda row: row.between(*table.loc[row.name, ["q025", "q975"]]))
    assert list(inside) == list(table.index) and (inside.mean() > 0.87).all()


@method
def density(fit):
    name, row = next(fit.summary().iterrows())
    value, height = fit.density(name)[["value", "density"]].to_numpy().T
    assert height.sum() * np.diff(value).mean() == pytest.approx(1, abs=0.03)
    assert np.average(value, weights=height) == pytest.approx(row["mean"], abs=0.1 * row["sd"])


@method
def profile(fit):
    names = [k for k in fit.summary().index if k.endswith(("field.sigma", "history.alpha"))]
    name = [*names, "field.sigma"][0]
    best = fit.summary()["mode"].get(name, 1.0)
    heights = fit.profile(name, [best, 4 * best]).set_index(name)["log_marginal_likelihood"]
    if name.endswith("sigma") and fit.method != "ml":  # the mode is that of log σ, with its prior
        holder, own = fit._parts.holder_of(name)
        sigmas = heights.index.to_numpy()
        prior = holder.posterior.whole.problem.spec.parameters[
            holder.posterior.whole_name(own)
        ].prior
        heights += prior.log_density(sigmas) + np.log(sigmas)
    assert heights[best] > heights[4 * best]


@method
def predict(fit):
    table = fit.predict(points_in(fit))
    assert_intervals(table, "intensity_" if "intensity" in table else "response_")
    pd.testing.assert_series_equal(*(table.iloc[k] for k in (0, 1)), check_names=False)


@method
def exceedance(fit):
    row = fit.predict(points_in(fit)).iloc[0]
    name = "intensity" if "intensity" in row else "response"
    table = fit.exceedance(row[f"{name}_q025"], points_in(fit), of=name)
    assert table["probability"].iloc[0] == pytest.approx(0.975, abs=0.01)


@method
def expected_count(fit):
    row = fit.expected_count().iloc[0]
    assert 0 < row["q025"] < row["mean"] < row["q975"]
    if "detection.scale" not in fit.summary().index and "observed" in row:
        assert row["mean"] == pytest.approx(row["observed"], abs=3 * np.sqrt(row["observed"]))


@method
def index(fit):
    table = fit.predict(points_in(fit))
    total = table["intensity" if "intensity" in table else "response"].sum()
    assert fit.index(points_in(fit), area=3.0)["mean"].item() == pytest.approx(3 * total, 1e-3)


@method
def forecast(fit):
    events = fit.forecast_events(soon(fit), runs=5, seed=1)
    row = fit.forecast(soon(fit), runs=5, seed=1).iloc[0]
    lost = events["runaway"].sum()
    assert row["runaway_share"] == pytest.approx(lost / 5)
    assert row["mean"] == pytest.approx((len(events) - lost) / (5 - lost))


@method
def forecast_events(fit):
    events = fit.forecast_events(soon(fit), runs=5)
    assert events["t"].dropna().between(fit.window.period[1], soon(fit)).all()
    assert len(events["run"].cat.categories) == 5


@method
def triggering(fit):
    share = fit.triggering()["probability"].mean()
    ratios = pd.concat([fit.summary(), fit.derived()]).filter(like="branching_ratio", axis=0)
    assert ratios["q025"].sum() / 2 < share < 2 * ratios["q975"].sum()


@method
def hazard(fit):
    start = fit.window.period[0]
    table = fit.hazard([start + 1e-3, start + 2e-3])
    np.testing.assert_allclose(table["survival"], np.exp(-table["cumulative_hazard"]), rtol=0.01)
    np.testing.assert_allclose(table["cumulative_hazard"][0], 1e-3 * table["hazard"][0], rtol=0.05)


@method
def return_levels(fit):
    levels = fit.return_levels([10, 100])["mean"]
    scale = np.exp(fit.summary().loc["marks.Intercept", "mean"])
    assert np.diff(levels).item() == pytest.approx(scale * np.log(10), 0.02)


@method
def gev(fit):
    location = fit.gev(10).loc["location", "mean"]
    assert location == pytest.approx(fit.return_levels(10)["mean"].item())


@method
def score(fit):
    later = points_in(fit).assign(t=np.array([-0.01, 0]) + soon(fit), m=0.6, count=1, ill=True)[1:]
    row = fit.score(later).iloc[0]
    assert np.isfinite(row["total"]) and row["score"] == row["total"]


@method
def cross_validate(fit):
    table = fit.cross_validate("space" if fit.window.spatial else "time", 2)
    np.testing.assert_allclose(table["total"] / table["held_out"], table["score"])
    assert table["held_out"].min() > 0 and np.isfinite(table["score"]).all()


@method
def test_history(fit):
    """The events of `kinds.py` have close followers, with no delay."""
    row = fit.test_history().iloc[0]
    assert row["verdict"] in ("ambiguous", "none") and row["reason"].endswith(".")


@method
def power(fit):
    assert fit.power()["detectable_share"].between(1e-4, 1).all()


@method
def sensitivity(fit):
    table = fit.sensitivity()
    assert table.loc["as fitted", "largest_shift"] == 0
    assert table["events"].dropna().between(1, table["events"].iloc[0]).all()
    assert (table["events"].notna() | table["note"].str.endswith(".")).all()


@method
def rival(fit):
    scores = fit.rival(held_out=0.45, budget=600).scores
    assert scores["score_difference"].max() == 0 and np.isfinite(scores["score"]).all()


@method
def residuals(fit):
    table = fit.residuals()
    assert table["observed"].sum() == pytest.approx(table["expected"].sum(), rel=0.3)


@method
def rescaled_gaps(fit):
    assert fit.rescaled_gaps()["gap"].mean() == pytest.approx(1, abs=0.35)


@method
def test_residuals(fit):
    from scipy.stats import kstest

    statistic = kstest(fit.rescaled_gaps()["gap"], "expon").statistic
    assert fit.test_residuals()["statistic"].item() == pytest.approx(statistic, abs=0.05)


@method
def pair_statistic(fit):
    table = fit.pair_statistic(runs=19)
    assert (table["low"] <= table["high"]).all() and table["observed"].max() > 0.5


@method
def to_xarray(fit):
    pytest.importorskip("xarray")
    table = fit.to_xarray()["summary"].to_pandas()
    pd.testing.assert_frame_equal(table, fit.summary(), check_names=False, check_index_type=False)


@method
def to_arviz(fit):
    pytest.importorskip("arviz")
    posterior = fit.to_arviz(20).posterior
    for name, column in fit.draws(20).items():
        np.testing.assert_allclose(posterior[name.replace("/", "∕")].values.ravel(), column)


@method
def plot(fit):
    figure = fit.plot("posterior")
    labels = [axes.get_xlabel() for axes in figure.axes]
    assert labels[0] == fit.summary().index[0] and len(set(labels)) == len(labels)
    plt.close(figure)


@method
def report(fit):
    fit.report("report.html", title="A <b>title</b>")
    page = Path("report.html").read_text("utf-8")
    assert "A &lt;b&gt;title" in page and all(k in page for k in fit.checks()["check"][:3])


@method
def save(fit):
    fit.save("again.lgcp")
    assert set(fit.summary()["sd"]) <= set(ls.load("again.lgcp").summary()["sd"])


def test_every_method_has_its_check():
    assert {k for k, each in vars(ls.Fit).items() if callable(each) and k[0] != "_"} == set(CHECKS)


#: Those that every fit answers.
ALWAYS = (
    "summary derived choices checks draws density predict exceedance index residuals rescaled_gaps "
)
ALWAYS += "test_residuals to_xarray to_arviz plot report save sensitivity"
_IN_TIME = "forecast forecast_events hazard score"
_OF_EVENTS = f"expected_count cross_validate pair_statistic test_history power {_IN_TIME}"
#: For each kind, the others that it answers. It refuses the rest.
ANSWERS = {
    "poisson": "effect expected_count cross_validate pair_statistic test_history power hazard",
    "static": "field profile expected_count cross_validate pair_statistic",
    "full": f"kernel field profile rival {_OF_EVENTS}",
    "etas": f"kernel profile triggering return_levels gev rival {_OF_EVENTS}",
    "marks": "expected_count cross_validate pair_statistic",
    "counts": f"field profile expected_count cross_validate {_IN_TIME}",
    "time": "kernel field profile expected_count cross_validate test_history power rival "
    + _IN_TIME,
    "sequences": "kernel profile expected_count cross_validate test_history power triggering "
    "forecast forecast_events hazard",
    "survival": "effect expected_count forecast forecast_events hazard",
    "uncertain": f"kernel profile rival {_OF_EVENTS}",
    "rotation": f"kernel profile rival {_OF_EVENTS}",
    "marks with a field": f"field profile {_OF_EVENTS}",
    "components": f"kernel field refinement profile {_OF_EVENTS}",
    "a": "kernel field profile expected_count triggering hazard cross_validate",
    "tows": "field effect profile cross_validate",
    "gas": "field profile cross_validate",
    "districts": "field profile expected_count cross_validate",
    "lines": "field profile expected_count",
    "old": "field profile expected_count cross_validate pair_statistic forecast forecast_events "
    "hazard",
}
#: Those that take long, and that another kind covers. A part's report is that of the whole.
SKIPPED = {("components", "rival"), *((k, "report") for k in PARTS[1:])}
SKIPPED |= {(k, "sensitivity") for k in ANSWERS if k not in ("static", "full", "counts", "time")}


@pytest.mark.reference
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ANSWERS)
def test_each_method_answers_or_refuses(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [name for name in CHECKS if (kind, name) not in SKIPPED]
    answered = set()
    for name in names:
        try:
            CHECKS[name](fit_of(kind))
        except ls.InputError as error:
            assert re.fullmatch(r"\S.{20,}[.)]", str(error), re.S), (name, error)
        else:
            answered.add(name)
    assert answered == set(f"{ALWAYS} {ANSWERS[kind]}".split()) & set(names)
