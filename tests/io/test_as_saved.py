"""Tables as people and services save them give what the clean table does."""

import json
import struct
import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.io.named import respelled
from lgcp_spde.io.tabular.text import large

NEW_YEAR = 18_262  # 2020-01-01


@pytest.fixture
def read(tmp_path):
    """Gives the events of a file with that content. Their account has all that was said."""

    def read(content, name="a.csv", **options):
        content = json.dumps(content) if isinstance(content, dict | list) else content
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ls.DataWarning)
            return ls.read_events(tmp_path / name, **options)

    return read


def notes(events):
    return " ".join(events.attrs["read"]["notes"])


def with_column(name, cells, separator=",", x="{}.5"):
    rows = [(x.format(k), x.format(k * k % 7), cell) for k, cell in enumerate(cells, 1)]
    return "\n".join(map(separator.join, [("x", "y", name), *rows]))


SPELLINGS = [
    "sand bank",
    "sand\xa0bank",
    "sand\u202fbank\u200b",
    "\xa0sand bank ",
    "caf\xe9",
    "cafe\u0301",
]


@pytest.mark.parametrize("dtype", [object, "string", "category", "arrow", "file"])
def test_labels_that_look_the_same_are_one(read, dtype):
    if dtype == "file":
        events = read(with_column("sea\xa0bed", SPELLINGS))
    else:
        dtype = (
            pd.ArrowDtype(pytest.importorskip("pyarrow").string()) if dtype == "arrow" else dtype
        )
        frame = pd.DataFrame(
            {"x": range(6), "y": 1, "sea\xa0bed": pd.Series(SPELLINGS, dtype=dtype)}
        )
        events = ls.read_events(frame)
        assert frame["sea\xa0bed"].tolist() == SPELLINGS
    assert events["sea bed"].tolist() == 4 * ["sand bank"] + 2 * ["caf\xe9"]


@pytest.mark.parametrize("text", ["x\xa0y\n1\xa02\n3\xa04", "x y\n1\xa02\n3 4"])
def test_a_no_break_space_may_separate_columns(read, text):
    assert read(text).to_numpy().tolist() == [[1, 2], [3, 4]]


def test_a_maps_labels_that_look_the_same_are_one():
    boxes = [shapely.box(k, 0, k + 1, 1) for k in range(6)]
    assert ls.Regions(boxes, SPELLINGS).levels == ["caf\xe9", "sand bank"]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("where", ["1.9", "1.10", "1.1", "2.1"]),
        ("where", ["1.1", "1.10"] * 3),
        ("Plot No", ["3.2", "3.20", "7"]),
        ("well_id", ["1E2", "100", "5"]),
        ("where", ["007", "7", "70"]),
        ("where", ["9007199254740993", "9007199254740992", "1"]),
    ],
)
def test_labels_that_look_like_numbers_stay_apart(read, name, cells):
    assert read(with_column(name, cells))[name].tolist() == cells


@pytest.mark.parametrize(
    "cells", [["3.1", "3.10", "3.05"] * 3, ["7.5", "7.50", "6.8"] * 3, ["2", "2.0", "2.5"]]
)
def test_measurements_in_two_formats_stay_numbers(read, cells):
    assert read(with_column("size", cells))["size"].tolist() == list(map(float, cells))


def test_a_large_file_keeps_labels_that_clash_only_late(read, monkeypatch):
    monkeypatch.setattr(large, "LARGE", 0)
    cells = [f"{line}.{stop}" for stop in range(1, 12) for line in range(1, 30)]
    assert read(with_column("where", cells))["where"].tolist() == cells


def test_long_ids_beside_a_gap_keep_their_digits(read):
    rows = [{"x": k, "y": 1, "key": key} for k, key in enumerate([2**53 + 1, None, 2**53])]
    assert read(rows)["key"].dropna().tolist() == [2**53 + 1, 2**53]
    table = pytest.importorskip("pyarrow").Table.from_pylist(rows)
    assert ls.read_events(table)["key"].dropna().tolist() == [2**53 + 1, 2**53]


@pytest.mark.parametrize(
    ("separator", "x", "first"), [("\t", "{}.5", 1234), (";", "{}.5", 1234), (";", "{},5", 1.234)]
)
def test_the_other_columns_settle_a_lone_comma(read, separator, x, first):
    events = read(with_column("people", ["1,234", "987", "12"], separator, x))
    assert events["people"].tolist() == [first, 987, 12]


@pytest.mark.parametrize("size", [0, large.LARGE])
def test_a_point_marks_thousands_beside_decimal_commas(read, monkeypatch, size):
    monkeypatch.setattr(large, "LARGE", size)
    assert read("x;y;people;share\n" + 150 * "1;2;1.234;0,5\n")["people"][149] == 1234


def test_a_comma_that_nothing_settles_is_named(read):
    events = read(with_column("people", ["1,234", "987", "12"], "\t", "{}"))
    assert "'1,234' could mark decimals or thousands" in notes(events)
    assert "read as a decimal mark" in notes(read(with_column("people", ["1,234", "9"], ";", "{}")))


