"""Times that are known only roughly."""

import numpy as np
import pandas as pd
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest, truncnorm
from twins import check

import lgcp_spde as ls
from lgcp_spde.cli import main
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.times import propose
from lgcp_spde.estimation.imputation import _offers
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.history.uncertain.blur import surviving
from lgcp_spde.history.uncertain.pairwise import _pair_terms, pairwise_draw

SHAPE = {"beta": 1.0, "sigma": 0.15, "eta": 0, "recovery": 0.5}


def rounded(events, width):
    return events.assign(t=(events["t"] // width + 0.5) * width)


@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.integers(0, 100))
def test_an_even_grid_is_read_from_the_times(step, origin, seed):
    times = origin + step * np.random.default_rng(seed).integers(0, 12, 60)
    table = ls.bin_times({"t": times})
    np.testing.assert_allclose(table["t_high"] - table["t_low"], step, rtol=1e-6)
    np.testing.assert_allclose(table["t_high"] + table["t_low"], 2 * times, atol=1e-9)


def test_errors_are_normal_within_the_period():
    times = propose(np.tile([1.0, 1, 1, 2], (5000, 1)), (0, 10), np.random.default_rng(0))
    assert kstest(times, truncnorm(-0.5, 4.5, 1, 2).cdf).pvalue > 0.01


@pytest.mark.reference
@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_a_binned_trend_has_the_posterior_of_its_counts(square, method):
    """With two bins, the slope is the log of the counts' ratio, over the bins' spacing."""
    model = ls.Model(square, "1 + t")
    events = rounded(model.simulate({"Intercept": 1, "t": 0.1}, 0), 5)
    early, late = events.groupby("t").size()
    row = model.fit(ls.bin_times(events), method, imputations=40).summary().loc["t"]
    sd = np.sqrt(1 / early + 1 / late) / 5
    assert row["mean"] == pytest.approx(np.log(late / early) / 5, abs=0.4 * sd)
    assert row["sd"] == pytest.approx(sd, rel=0.13)


def test_redrawn_times_keep_the_law_of_the_true_ones(square):
    """The share of close pairs just past the recovery time is that of the unrounded events."""
    window = ls.Window(square.outline, (0, 200))
    model = ls.Model(window, "0", history=ls.Hawkes(alpha=-0.6, **SHAPE))
    events, rng = model.simulate({}, 0), np.random.default_rng(0)
    kernel = model._part.effect.at(Specification((model._part,)).complete({}))
    blind = model._part.read(ls.bin_times(rounded(events, 1)), "error")
    fit = model.fit(events)._result.best
    guided = pairwise_draw(_offers(fit, blind, rng, None), kernel, rng)[0]

    def pairs(table):
        values = {f"history.{k}": v for k, v in SHAPE.items()} | {"history.alpha": 1}
        parts = [part for _, part in table.groupby(table["t"] // 25)]
        return sum(twins.history(values, part, part).sum() for part in parts)

    places = pd.DataFrame(blind.places, columns=["x", "y"])
    exact, blurred, ours = (
        pairs(events),
        *(pairs(places.assign(t=t)) for t in (blind.times, guided)),
    )
    assert blurred > exact + 3 * np.sqrt(exact) and abs(ours - exact) < 0.3 * (blurred - exact)


@pytest.mark.parametrize("rotation", [None, ls.Rotation([1.0], [0.5])])
def test_a_move_changes_the_sum_over_modelled_events_as_the_likelihood_has_it(square, rotation):
    spec = ls.Model(
        square,
        history=ls.Hawkes(alpha=1, beta=0.3, sigma=0.6, eta=0, rotation=rotation, recovery=0.0),
    )._part
    events = twins.uniform_events(80, 0, duration=12).assign(t_error=1)
    kernel, before = (
        spec.effect.at(Specification((spec,)).complete({"Intercept": 0})),
        spec.read(events, "history"),
    )
    assert before.others[:, 2].min() > 10
    moved = np.arange(len(before)) == 30
    places = before.places + np.outer(moved, [0.2, -0.1])
    after = before.at(np.where(moved, 9.5, before.times), places)
    old, new = (kernel_sums(kernel, c.past, c.places, c.times)[:, 0].sum() for c in (before, after))
    move = (before.places[moved], before.times[moved]), (places[moved], np.array([9.5]))
    change = _pair_terms(kernel, before, *move)[0]
    assert change[0] == pytest.approx(kernel.jump * (new - old), abs=1e-6)


def test_the_weakening_has_its_closed_form(square):
    events = twins.uniform_events(50, 0).assign(t_error=0.2)
    catalogue, rng = (
        ls.Model(square)._part.read(events, "error"),
        np.random.default_rng(0),
    )
    share = surviving(catalogue, square, twins.kernel(1, 2.0, 0.1, 0, 9.0), rng)
    from scipy.special import erfcx

    assert share == pytest.approx(erfcx(2.0 * 0.4 / np.sqrt(2)), rel=0.02)


def test_wide_errors_are_said_to_hide_the_decay(square, tmp_path):
    fit = ls.Model(square, history=ls.Hawkes(**SHAPE)).fit(
        ls.bin_times(rounded(twins.uniform_events(300, 0), 5)), imputations=3
    )
    row = check(fit, "time errors against decay")
    assert not row["passed"] and "too wide" in row["finding"] and row["value"] > 0.5
    assert fit.test_history()["p_value"][0] >= 0.05


@pytest.mark.reference
def test_a_pooled_fit_does_all_that_another_does(full_model, full_events, tmp_path):
    events = ls.bin_times(rounded(full_events, 0.125))
    fit = full_model.fit(events, "eb", imputations=3, checkpoint=tmp_path)
    again = full_model.fit(
        events.sample(frac=1, random_state=0), "eb", imputations=3, checkpoint=tmp_path
    )
    pd.testing.assert_frame_equal(fit.summary(), again.summary(), rtol=1e-6)
    assert check(fit, "time errors against decay")["passed"] and check(fit, "tied times")["passed"]
    assert fit.expected_count()["mean"].iloc[0] == pytest.approx(len(events), rel=0.03)
    assert fit.test_residuals()["p_value"][0] > 0.001
    poisson = ls.Model(full_model.window).fit(events, "eb", imputations=2)
    assert ls.compare({"full": fit, "poisson": poisson})["likelihood_difference"]["full"] == 0
    with pytest.raises(ls.InputError, match="other events"):
        full_model.fit(events.assign(t_error=0.01), "eb", imputations=3, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"t_low": 0}, "both columns"),
        ({"t_low": 10, "t_high": 0}, "above t_high"),
        ({"t_low": 4, "t_high": 5}, "not between"),
        ({"t_low": np.nan, "t_high": 10}, "Only one"),
        ({"t_error": -1}, "negative"),
        ({"t_error": "wide"}, "not a number"),
    ],
)
def test_bad_intervals_are_explained(square, columns, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Model(square).fit(twins.uniform_events(20, 0).assign(**columns))


def test_intervals_come_from_a_file(tmp_path, capsys):
    path = tmp_path / "events.csv"
    path.write_text(
        "x,y,time,T_LOW,T_HIGH\n0,0,2020-01-02,2020-01-01,2020-01-04\n1,1,2020-01-03,,\n"
    )
    np.testing.assert_array_equal(
        ls.read_events(path)[["t_low", "t_high"]], [[18262, 18266], [np.nan] * 2]
    )
    rounded(twins.uniform_events(60, 0), 2).to_csv(path, index=False)
    flags = "--time-bins --no-field --no-history --no-report --out"
    assert main(["fit", str(path), *flags.split(), str(tmp_path)]) == 0
    assert "period: 0 to 10." in capsys.readouterr().out
