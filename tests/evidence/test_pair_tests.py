"""The tests on pairs, against sums over every pair, and on catalogues whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.evidence.arrows import arrow_contrasts
from lgcp_spde.evidence.contrasts import Contrast, flip_test
from lgcp_spde.evidence.cox_bound import cox_contrasts
from lgcp_spde.evidence.neighbours import Neighbours
from lgcp_spde.history.rotation import Frames, turn

BOX = ls.Window(shapely.box(-8, -8, 8, 8), (0, 100))
LINE = ls.Window(None, (0, 5000))


def uniform(count, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-8, 8, (2, count))
    return pd.DataFrame({"x": x, "y": y, "t": np.sort(rng.uniform(0, 100, count))})


def with_offspring(delay, seed=0, by_size=False, decay=2.0):
    """One generation. With `by_size`, larger parents have more."""
    rng = np.random.default_rng(seed)
    parents = uniform(1500, seed + 1).assign(m=rng.exponential(1, 1500))
    means = 0.25 * parents["m"] ** 2 if by_size else np.full(1500, 0.5)
    born = parents.loc[parents.index.repeat(rng.poisson(means))].copy()
    born[["x", "y"]] += rng.normal(0, 0.08, (len(born), 2))
    born["t"] += delay + rng.exponential(decay, len(born))
    return pd.concat([parents, born.assign(m=rng.exponential(1, len(born)))])


def p_values(events, window=BOX, **options):
    return ls.pair_tests(events, window, outside="drop", **options)["p_value"]


def neighbours(events, frames=None):
    return Neighbours(BOX, events[["x", "y"]].to_numpy(), events["t"].to_numpy(), frames)


@given(st.integers(0, 99), st.floats(0.05, 9), st.floats(0.1, 150), st.booleans())
def test_the_close_pairs_are_those_of_a_search_of_all(seed, radius, lag, turning):
    frames = Frames(ls.Rotation([1.0], [0.3], now=100), 7.0) if turning else None
    events = neighbours(uniform(120, seed), frames)
    found = {}
    for earlier, later, squares in events.pairs(radius, events.times, lag):
        assert not found.keys() & set(zip(earlier, later, strict=True))
        found |= dict(zip(zip(earlier, later, strict=True), squares, strict=True))
    i, j = np.triu_indices(120, 1)
    ends = events.places[i], events.places[j]
    if frames:
        frame = frames.number((events.times[i] + events.times[j]) / 2)
        ends = [frames.then(end, frame) for end in ends]
    squares = ((ends[0] - ends[1]) ** 2).sum(axis=1)
    close = (squares <= radius**2) & (events.times[j] - events.times[i] <= lag)
    assert found == pytest.approx(
        dict(zip(zip(i[close], j[close], strict=True), squares[close], strict=True))
    )


def test_the_cox_contrasts_are_their_sums_over_all_pairs():
    events = neighbours(uniform(700, 0))
    i, j = np.triu_indices(700, 1)
    squares = ((events.places[i] - events.places[j]) ** 2).sum(axis=1)
    lags = events.times[j] - events.times[i]
    found = cox_contrasts(events)
    assert len(found.in_space) > 5
    for sums, width, tau, _ in found.in_space:
        narrow = np.exp(-squares / (2 * width**2))
        wide = np.exp(-squares / (8 * width**2)) / 4 * (squares <= (7 * width) ** 2)
        terms = (wide - narrow) * (1 - lags / tau).clip(0)
        np.testing.assert_allclose(sums, np.bincount(events.tiles[i], terms), atol=1e-7)
    for shift, (sums, width, lag, _) in zip((1.5, 2, 4), found.in_time, strict=False):
        tau = lag / shift
        in_time = (1 - np.abs(lags / tau - shift)).clip(0) / 2 - (1 - lags / tau).clip(0)
        terms = np.exp(-squares / (2 * width**2)) * in_time
        np.testing.assert_allclose(sums, np.bincount(events.tiles[i], terms), atol=1e-7)


def test_the_arrow_of_time_is_its_sum_and_turns_with_time():
    table = uniform(800, 0)
    events = neighbours(table)
    sums, width, *_ = [each for each in arrow_contrasts(events, None).of_time if each.width == 1][
        -1
    ]
    squares = ((events.places[:, None] - events.places) ** 2).sum(axis=-1)
    lags = np.arange(800) - np.arange(800)[:, None]
    k = np.exp(-squares / 2) * (squares <= 9) * np.triu((1 - lags / 100).clip(0) ** 2, 1)
    ahead, behind = (k.sum(axis) ** 2 - (k**2).sum(axis) for axis in (1, 0))
    blocks = np.unique((events.places // 2) @ [1, 1j], return_inverse=True)[1]
    weights = (1 + np.bincount(blocks, ahead + behind)) ** -0.75
    np.testing.assert_allclose(sums, weights * np.bincount(blocks, ahead - behind), atol=1e-9)
    backwards = neighbours(table[::-1].assign(t=100 - table["t"]))
    turned = [each for each in arrow_contrasts(backwards, None).of_time if each.width == 1][-1]
    assert turned.sums.sum() == pytest.approx(-sums.sum())


def test_random_signs_give_the_binomial_chance():
    contrast = Contrast(np.array([1.0] * 8 + [-1.0] * 2), 1.0, 1.0)
    outcome = flip_test([contrast], np.random.default_rng(0))
    assert outcome.p_value == pytest.approx((45 + 10 + 1) / 1024, abs=0.015)
    assert outcome.statistic == pytest.approx(6 / 10**0.5)


def test_the_level_holds_on_small_poisson_catalogues():
    tables = (uniform(300, seed).assign(m=np.arange(300) % 7) for seed in range(60))
    found = pd.DataFrame([p_values(table, mark="m") for table in tables])
    assert found[["cox_bound", "mark_arrow"]].notna().all(axis=None)
    assert ((found <= 0.05).sum() <= 7).all()


def test_a_delay_breaks_the_bound_and_its_absence_does_not():
    assert p_values(with_offspring(3.0))["cox_bound"] < 0.005
    assert p_values(with_offspring(0.0))["cox_bound"] > 0.05


def test_the_bound_sees_through_gaps_and_rounding_and_errors():
    events = with_offspring(4.0)
    window = ls.Window(BOX.outline, (0, 100), gaps=[(30, 45)])
    rounded = events.assign(t=events["t"].round())
    for table in rounded, ls.bin_times(rounded), events.assign(t_error=0.5):
        assert p_values(table, window)["cox_bound"] < 0.005
    quiet = with_offspring(0.0)
    assert p_values(quiet.assign(t=2 * (quiet["t"] / 2).round()), window)["cox_bound"] > 0.05


def test_shear_hides_the_delay_unless_the_rotation_is_given():
    rotation = ls.Rotation([1.0], [0.5], now=200)
    disc = ls.Window(shapely.Point(0, 0).buffer(8), (0, 100))
    events = with_offspring(3.0)
    # Each pair lay close together when its first event came, and has turned with the disc since.
    first = events.groupby(level=0)["t"].transform("min").to_numpy()
    today = turn(rotation, events[["x", "y"]].to_numpy(), 200 - first)
    events[["x", "y"]] = today
    blind, told = (
        ls.pair_tests(events, disc, rotation=each, outside="drop").loc["cox_bound"]
        for each in (None, rotation)
    )
    assert told["p_value"] < 0.005 and told["statistic"] > blind["statistic"] + 1


def test_larger_parents_fire_the_arrow_with_marks_and_selection_does_not():
    events = with_offspring(0.0, by_size=True)
    assert p_values(events, mark="m")["mark_arrow"] < 0.005
    events = with_offspring(0.0)
    events = events[events["m"] > 1.5 * (1 - events["t"] / 100)]
    assert (p_values(events, mark="m")[["mark_arrow", "cox_bound"]] > 0.05).all()


def test_in_time_only_a_delay_breaks_the_bound():
    rng = np.random.default_rng(0)
    parents = rng.uniform(0, 4990, 1000)
    lags = rng.exponential(0.3, 1000)
    table = ls.pair_tests(np.append(parents, parents + 1 + lags), LINE)
    assert table.loc["cox_bound", "p_value"] < 0.005 and table["width"].isna().all()
    assert 0.5 < table.loc["cox_bound", "lag"] < 3
    assert p_values(np.append(parents, parents + lags), LINE)["cox_bound"] > 0.05


@pytest.mark.reference
def test_aftershocks_point_both_arrows(data):
    events = ls.read_events(next((data / "quakes").glob("*.csv")))
    outline = shapely.box(*events[["x", "y"]].min(), *events[["x", "y"]].max())
    found = p_values(
        events, ls.Window(outline, (events["t"].min(), events["t"].max())), mark="magnitude"
    )
    assert found["time_arrow"] < 0.01 and found["mark_arrow"] < 0.002


def test_what_cannot_be_tested_says_so():
    table = ls.pair_tests(uniform(5, 0), BOX)
    assert table["p_value"].isna().all() and table["finding"].str.startswith("Not tested").all()
    events = uniform(50, 0)
    for arguments, words in (
        ((events, ls.Window(BOX.outline)), "need a period"),
        ((events, BOX, "mass"), "mass"),
        ((events.assign(x=events["x"] + 9), BOX), "outside the window"),
        ((events[:0], BOX), "no events"),
        ((BOX, events), "then a Window"),
    ):
        with pytest.raises(ls.InputError, match=words):
            ls.pair_tests(*arguments)
