"""What a catalogue is taken to be, before any fit."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

import lgcp_spde as ls
from lgcp_spde.data.cells import COLUMNS
from lgcp_spde.recording.events import as_recorded

WINDOW = ls.Window(shapely.box(0, 0, 10, 10), (0, 50))
YEAR = ls.Window(WINDOW.outline, ("2021-01-01", "2021-12-31"))


def scattered(count=800, seed=0):
    return pd.DataFrame(
        np.random.default_rng(seed).random((count, 3)) * [10, 10, 50], columns=[*"xyt"]
    )


def read(events, window=WINDOW, **recording):
    return as_recorded(events, window, ls.Recording(**recording), np.random.default_rng(1))


def holds(table, times):
    return ((table["t_low"] <= times) & (times <= table["t_high"])).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 600))
def test_exact_events_are_left_as_they_are(seed, count):
    events = scattered(count, seed)
    assert read(events).table is events


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 1, 2, 5]), st.sampled_from([0, 0.5, 1]))
def test_an_interval_holds_the_true_time_whichever_way_it_was_rounded(seed, step, anchor):
    events = scattered(1500, seed)
    table = read(events.assign(t=(events["t"] // step + anchor) * step)).table
    assert holds(table, events["t"])
    assert np.allclose(table["t_high"] - table["t_low"], step)


@pytest.mark.parametrize(
    ("rounded", "days"),
    [
        (lambda dates: dates.dt.floor("D"), 1),
        (lambda dates: dates.dt.floor("h"), 1 / 24),
        (lambda dates: dates.dt.to_period("M").dt.start_time, 31),
        (lambda dates: dates.dt.floor("D") + pd.to_timedelta(dates.index % 7, "ms"), 1),
    ],
)
def test_a_date_stands_for_its_hour_day_or_month(rounded, days):
    events = scattered(2000)
    since = events["t"] * 364 / 50
    table = read(events.assign(t=rounded(pd.Timestamp("2021") + pd.to_timedelta(since, "D"))), YEAR)
    table = table.table
    assert holds(table, since + YEAR.time[0])
    assert (table["t_high"] - table["t_low"]).median() == pytest.approx(days)


def test_only_the_times_that_lack_a_clock_become_days():
    events = scattered()
    dates = pd.Timestamp("2021") + pd.to_timedelta(events["t"] * 7, "D")
    table = read(
        events.assign(t=dates.where(events.index % 4 > 0, dates.dt.floor("D"))), YEAR
    ).table
    assert np.allclose(table["t_high"] - table["t_low"], events.index % 4 == 0)


@pytest.mark.parametrize(
    ("end", "days", "duration"),
    [
        ("2021-01-31", 31, 31),
        ("2021-01-31", 50, 31),
        ("2021-02-01", 31, 31),
        ("2021-01-21", 50, 20),
    ],
)
def test_an_end_date_includes_its_day_unless_it_cuts_a_catalogue(end, days, duration):
    events = scattered()
    events["t"] = pd.Timestamp("2021") + pd.to_timedelta(events["t"] * days // 50, "D")
    window = ls.Window(WINDOW.outline, ("2021-01-01", end))
    fit = ls.Model(window).fit(events, "ml", outside="drop")
    count = (events["t"] < pd.Timestamp("2021") + pd.Timedelta(days=duration)).sum()
    assert fit.window.duration == duration
    assert np.exp(fit.summary().loc["Intercept", "mean"]) == pytest.approx(
        count / 100 / duration, 1e-3
    )


@pytest.mark.parametrize("corner", [0.0, 0.5, 1.0])
def test_a_place_on_a_grid_is_drawn_in_its_true_cell(corner):
    events = scattered()
    cells = events[["x", "y"]] // 1
    found = read(events.assign(**(cells + corner)))
    assert (found.table[["x", "y"]] // 1).equals(cells)
    assert found.reading.cell == pytest.approx(1)


def test_a_grid_in_degrees_is_found_after_projection():
    window = ls.Window(shapely.box(10, 60, 12, 61), (0, 50), crs="EPSG:4326")
    events = scattered()
    degrees = (events[["x", "y"]] * [2, 1] // 1 + 0.5) / 10 + [10, 60]
    found = read(degrees.set_axis(["longitude", "latitude"], axis=1).assign(t=events["t"]), window)
    drawn = np.column_stack(window.to_degrees(found.table["x"], found.table["y"]))
    assert np.allclose(np.abs(drawn - degrees).max(), 0.05, atol=0.002)


@pytest.mark.parametrize("addresses", [100, 1000, 10_000])
@pytest.mark.parametrize("jitter", [0, 1])
def test_addresses_have_cells_of_their_spacing_and_no_heaps_are_left(addresses, jitter):
    rng = np.random.default_rng(3)
    events = scattered(1500)
    sites = rng.random((addresses, 2)) * 10
    spacing = 10 / np.sqrt(addresses)
    places = sites[KDTree(sites).query(events[["x", "y"]])[1]]
    events[["x", "y"]] = (places + jitter * rng.normal(0, spacing / 3000, places.shape)).clip(0, 10)
    found = read(events)
    assert 0.7 < found.reading.cell / spacing < 1.5
    radius = spacing / 3
    pairs = len(KDTree(found.table[["x", "y"]]).query_pairs(radius))
    assert pairs / (1500**2 / 2 * np.pi * radius**2 / 100) == pytest.approx(1.1, abs=0.35)


@pytest.mark.parametrize(("side", "step"), [(1, 3), (0.1, 2), (0.02, 1)])
@pytest.mark.parametrize("count", [400, 2000])
def test_separate_plots_are_not_taken_for_jittered_addresses(side, step, count):
    corners = np.array([(i, j) for i in range(0, 10, step) for j in range(0, 10, step)])
    window = ls.Window(shapely.union_all(shapely.box(*corners.T, *(corners + side).T)), (0, 50))
    events = scattered(count)
    events[["x", "y"]] = events[["x", "y"]] * side / 10 + corners[events.index % len(corners)]
    assert read(events, window).table is events


@pytest.mark.parametrize("towns", [8, 40])
def test_towns_are_not_taken_for_jittered_addresses(towns):
    rng = np.random.default_rng(0)
    centres = rng.uniform(1, 9, (towns, 2))
    sizes = np.geomspace(0.002, 0.02, towns)[:, None]
    events = scattered(2000)
    homes = events.index % towns
    events[["x", "y"]] = rng.normal(centres[homes], sizes[homes])
    assert read(events).table is events


def test_a_heap_at_a_towns_centre_is_spread_and_other_places_stay():
    events = scattered()
    heaped = events.index % 20 == 0
    events.loc[heaped, ["x", "y"]] = 5.0
    table = read(events).table
    assert table.loc[~heaped, ["x", "y"]].equals(events.loc[~heaped, ["x", "y"]])
    assert table.loc[heaped, "x"].std() > 1


@pytest.mark.parametrize(("lag", "sd"), [(0, 0), (0.3, 0.002), (0.01, 0.002)])
def test_an_event_listed_again_is_left_out(lag, sd):
    events = scattered()
    again = events[:40] + [0, 0, lag] + np.random.default_rng(5).normal(0, sd, (40, 3))
    found = read(pd.concat([events, again], ignore_index=True))
    assert found.table.index.equals(events.index) and "40 row(s)" in found.reading.words
    assert len(read(pd.concat([events, again]), duplicates="keep").table) == 840


@pytest.mark.parametrize(("ratio", "beta", "delay"), [(0.3, 20, 0), (0.1, 5, 0), (0.3, 20, 0.3)])
def test_tight_offspring_are_not_taken_for_copies(ratio, beta, delay):
    model = ls.Model(WINDOW, history=ls.Hawkes(link="additive", eta=0.0, recovery=delay))
    truth = {"Intercept": -1.5, "history.beta": beta, "history.sigma": 0.01}
    events = model.simulate(truth | {"history.alpha": ratio * beta * np.exp(beta * delay)}, 0)
    assert read(events).table is events


def test_events_that_rounding_makes_alike_are_kept_unless_an_identifier_repeats():
    events = scattered(3000) // 1
    assert events.duplicated().sum() > 500 and len(read(events).table) == 3000
    named = events.assign(id=range(3000))
    assert len(read(pd.concat([named, named[:70]])).table) == 3000


def test_a_date_or_a_sites_name_is_no_identifier():
    days = (scattered()["t"] // 1).to_frame().assign(date=lambda rows: rows["t"].astype(str))
    assert len(read(days, ls.Window(None, (0, 50))).table) == 800
    sites = (scattered()[["x", "y"]] // 1).assign(site_id=lambda rows: 10 * rows["x"] + rows["y"])
    assert len(read(sites, ls.Window(WINDOW.outline)).table) == 800


def test_each_reading_can_be_overruled():
    events = scattered()
    assert read(events // 1, time_step=0, cell=0, duplicates="keep").reading.cell == 0
    table = read(events, time_step=0.2, time_anchor="end", cell=0.5).table
    assert np.allclose(table["t_high"], events["t"])
    assert np.allclose(table[COLUMNS[2:6]], [0.5, 0, 0, 0.5])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ls.Recording(cell=-1), "cell"),
        (lambda: ls.Recording(time_step="soon"), "time_step"),
        (lambda: ls.Recording(duplicates=True), "duplicates"),
        (lambda: read(scattered().assign(t_error=1), time_step=1), "leave out time_step"),
        (
            lambda: ls.Model(WINDOW, response=ls.Response("v", "normal"), recording=ls.Recording()),
            "single events",
        ),
    ],
)
def test_a_recording_that_cannot_hold_is_refused(make, words):
    with pytest.raises(ls.InputError, match=words):
        make()


def test_daily_counts_include_the_end_date():
    window = ls.Window(None, ("2021-01-01", "2021-01-20"))
    days = pd.DataFrame({"t": pd.date_range("2021-01-01", "2021-01-20"), "count": 6})
    fit = ls.Model(window, counts=ls.Counts(time="1D")).fit(days, "ml")
    assert fit.window.duration == 20
    assert np.exp(fit.summary().loc["Intercept", "mean"]) == pytest.approx(6, 1e-3)
