"""What a fit says of its history beyond the verdict: its kernel, its share, and their stability."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.stats import norm

import lgcp_spde as ls
from lgcp_spde.evidence.neighbours import Neighbours
from lgcp_spde.evidence.spectrum import least_share

WINDOW = ls.Window(shapely.box(0, 0, 10, 10), (0, 100))


def with_offspring(share, delay, count=1500, seed=0):
    """The events in time order, and the share of them that are offspring."""
    rng = np.random.default_rng(seed)
    generations = [rng.random((int(count * (1 - share)), 3)) * [10, 10, 100]]
    while len(parents := generations[-1]):
        born = np.repeat(parents, rng.poisson(share, len(parents)), axis=0)
        moves = [*rng.normal(0, 0.05, (2, len(born))), delay + rng.exponential(0.4, len(born))]
        born = born + np.transpose(moves)
        generations.append(born[WINDOW.contains(*born[:, :2].T) & (born[:, 2] < 100)])
    rows = np.vstack(generations)
    table = pd.DataFrame(rows, columns=["x", "y", "t"]).sort_values("t", ignore_index=True)
    return table, 1 - len(generations[0]) / len(rows)


def bound(events):
    pairs = Neighbours(WINDOW, events[["x", "y"]].to_numpy(), events["t"].to_numpy())
    return least_share(pairs, 0.08, 3.0, np.random.default_rng(0))


@pytest.fixture(scope="module")
def delayed():
    events, share = with_offspring(0.3, 3.0)
    history = ls.Hawkes(link="additive", eta=0.0, recovery=3.0)
    return ls.Model(WINDOW, history=history).fit(events), share


@pytest.mark.parametrize("share", [0.2, 0.45])
def test_the_spectrum_bounds_a_delayed_share_from_below(share):
    events, true = with_offspring(share, 3.0, 4000)
    assert true / 3 < bound(events) < true


def test_it_finds_nothing_that_a_hidden_cause_could_give():
    assert bound(with_offspring(0.4, 0.0)[0]) == 0
    assert sum(bound(with_offspring(0.0, 0.0, seed=seed)[0]) > 0 for seed in range(20)) <= 2


def test_the_interval_holds_a_delayed_share(delayed):
    fit, share = delayed
    test = fit.test_history().iloc[0]
    assert test["verdict"] == "triggering"
    assert share / 4 < test["share_low"] < share < test["share_high"] < share + 0.05


def test_no_effect_gives_an_upper_limit():
    test = ls.Model(WINDOW).fit(with_offspring(0.0, 0.0)[0]).test_history().iloc[0]
    assert test["verdict"] == "none"
    assert test["share_low"] == 0 < test["share_high"]


def test_the_detectable_share_is_that_of_a_poisson_count():
    """N events at the rate λ have λ N 2πσ² / β weighted pairs, with a quarter of that variance."""
    events = with_offspring(0.0, 0.0)[0]
    history = ls.Hawkes(sigma=0.1, beta=1.0, eta=0.0, recovery=0.0)
    power = ls.Model(WINDOW, history=history).fit(events).power()
    pairs = 1500 / 10_000 * 1500 * 2 * np.pi * 0.01
    sds = norm.ppf(0.975) + norm.ppf(0.8)
    assert power["detectable_share"].item() == pytest.approx(sds * 2 * pairs**0.5 / 1500, rel=0.1)
    assert power["detectable_deficit"].item() == pytest.approx(sds / 2 / pairs**0.5, rel=0.1)


def test_a_separable_kernel_is_its_formula():
    history = ls.Hawkes(alpha=-0.2, beta=0.5, sigma=0.3, eta=0.0, recovery=1.0)
    fit = ls.Model(WINDOW, history=history).fit(with_offspring(0.0, 0.0, 100)[0])
    table = fit.kernel(distance=[0, 0.3], lag=[0.5, 2])
    in_space = norm.pdf(table["distance"], 0, 0.3) * norm.pdf(0, 0, 0.3)
    true = -0.2 * np.exp(-0.5 * table["lag"]) * in_space * (table["lag"] > 1)
    np.testing.assert_allclose(table["mean"], true)
    with pytest.raises(ls.InputError, match="distance"):
        fit.kernel(distance=[-1])


def test_the_band_is_wider_than_the_pointwise_interval(delayed):
    table = delayed[0].kernel().query("mean > 1e-3")
    ratios = (table["band_high"] - table["band_low"]) / (table["q975"] - table["q025"])
    assert 1.1 < ratios.median() < 1.8


def test_sensitivity_shows_an_effect_that_only_half_the_period_has(tmp_path):
    early, late = with_offspring(0.4, 3.0)[0], with_offspring(0.0, 0.0, seed=1)[0]
    events = pd.concat([early.query("t < 50"), late.query("t >= 50")], ignore_index=True)
    history = ls.Hawkes(link="additive", beta=2.5, sigma=0.05, eta=0.0, recovery=3.0)
    fit = ls.Model(WINDOW, history=history).fit(events, "eb")
    table = fit.sensitivity()
    assert table.loc["as fitted", "history.alpha"] == fit.summary().loc["history.alpha", "q500"]
    assert table.loc["the earlier half", "verdict"] == "triggering"
    assert table.loc["the later half", "share_high"] < table.loc["the earlier half", "share_low"]
    assert table.loc[["the earlier half", "the later half"], "events"].sum() == len(events)
    assert table.loc[["wider priors", "narrower priors"], "largest_shift"].between(1e-3, 0.5).all()
    assert table.loc["a trimmed window", "events"] == pytest.approx(0.81 * len(events), rel=0.06)
    assert (table["note"] == "").all()
    fit.report(tmp_path / "report.html")
    assert "Under other choices" in (tmp_path / "report.html").read_text()
