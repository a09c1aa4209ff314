"""End dates that include their day, and fields and indices by year."""

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcp_spde as ls

SQUARE = shapely.box(0, 0, 2, 2)
MONTHS = pd.date_range("2023-01-01", periods=4, freq="MS")
DAY = pd.Timedelta("1D")


@pytest.mark.parametrize(
    ("starts", "ends", "last"),
    [
        (MONTHS[:-1], MONTHS[1:], "2023-04-01"),
        (MONTHS[:-1], MONTHS[1:] - DAY, "2023-04-01"),
        (MONTHS[:-1], MONTHS[1:] - DAY, "2023-03-31"),
        (["2023-01-01"], ["2023-03-31"], "2023-03-31"),
        (["2023-01-01"], ["2023-04-01"], "2023-04-01"),
        (*[pd.date_range("2023-01-01", periods=90)] * 2, "2023-04-01"),
    ],
)
@pytest.mark.parametrize("unit", ["days", "weeks"])
def test_a_quarter_is_90_days_however_it_is_written(starts, ends, last, unit):
    table = pd.DataFrame({"shape": SQUARE, "t_low": starts, "t_high": ends})
    window = ls.Window(SQUARE, ("2023-01-01", last), time_unit=unit)
    model = ls.Model(window, counts=ls.Counts(region="shape"))
    fit = model.fit(table.assign(count=90_000 // len(table)), "eb")
    daily = np.exp(fit.summary().loc["Intercept", "mean"]) / (7 if unit == "weeks" else 1)
    assert daily == pytest.approx(250, rel=1e-3)


@pytest.mark.parametrize(
    ("ends", "days"),
    [
        (["2023-01-10", "2023-01-20", "2023-01-21"], [10, 10, 1]),
        (["2023-01-11", "2023-01-21", "2023-01-25"], [10, 10, 4]),
    ],
)
def test_follow_up_includes_its_last_day_unless_the_rows_abut(ends, days):
    table = pd.DataFrame({"start": ["2023-01-01", "2023-01-11", "2023-01-21"], "end": ends})
    window = ls.Window(None, ("2023-01-01", "2023-02-01"), sequences=table)
    assert np.diff(window.spans).ravel().tolist() == days


@pytest.mark.parametrize("knots", [4, [2003, 2004, 2005, 2009]])
def test_every_survey_gets_its_own_independent_field(knots):
    years = np.array([2003, 2004, 2005, 2009])
    levels = np.array([1.0, -1.0, 2.0, -2.0])
    table = pd.DataFrame({"t": np.repeat(years, 20), "v": np.repeat(levels, 20)})
    table["v"] += np.random.default_rng(0).normal(0, 0.05, 80)
    field = ls.AR1(knots, dynamics="independent")
    window = ls.Window(None, (2002.5, 2009.5))
    fit = ls.Model(window, field=field, response=ls.Response("v", "normal")).fit(table, "eb")
    assert fit.predict({"t": years})["response"].to_numpy() == pytest.approx(levels, abs=0.05)


def test_a_number_of_years_gives_events_a_field_for_each():
    knots = ls.AR1(6, dynamics="independent").knot_times(ls.Window(None, (2010, 2016)))
    assert knots.tolist() == list(range(2010, 2017))


def test_an_index_by_stratum_keeps_its_years_apart():
    table = pd.DataFrame({"x": 1.0, "y": 1.0, "t": [1.0, 2.0, 3.0] * 200, "v": [6, 8] * 300})
    fit = ls.Model(ls.Window(SQUARE, (0, 4)), response=ls.Response("v", "poisson")).fit(table)
    grid = pd.DataFrame({"x": [0.5, 1.0, 1.5], "y": 1.0, "bank": ["west", "west", "east"]})
    index = fit.index(grid, by="bank", time=[1, 2, 3])["mean"]
    assert index.unstack("bank").to_numpy() == pytest.approx(np.tile([7, 14], (3, 1)), rel=0.01)


def test_a_window_that_ends_on_a_sunday_holds_its_last_week_whole():
    model = ls.Model(ls.Window(None, ("2023-01-02", "2023-01-15")), counts=ls.Counts(time="7D"))
    fit = model.fit({"t": ["2023-01-02", "2023-01-09"], "count": [7000, 7000]}, "eb")
    assert np.exp(fit.summary().loc["Intercept", "mean"]) == pytest.approx(1000, rel=1e-3)