def test_capitals_change_nothing(read):
    clean = read("x,y,t,date\n1,2,3,2020-01-01\n2,1,4,2020-01-05")
    capitals = read("X,Y,T,DATE\n1,2,3,2020-01-01\n2,1,4,2020-01-05")
    pd.testing.assert_frame_equal(respelled(capitals, ["1 + C(date)"]), clean)


def test_a_temperature_is_not_the_time(read, tmp_path):
    assert read("x,y,date,T\n1,2,2020-01-01,15\n2,1,2020-01-02,9")["t"][0] == NEW_YEAR
    (tmp_path / "map.csv").write_text("X,Y,T\n0,0,1\n0,1,2\n1,0,3\n1,1,4")
    assert ls.read_covariate(tmp_path / "map.csv", "t").values.tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("header", "ahead"),
    [
        ("Time (UTC+9)", 9),
        ("TIME [GMT-03:30]", -3.5),
        ('"Date Time, GMT-07:00"', -7),
        ("time_utc+0545", 5.75),
        ("time (+02)", 2),
        ("Time (Asia/Tokyo)", 9),
        ("datetime_jst", 9),
        ("time (s)", 0),
    ],
)
def test_a_zone_in_a_header_is_obeyed(read, header, ahead):
    events = read(f"x,y,{header}\n1,2,2020-01-01 12:00\n2,1,2020-01-02 12:00")
    assert events["t"][0] == pytest.approx(NEW_YEAR + (12 - ahead) / 24, abs=1e-9)


def test_the_zone_of_a_clock_or_an_hour_is_obeyed_and_an_unclear_one_named(read):
    for text in (
        "x,y,date,time (UTC+9)\n1,2,2020-01-01,09:00",
        "x,y,year,month,day,hour (UTC+9)\n1,2,2020,1,1,9",
    ):
        assert read(text)["t"][0] == NEW_YEAR
    assert "CST in" in notes(read("x,y,Time (CST)\n1,2,2020-01-01 09:00"))


def periods(days, as_text=True):
    ends = pd.DataFrame(days, columns=["t_low", "t_high"]) + NEW_YEAR
    ends = ends.apply(pd.to_datetime, unit="D")
    return (ends.astype(str) if as_text else ends).assign(x=range(len(days)), y=1)


@pytest.mark.parametrize("as_text", [True, False])
@pytest.mark.parametrize(
    ("days", "added"),
    [
        ([(0, 6), (7, 13)], 1),
        ([(3, 3), (3, 5)], 1),
        ([(0, 4), (4, 9), (1, 7), (2, 12)], 1),
        ([(0, 7), (7, 14), (0, 7), (28, 35)], 0),
        ([(0, 7), (7, 14), (0, 14), (14, 28)], 0),
    ],
)
def test_an_end_date_includes_its_day_unless_the_rows_abut(days, added, as_text):
    events = ls.read_events(periods(days, as_text))
    assert (events["t_high"] - NEW_YEAR).tolist() == [end + added for _, end in days]
    assert (events["t"] == (events["t_low"] + events["t_high"]) / 2).all()


def test_an_end_with_a_clock_is_an_instant_and_a_day_may_have_23_hours(read):
    text = "x,y,t_low,t_high\n1,2,2020-03-29,2020-03-29\n2,1,2020-01-01,2020-01-02 00:00"
    events = read(text, time_zone="Europe/Rome", time_unit="hours")
    assert (events["t_high"] - events["t_low"]).tolist() == [23, 24]


@given(st.lists(st.integers(0, 40), min_size=1, max_size=8))
def test_bins_survive_being_read_again(days):
    dates = pd.DataFrame({"x": 1.0, "y": 2.0, "t": pd.to_datetime(days, unit="D")})
    events = ls.read_events(ls.bin_times(dates, 1))
    assert (events["t_high"] - events["t_low"] == 1).all()


def test_absences_are_left_out_and_counted(read):
    text = "decimalLongitude,decimalLatitude,occurrenceStatus,individualCount\n"
    text += "10,50,present,2\n11,51,Absent,\n12,52,,0\n13,53,,\n14,54,PRESENT,0"
    events = read(text)
    assert events["longitude"].tolist() == [10, 13, 14]
    assert list(events.attrs["read"]["left_out"].values()) == [[3, 4]]
    assert len(read(text, keep_absences=True)) == 5
    assert len(read("x,y,individualCount\n1,2,0\n2,1,3")) == 2


ROWS = [{"x": k, "y": k * k} for k in (1, 2, 3)]
POINTS = [
    {"type": "Feature", "geometry": {"type": "Point", "coordinates": [k, k * k]}} for k in (1, 2, 3)
]


