"""Fits of rounded events, against the truth and against fits of the same events unrounded."""

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde.history.decays import Exponential, TaperedOmori
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.spreads import Gaussian, PowerLaw
from lgcp_spde.history.sums.total import history_at
from lgcp_spde.history.uncertain import chain

WINDOW = ls.Window(shapely.box(0, 0, 5, 5), (0, 40))
MODEL = ls.Model(WINDOW, history=ls.Hawkes(link="additive", eta=0.0, recovery=0.0))
TRUTH = {"Intercept": -1.0, "history.alpha": 1.0, "history.beta": 2.0, "history.sigma": 0.15}
BRANCHING = "history.branching_ratio"


@pytest.fixture(scope="module")
def events():
    return MODEL.simulate(TRUTH, 0)


@pytest.fixture(scope="module")
def rounded(events):
    table = events.assign(t=events["t"] // 1, x=events["x"] // 0.5 / 2, y=events["y"] // 0.5 / 2)
    return table, MODEL.fit(table, "eb", imputations=4)


def test_a_kernel_finer_than_the_rounding_is_recovered(events, rounded):
    exact, found = (
        pd.concat([k.summary(), k.derived()]) for k in (MODEL.fit(events, "eb"), rounded[1])
    )
    for name, widest in (BRANCHING, 0.3), ("history.beta", 2.5), ("history.sigma", 0.15):
        low, high = found.loc[name, ["q025", "q975"]]
        assert low < exact.loc[name, "q500"] < high and high - low < widest


def test_a_rounded_fit_is_saved_whole_and_scores_later_rounded_events(rounded, tmp_path):
    table, fit = rounded
    fit.save(tmp_path / "a.lgcp")
    loaded = ls.load(tmp_path / "a.lgcp")
    assert loaded.recording == fit.recording and "grid of 0.5 by 0.5" in repr(loaded)
    pd.testing.assert_frame_equal(loaded.triggering(), fit.triggering())
    assert fit.triggering()["probability"].mean() == pytest.approx(0.46, abs=0.1)
    assert fit.expected_count()["observed"].item() == len(table)
    later = table[table["t"] < 10].assign(t=lambda rows: rows["t"] + 40)
    score = loaded.score(later).iloc[0]
    assert (score["end"], score["events"]) == (50, len(later))
    assert score["total"] == pytest.approx(fit.score(later)["total"].item())
    assert len(ls.compare({"history": fit, "none": ls.Model(WINDOW).fit(table, "eb")})) == 2


def test_intervals_too_short_to_matter_cost_no_further_fit(events):
    fit = MODEL.fit(events.assign(t=events["t"].round(3)), "eb")
    assert "interval of 0.001" in fit.recording and not fit._result.siblings
    exact = MODEL.fit(events, "eb").summary()
    assert ((fit.summary()["mean"] - exact["mean"]).abs() < 0.1 * exact["sd"]).all()


def test_a_slope_is_not_flattened_by_the_cells():
    model = ls.Model(ls.Window(shapely.box(0, 0, 4, 4)), "1 + x")
    events = model.simulate({"Intercept": 0.5, "x": 1.5}, 0)
    row = model.fit(events[["x", "y"]] // 1 + 0.5, "eb").summary().loc["x"]
    assert row["q025"] < 1.5 < row["q975"] and row["sd"] < 0.05  # blind draws give 1.27


def test_days_in_sequences_are_intervals_within_the_follow_up():
    window = ls.Window(None, (0, 60), sequences={"end": np.linspace(20, 60, 21).round()})
    model = ls.Model(window, history=ls.Hawkes(link="additive", recovery=0.0))
    events = model.simulate({"Intercept": -1.5, "history.alpha": 1.0, "history.beta": 2.0}, 0)
    row = model.fit(events.assign(t=events["t"] // 1), "eb", imputations=4).derived().loc[BRANCHING]
    assert row["q025"] < 0.5 < row["q975"] and row["sd"] < 0.08


@pytest.mark.parametrize(
    "kernel",
    [
        Kernel(0.7, Exponential(2.0), Gaussian(0.4, 0.3), 0.1, additive=True),
        Kernel(
            0.7,
            TaperedOmori(3.0, 1.1, 2.0),
            PowerLaw(0.3, 0.0, 1.6),
            0.0,
            None,
            0.5,
            0.2,
            None,
            True,
            widening=0.4,
        ),
    ],
)
def test_a_move_is_judged_by_the_change_in_the_whole_likelihood(kernel):
    rng = np.random.default_rng(0)
    events = rng.random((12, 4))
    offer = events.copy()
    offer[0, :3] = rng.random(3)

    def log_rates(rows):
        past = chain._contiguous(rows[np.argsort(rows[:, 2])])
        return np.log(0.3 + history_at(kernel, past, rows[:, :2], rows[:, 2])[0])

    change = log_rates(offer).sum() - log_rates(events).sum()
    everyone = np.arange(13) * 11, np.nonzero(~np.eye(12, dtype=bool))[1]
    for margin in -1e-6, 1e-6:
        moved = chain._sweep(
            tuple(chain._whitened(kernel, np.zeros(2), rows) for rows in (events, offer)),
            (np.full(12, 0.3),) * 2,
            np.exp(log_rates(events)) - 0.3,
            np.full(12, margin - change),
            tuple(part.astype(np.int32) for part in everyone),
            *chain._as_arrays(kernel, chain._contiguous(events)),
        )
        assert moved[0] == (margin > 0)
