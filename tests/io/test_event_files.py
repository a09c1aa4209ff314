"""Event tables as users have them."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls

CLEAN = "x,y,t,name\n0.1,2,3.5,007\n-1e-3,4,0.30000000000000004,é\n"
COMMAS = CLEAN.replace(",", ";").replace(".", ",")


def write(folder, content, name="events.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        gzip.compress(CLEAN.encode(), mtime=0),
        COMMAS,
        COMMAS.replace(";", "\t"),
        COMMAS.replace(";", " "),
        "\n".join(",".join(f'"{c}"' for c in line.split(";")) for line in COMMAS.split()),
        "sep=;\nSurvey 2020;;;\n;;;\n" + COMMAS,
        "Survey of 2020, by night\n\n" + CLEAN,
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("-1e", "\N{MINUS SIGN}1e"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n\n"),
        CLEAN.replace("x,y,t", "X,Y,Time").replace("Time", "T"),
        "# a comment, with commas\n" + CLEAN,
    ],
)
def test_ordinary_spellings_read_alike(tmp_path, content):
    assert ls.read_events(write(tmp_path, content)).to_dict("list") == {
        "x": [0.1, -0.001],
        "y": [2, 4],
        "t": [3.5, 0.30000000000000004],
        "name": ["007", "é"],
    }


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", "."), (" ", ".")]),
)
def test_numbers_survive_exactly(tmp_path_factory, rows, marks):
    table, path = pd.DataFrame(rows, columns=[*"xyt"]), tmp_path_factory.mktemp("t") / "a.csv"
    table.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    pd.testing.assert_frame_equal(ls.read_events(path), table, check_exact=True)


def days(*texts, **options):
    table = pd.DataFrame({"x": 0, "y": 0, "time": texts})
    return ls.read_events(table, **options)["t"].tolist()


@pytest.mark.parametrize(
    "text",
    [
        *("2009-01-14", "2009/1/14", "14.01.2009", "14/01/2009 00:00", "1/14/2009 12:00:00 AM"),
        *(
            "2009-01-13 24:00:00",
            "2009-01-13T23:59:60Z",
            "2009-01-14T02:30+02:30",
            "20090114T000000Z",
        ),
        *("Tue, 13 Jan 2009 16:00:00 PST", "January 14th, 2009", "14-Jan-2009 01:00 GMT+1"),
        *("2009-01-13 7:00 p.m. -0500", "2009-01-14 00:00:00,000 UTC", "2009.01.14"),
    ],
)
def test_every_spelling_gives_the_same_instant(text):
    assert days(text) == [(datetime.date(2009, 1, 14) - datetime.date(1970, 1, 1)).days]


@given(
    st.datetimes(datetime.datetime(1000, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%d.%m.%Y"]),
)
def test_dates_agree_with_the_standard_library(instant, form):
    exact = (instant - datetime.datetime(1970, 1, 1)) / datetime.timedelta(hours=1)
    text = instant.strftime(f"{form} %H:%M:%S.%f")
    assert days(text, time_unit="hours") == pytest.approx([exact], abs=1e-7)


def test_doubtful_dates_are_asked_about():
    with pytest.raises(ls.InputError, match="day_first"):
        days("01/02/1970", "03/04/1970")
    assert days("01/02/1970", day_first=True) == [31] and days("01/02/1970", day_first=False) == [1]
    assert days("01/02/1970", "13/01/1970") == [31, 12]
    assert days("1970-01-02 09:00", time_zone="Asia/Tokyo") == [1]
    with pytest.raises(ls.InputError, match="repeats that time"):
        days("2020-10-25 02:30", time_zone="Europe/Rome")


def test_a_date_and_a_time_of_day_are_joined(tmp_path):
    path = write(
        tmp_path, "Easting,Northing,Date,Time\n1,2,1970-01-02,06:00\n3,4,1970-01-03,24:00:00"
    )
    events = ls.read_events(path)
    assert events[[*"xyt"]].to_numpy().tolist() == [[1, 2, 1.25], [3, 4, 3]]
    assert events.attrs["time_unit"] == "days" and events.attrs["time_origin"].startswith(
        "1970-01-01"
    )


@pytest.mark.parametrize(
    "form", ["xlsx", "parquet", "gpkg", "shp", "geojson", "geoparquet", "frame"]
)
def test_binary_and_gis_tables_match_the_text(tmp_path, form):
    geopandas = pytest.importorskip("geopandas")
    text = "lon,lat,time,size\n179.9,10,2020-01-01 06:00:00,1\n-179.8,10.1,2020-02-01 00:00:00,2"
    clean, source = ls.read_events(write(tmp_path, text)), tmp_path / f"a.{form}"
    table = pd.read_csv(tmp_path / "events.csv", parse_dates=["time"] * (form != "shp"))
    points = geopandas.points_from_xy(table["lon"], table["lat"], crs=4326)
    frame = geopandas.GeoDataFrame(table[["time", "size"]], geometry=points)
    if form == "xlsx":
        with pd.ExcelWriter(source) as book:
            pd.DataFrame({"Read me": ["words"]}).to_excel(book, sheet_name="Notes")
            table.to_excel(book, sheet_name="Events", startrow=2, index=False)
    elif "parquet" in form:
        (table if form == "parquet" else frame).to_parquet(source)
    elif form != "frame":
        frame.to_file(source)
    events, names = (
        ls.read_events(frame if form == "frame" else source),
        [*"xyt", "longitude", "size"],
    )
    np.testing.assert_allclose(events[names], clean[names])
    assert np.hypot(*clean[["x", "y"]].diff().iloc[1]) == pytest.approx(34.7, abs=0.1)


def test_a_row_that_is_commented_out_is_told(tmp_path):
    with pytest.warns(ls.DataWarning, match=r"1 line.*\(3\)"):
        assert len(ls.read_events(write(tmp_path, "id,x,y\na,1,2\n#b,3,4"))) == 1
    assert len(ls.read_events(write(tmp_path, "id,x,y\n#1,1,2\n#2,3,4"))) == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n1,2\n", "no column that looks like x.*--x"),
        ("x,X,y\n1,2,3\n", "2 columns"),
        ("x,y,date,timestamp\n1,2,3,4\n", "date, timestamp.*--t"),
        ("x,y\n1,2\n\n3,NA\n", r"'y'.*line\(s\) 4"),
        ("x,y\n1,2\n1,2,3\n", "Line 3 .* 3 values"),
        ("x,y,t\n1,2\n", "Line 2 .* 2 values"),
        ('x,y,z\n1,2,"open\n3,4,5\n', "quotes"),
        ("x\ty\n1,234\t5\n", "--decimal"),
        ("x,y,t\n1,2,2020-01-01\n1,2,2020-02-30\n", "no such day"),
        ("x,y,t\n1,2,2020-01-01 10:00 CST\n", "unclear zone"),
        ("x,y,t\n1,2,01/13/20\n", "four digits"),
        ("x,y\n1,2\n#DIV/0!,3\n", "#DIV/0!.* is not a finite number"),
        ("lon,lat\n33,-116\n", "swapped"),
        (b"PK\3\4\0\0", "Excel"),
    ],
)
def test_bad_tables_are_explained(tmp_path, content, words):
    with pytest.raises(ls.InputError, match=words):
        ls.read_events(write(tmp_path, content))
