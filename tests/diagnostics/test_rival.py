"""The finer field in the history's place."""

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde.diagnostics.rival import _block_edges, _in_words, _score_table

WINDOW = ls.Window(shapely.box(0, 0, 5, 5), (0, 40))
MODEL = ls.Model(WINDOW, history=ls.Hawkes(link="additive", eta=0.0, recovery=0.0))


@pytest.mark.reference
def test_lasting_clumps_are_better_told_as_a_field():
    truth = {"Intercept": -0.8, "field.sigma": 1.2, "field.range": 0.8}
    events = ls.Model(WINDOW, field=ls.Matern()).simulate(truth, 0)
    fit = ls.Model(WINDOW, history=ls.Hawkes(beta=1.0, sigma=0.2, eta=0.0, recovery=0.0)).fit(
        events, "eb"
    )
    assert fit.test_history()["verdict"].item() == "ambiguous"
    found = fit.rival(budget=2500)
    assert found.finding.startswith("A finer hidden field predicts")
    assert (
        found.scores.loc["history", "score_difference"] < -3 * found.scores["standard_error"].max()
    )
    row = found.fits["rival"].summary().loc["clumps.range"]
    assert 0.4 < row["q025"] < 0.8 < row["q975"] < 1.6
    later = events[events["t"] > found.fits["rival"].window.time[1]]
    assert found.scores["events"].iloc[0] == len(later) == pytest.approx(len(events) / 4, abs=1)
    alone = found.fits["rival"].score(later, time=(found.fits["rival"].window.time[1], 40))
    assert alone["score"].item() == pytest.approx(found.scores.loc["rival", "score"], abs=0.005)


@pytest.mark.reference
def test_a_rival_that_its_mesh_holds_back_is_no_evidence():
    truth = {"Intercept": -1.2, "history.alpha": 1.0, "history.beta": 2.0, "history.sigma": 0.05}
    found = MODEL.fit(MODEL.simulate(truth, 0), "eb").rival(budget=2000)
    assert found.finding.startswith("The history predicts")
    assert "no evidence of triggering" in found.finding


def test_the_standard_error_is_that_of_the_blocks_means():
    gaps = np.array([3.0, -1, 4, 0, 2])
    table = _score_table(np.array([gaps, 0 * gaps]), np.full(5, 10))
    assert table["standard_error"].iloc[0] == pytest.approx(gaps.std(ddof=1) / 5**0.5 / 10)
    assert _in_words(table.assign(converged=True), 5, False).startswith("Neither")


def test_tied_times_stay_in_one_block():
    times = np.repeat(np.arange(20.0), 30)
    assert set(_block_edges(times, 0.25, 20)[:-1] % 1) == {0.5}


def test_a_rival_needs_a_history_and_enough_events():
    events = pd.DataFrame(np.random.default_rng(0).random((90, 3)) * [5, 5, 40], columns=[*"xyt"])
    with pytest.raises(ls.InputError, match="history=Hawkes"):
        ls.Model(WINDOW).fit(events).rival()
    with pytest.raises(ls.InputError, match="Raise held_out"):
        MODEL.fit(events, "eb").rival()
