"""The verdict on catalogues whose cause is known, and the ties that could mislead it."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from contracts import excess_of
from scipy.spatial import KDTree

import lgcp_spde as ls
from lgcp_spde.core.findings import Rim
from lgcp_spde.triggering import verdict as verdicts
from lgcp_spde.triggering.history_test import in_words

WINDOW = ls.Window(shapely.box(0, 0, 10, 10), (0, 100))
LITERAL = ls.Recording(time_step=0, cell=0, duplicates="keep")


def uniform(count, seed=0):
    points = np.random.default_rng(seed).uniform(0, [10, 10, 100], (count, 3))
    return pd.DataFrame(points, columns=["x", "y", "t"])


def judged(events, window=WINDOW, **terms):
    return ls.Model(window, **terms).fit(events, "eb", outside="drop").test_history()


def verdict(events, window=WINDOW, **terms):
    return judged(events, window, **terms).iloc[0]["verdict"]


def hawkes(recovery, link="log", window=WINDOW, **values):
    model = ls.Model(window, history=ls.Hawkes(recovery=recovery, link=link))
    shape = {"sigma": 0.1, "eta": 0.0} if window.spatial else {}
    return model.simulate({"Intercept": -2.0} | twins.named(**shape | values), 0)


def test_poisson_events_get_none():
    assert verdict(uniform(1000)) == "none"


def test_siblings_are_ambiguous_and_their_cloud_is_described():
    """Pairs have the excess A exp(-r² / 4s²) exp(-u / 4), with A = 1 / (4π s² × 2 × 4 × clouds)."""
    rng = np.random.default_rng(0)
    clouds = uniform(1500)
    events = clouds.loc[clouds.index.repeat(rng.poisson(1.2, 1500))]
    events += np.column_stack(
        [rng.normal(0, 0.1, (len(events), 2)), rng.exponential(4, len(events))]
    )
    row = (test := judged(events)).iloc[0]
    assert (excess_of(row), row["verdict"]) == (1, "ambiguous")
    height = 1 / (4 * np.pi * 0.01 * 8 * 0.15)
    found = row[["hidden_sigma", "hidden_size", "hidden_lifetime"]].to_numpy(float)
    np.testing.assert_allclose(found, [np.log1p(height) ** 0.5, 0.2 * 2**0.5, 4], rtol=0.3)
    text = in_words(test, False, ls.Window(WINDOW.outline, WINDOW.time, units=("km", "days")))
    assert text.startswith("Verdict: ambiguous")
    assert re.search(r"a size of [\d.]+ km, and a lifetime of [\d.]+ days", text)


def test_a_delayed_additive_history_is_triggering():
    assert verdict(hawkes(2.0, "additive", alpha=0.4, beta=0.4)) == "triggering"


def test_strong_additive_clustering_under_a_field_is_never_none():
    field = ls.Matern(ls.build_mesh(WINDOW, 1.5), 4)
    assert (
        verdict(hawkes(0.0, "additive", alpha=0.1, beta=0.2, sigma=0.3), field=field) == "ambiguous"
    )


def test_a_fading_deficit_is_inhibition_unless_rounded_times_are_taken_as_exact():
    events = hawkes(0.0, alpha=-3.0, beta=0.2, sigma=0.4)
    assert verdict(events) == "inhibition"
    rounded = events.assign(t=events["t"].round())
    assert verdict(rounded) == "inhibition"
    assert verdict(rounded, recording=LITERAL) == "ambiguous"


def test_blending_is_ambiguous():
    events = uniform(1500)
    merged = KDTree(events[["x", "y"]]).query_pairs(0.12, output_type="ndarray")[:, 1]
    row = judged(events.drop(merged)).iloc[0]
    assert (excess_of(row), row["verdict"]) == (-1, "ambiguous") and "blend" in row["reason"]


def test_in_time_only_a_claim_needs_a_delay_too():
    line = ls.Window(None, (0, 6000))
    assert verdict(hawkes(1.0, "additive", line, alpha=10.0, beta=3.0), line) == "triggering"
    assert verdict(hawkes(0.0, "additive", line, alpha=1.5, beta=3.0), line) == "ambiguous"


def test_times_that_were_moved_apart_are_found_and_never_called_triggering():
    line = ls.Window(None, (0, 3000))
    days = pd.Series(np.sort(np.random.default_rng(0).integers(0, 2999, 2500)))
    moved = days + days.groupby(days).cumcount() / 86_400_000
    assert ls.Model(line).fit(moved, "eb").test_history()["verdict"].item() == "none"
    history = ls.Hawkes(link="additive", beta=1.0, recovery=0.0)
    fit = ls.Model(line, history=history, recording=LITERAL).fit(moved, "eb")
    assert (
        "moved apart"
        in fit.checks().query("~passed").set_index("check").at["tied times", "finding"]
    )
    assert fit.test_history().iloc[0]["verdict"] == "ambiguous"
    with pytest.warns(ls.DataWarning, match="moved apart"):
        ls.pair_tests(moved, line, recording=LITERAL)


def test_jittered_places_are_found_and_tight_aftershocks_are_not():
    rng = np.random.default_rng(0)
    sites = uniform(80, 1)[["x", "y"]].to_numpy().clip(0.2, 9.8)
    jittered = uniform(800)
    jittered[["x", "y"]] = rng.choice(sites, 800) + rng.uniform(-0.05, 0.05, (800, 2))
    aftershocks = hawkes(0.0, "additive", alpha=0.5, beta=1.0, sigma=0.002)
    history = ls.Hawkes(link="additive", beta=1.0, sigma=0.05, eta=0.0, recovery=0.0)
    model = ls.Model(WINDOW, history=history, recording=LITERAL)
    for events, passed in (jittered, False), (aftershocks, True):
        checks = model.fit(events, "eb").checks().set_index("check")
        assert checks.at["repeated places", "passed"] == passed
        assert ("places are exact" in ls.Model(WINDOW).fit(events, "eb").recording) == passed


@pytest.mark.parametrize("jitter", [0.0, 0.02])
def test_a_field_alone_does_not_chase_rounded_places_that_are_taken_as_exact(jitter):
    """Uniform events, moved to a lattice 1 apart. A fine field would find a heap at each site."""
    window = ls.Window(WINDOW.outline)
    events = uniform(600)[["x", "y"]]
    exact = ls.Model(window, field=ls.Matern(ls.build_mesh(window, 2.0))).fit(events, "eb")
    assert "repeated places" not in exact.checks()["check"].tolist()
    rounded = np.floor(events) + 0.5 + np.random.default_rng(0).uniform(-1, 1, (600, 2)) * jitter
    fit = ls.Model(window, field=ls.Matern(), recording=LITERAL).fit(rounded, "eb")
    row = fit.checks().set_index("check").loc["repeated places"]
    assert not row["passed"] and row["value"] > 0.9
    assert fit.refinement()["edge"].min() > 0.5


def test_a_shuffle_repeats_lasting_clumps_and_not_offspring():
    window = ls.Window(shapely.box(0, 0, 5, 5), (0, 40))
    model = ls.Model(window, history=ls.Hawkes(link="additive", eta=0.0, recovery=0.0))
    truth = {"Intercept": -1.0, "history.alpha": 0.8, "history.beta": 2.0, "history.sigma": 0.1}
    offspring = model.fit(model.simulate(truth, 0), "eb").test_history().iloc[0]
    assert offspring["excess"] > 1 and abs(offspring["shuffled_excess"]) < offspring["excess"] / 4
    rng = np.random.default_rng(0)
    places = rng.uniform(1, 4, (15, 2)).repeat(40, axis=0) + rng.normal(0, 0.15, (600, 2))
    fit = model.fit(np.column_stack([places, rng.uniform(0, 40, 600)]), "eb")
    clumps = fit.test_history().iloc[0]
    assert clumps["shuffled_excess"] == pytest.approx(clumps["excess"], rel=0.15)
    assert clumps["verdict"] == "ambiguous" and "a shuffle repeats it" in clumps["caveats"]


def test_a_claim_that_a_shuffle_repeats_is_withdrawn(monkeypatch):
    from lgcp_spde.triggering import history_test

    claim = history_test.Verdict("triggering", "Pairs are delayed.")
    monkeypatch.setattr(history_test, "judge", lambda *arguments: claim)
    rng = np.random.default_rng(0)
    places = rng.uniform(1, 4, (15, 2)).repeat(40, axis=0) + rng.normal(0, 0.15, (600, 2))
    fit = ls.Model(ls.Window(shapely.box(0, 0, 5, 5), (0, 40))).fit(
        np.column_stack([places, rng.uniform(0, 40, 600)]), "eb"
    )
    test = fit.test_history().iloc[0]
    assert test["verdict"] == "ambiguous" and "most of that is still there" in test["reason"]


@pytest.mark.parametrize(
    ("by_scan", "rim", "expected"),
    [
        ("inhibition", {"hole": 1.7}, "triggering"),
        ("inhibition", {"hole": 6.0}, "both"),
        ("inhibition", {"outright": 1.0}, "ambiguous"),
        ("none", {"rise": 5.0}, "triggering"),
        ("none", {"rise": 0.0}, "ambiguous"),
        ("none", {"outright": 1.0, "rise": 5.0}, "none"),
        ("inhibition", {"score": 1.0, "hole": 6.0}, "inhibition"),
    ],
)
def test_a_fitted_shell_decides_where_the_scan_misreads_it(by_scan, rim, expected, monkeypatch):
    monkeypatch.setattr(verdicts, "_by_scan", lambda *_: verdicts.Verdict(by_scan, ""))
    found = Rim(**{"score": 8.0, "outright": 8.0, "distance": 0.0, "lag": 3.0} | rim)
    scan, ties = SimpleNamespace(scores=np.ones(1)), verdicts.Ties(False, False)
    judged = verdicts.judge(scan, None, ties, None, find_rim=lambda: found, fitted_free=True)
    assert judged.verdict == expected
