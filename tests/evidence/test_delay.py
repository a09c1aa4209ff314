"""The delay that is taken from the data, and the check of one that was given."""

import numpy as np
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.estimation.automatic.delay import peak_of

WINDOW = ls.Window(shapely.box(0, 0, 7, 7), (0, 60))
TRUTH = {"Intercept": 0.0} | twins.named(alpha=-1.6, beta=0.25, sigma=0.25)


def model(recovery):
    return ls.Model(WINDOW, history=ls.Hawkes(recovery=recovery, eta=0.0))


@pytest.fixture(scope="module")
def delayed():
    return model(2.5).simulate(TRUTH, 0)


def test_auto_finds_the_delay_and_is_saved_with_its_grid(delayed, tmp_path):
    fit = model("auto").fit(delayed, "eb")
    twins.assert_recovered(fit, TRUTH | {"history.recovery": 2.5}, [0.4, 1.5, 0.2, 0.08, 0.5])
    assert fit.checks().set_index("check").loc["recovery grid", "passed"]
    fit.save(tmp_path / "fit")
    assert (
        ls.load(tmp_path / "fit")
        .profile("history.recovery")
        .equals(fit.profile("history.recovery"))
    )


@pytest.mark.reference
def test_delays_that_follow_the_best_agree_with_fits_of_their_own(delayed):
    followed = model("auto").fit(delayed)
    profile = followed.profile("history.recovery")
    apart = model(profile["history.recovery"].tolist()).fit(delayed)
    gaps = profile["probability"] - apart.profile("history.recovery")["probability"]
    assert gaps.abs().max() < 0.03 and profile["probability"].max() < 0.8
    ours, theirs = followed.summary(), apart.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.1 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.07)
    draws = followed.draws(2000)
    assert draws["history.recovery"].nunique() > 2
    np.testing.assert_allclose(draws.std().iloc[:-1], ours["sd"].iloc[:-1], rtol=0.08)


@given(st.floats(0, 9), st.floats(0.05, 1))
def test_a_scan_finds_a_peak_from_afar_and_brackets_it(centre, width):
    heights = peak_of(lambda delay: -abs(delay - centre) / width, 3.0, [1, 2.2, 3.8, 5], 25.0)
    assert max(heights.values()) > -2 and heights[max(heights)] < -4


def test_a_wrong_delay_fails_a_check_and_the_right_one_passes(delayed):
    wrong, right = (model(each).fit(delayed, "eb").checks().set_index("check") for each in (0, 2.5))
    assert not wrong.loc["delay", "passed"] and "about 2." in wrong.loc["delay", "finding"]
    assert right.loc["delay", "passed"]


@pytest.mark.reference
def test_auto_is_no_delay_where_there_is_none_or_the_times_are_on_a_grid():
    events = model("auto").simulate(TRUTH | {"history.alpha": -0.8}, 0)
    low, high = model("auto").fit(events, "eb").summary().loc["history.recovery", ["q025", "q975"]]
    assert low == 0 < high < 0.5
    calm = model("auto").simulate(TRUTH | {"history.alpha": 0.0, "Intercept": -1.5}, 0)
    assert "held at 0" in repr(model("auto").fit(calm, "eb"))
    fit = model("auto").fit(events.assign(t=np.round(events["t"] / 2) * 2), "eb", imputations=2)
    assert "history.recovery" not in fit.summary().index


def test_other_words_are_refused():
    with pytest.raises(ls.InputError, match="recovery"):
        ls.Hawkes(recovery="guess")