@pytest.mark.parametrize(
    ("answer", "short"),
    [
        ({"features": POINTS, "exceededTransferLimit": True}, True),
        ({"features": POINTS, "properties": {"exceededTransferLimit": True}}, True),
        ({"features": POINTS, "numberMatched": 10}, True),
        ({"features": POINTS, "metadata": {"limit": 3, "count": 3}}, True),
        ({"results": ROWS, "endOfRecords": True, "count": 303, "offset": 300}, True),
        ({"results": ROWS, "total_results": 9}, True),
        ({"results": ROWS, "endOfRecords": True, "count": 3, "limit": 3}, False),
        ({"features": POINTS, "numberMatched": 3, "totalFeatures": "unknown"}, False),
    ],
)
def test_one_page_of_an_answer_is_named(read, answer, short):
    assert ("short" in notes(read(answer))) == short


@pytest.mark.parametrize("crs", ["plane", "EPSG:32633"])
def test_a_crs_replaces_the_one_that_geojson_implies(read, crs):
    events = read({"features": POINTS}, crs=crs)
    assert events["y"].tolist() == [1, 4, 9] and events.attrs.get("crs", "plane") == crs


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", [0, -1])
def test_an_undefined_system_is_none(tmp_path, code):
    raw = pytest.importorskip("pyogrio.raw")
    shapes = {"Point": shapely.points([[1, 2], [7, 5]]), "Polygon": [shapely.box(0, 0, 8, 6)]}
    for kind, geometry in shapes.items():
        options = {"geometry_type": kind, "layer_options": {"SRID": code}}
        raw.write(tmp_path / f"{kind}.gpkg", shapely.to_wkb(geometry), [], [], **options)
    events = ls.read_events(tmp_path / "Point.gpkg")
    assert events["x"].tolist() == [1, 7] and "crs" not in events.attrs
    assert ls.read_events(tmp_path / "Point.gpkg", crs=32633).attrs["crs"] == "EPSG:32633"
    assert ls.read_window(tmp_path / "Polygon.gpkg").area == 48


def test_a_geometry_of_another_name_is_read():
    geopandas = pytest.importorskip("geopandas")
    columns = {"geometry": ["a", "b"], "site": shapely.points([[1, 2], [3, 4]])}
    frame = geopandas.GeoDataFrame(columns, geometry="site")
    assert ls.read_events(frame)["y"].tolist() == [2, 4]


def test_arrows_types_read_as_numpys_do():
    pytest.importorskip("pyarrow")
    columns = {"lon": ["1.5°W", "2°E"], "lat": [50, 51], "date": ["2020-01", "2020-02"]}
    frame = pd.DataFrame(columns)
    with pytest.warns(ls.DataWarning, match="known only"):
        plain, arrow = map(ls.read_events, (frame, frame.convert_dtypes(dtype_backend="pyarrow")))
    pd.testing.assert_frame_equal(plain[["x", "t_high"]], arrow[["x", "t_high"]])


def test_quakeml_gives_depths_in_km(data):
    path = data / "catalogues/quakeml.xml"
    metres = path.read_text().split("<depth>")[1].split("<value>")[1].split("<")[0]
    assert ls.read_events(path)["depth"][0] == float(metres) / 1000


def r_frame(column, **marks):
    """An .rds file of two events on 1 January, whose column `time` has these bytes as doubles."""

    def whole(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def word(text):
        return whole(9 | 64 << 12, len(text)) + text.encode()

    def attributes(marks):
        items = (
            whole(2 | 1 << 10, 1) + word(key) + whole(16, len(texts)) + b"".join(map(word, texts))
            for key, texts in marks.items()
        )
        return b"".join(items) + whole(254)

    def doubles(content, marks=None):
        return (
            whole(14 | (3 << 8 if marks else 0), 2)
            + content
            + (attributes(marks) if marks else b"")
        )

    places = doubles(struct.pack(">2d", 1, 2))
    days = doubles(struct.pack(">2d", NEW_YEAR, NEW_YEAR), {"class": ["Date"]})
    about = attributes({"names": ["x", "y", "date", "time"], "class": ["data.frame"]})
    head = b"X\n" + whole(2, 262_912, 131_840, 19 | 3 << 8, 4)
    return head + 2 * places + days + doubles(column, marks) + about


@pytest.mark.parametrize(
    ("values", "marks", "clock"),
    [
        ((600, 43_200), {"class": ["hms", "difftime"], "units": ["secs"]}, None),
        ((600, 43_200), {"class": ["ITime"]}, None),
        ((10, 720), {"class": ["difftime"], "units": ["mins"]}, "time"),
    ],
)
def test_rs_times_of_day(read, values, marks, clock):
    events = read(r_frame(struct.pack(">2d", *values), **marks), t="date", clock=clock)
    np.testing.assert_allclose((events["t"] - NEW_YEAR) * 1440, [10, 720])


@pytest.mark.parametrize("values", [(-5, 2**62 + 1), (0, -(2**63))])
def test_rs_long_integers(read, values):
    content = r_frame(struct.pack(">2q", *values), **{"class": ["integer64"]})
    column = read(content, t="date", clock=False)["time"]
    assert column.dropna().tolist() == [value for value in values if value != -(2**63)]
