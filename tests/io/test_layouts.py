"""One catalogue in random layouts reads back the same, or is refused. None is misread."""

import csv
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.io.tabular.text import large

FORMS = ["%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S"]
FORMS += ["%d/%m/%Y %H:%M:%S", "%d %b %Y %H:%M:%S", "%Y%m%dT%H%M%S"]
WORDS = ["plain", "a, b", '6" deep', '"open', "", "NA", "007", "é;|", " padded "]


def time_columns(stamps, kind, form):
    clock = stamps.strftime("%H:%M:%S")
    parts = ("year", "month", "day", "hour", "minute", "second")
    return {
        "one": {"time": stamps.strftime(form)},
        "two": {"date": stamps.strftime("%Y-%m-%d"), "time": clock},
        "hhmm": {"acq_date": stamps.strftime("%Y-%m-%d"), "acq_time": stamps.strftime("%H%M")},
        "midnight": {"DATE OCC": stamps.strftime("%Y/%m/%d 12:00:00 AM"), "TIME OCC": clock},
        "parts": {part: getattr(stamps, part) for part in parts},
        "beside": {"datetime": stamps.strftime(form), "Incident Time": clock},
    }[kind]


@st.composite
def catalogues(draw):
    """The truth, the file's bytes, and whether its layout leaves nothing to doubt."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    count = draw(st.integers(1, 12))
    minutes = np.sort(rng.integers(26_000_000, 27_000_000, count))
    east, north = rng.uniform([-118, 33], [-116, 35], (count, 2)).round(4).T
    truth = np.column_stack([east, north, minutes / 1440])
    kind = draw(st.sampled_from(["one", "two", "hhmm", "midnight", "parts", "beside"]))
    form = draw(st.sampled_from(FORMS))
    columns = time_columns(pd.to_datetime(minutes, unit="m"), kind, form)
    names = draw(st.sampled_from([("lon", "lat"), ("decimalLongitude", "decimalLatitude"), None]))
    points = {"WKT": [f"POINT ({x} {y})" for x, y in truth[:, :2]]}
    columns |= dict(zip(names, (east, north), strict=True)) if names else points
    words = draw(st.lists(st.sampled_from(WORDS), min_size=count, max_size=count))
    columns |= {"place": words, "response_time": "00:07:30", "depth": rng.random(count)}
    table = pd.DataFrame(columns)[draw(st.permutations(list(columns)))]
    separator = draw(st.sampled_from(",;\t| "))
    decimal = draw(st.sampled_from(".,")) if separator == ";" else "."
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, None]))
    if quoting is None:
        rows = [list(table), *table.astype(str).to_numpy().tolist()]
        text = "".join(separator.join(row) + "\n" for row in rows)
    else:
        text = table.to_csv(sep=separator, decimal=decimal, quoting=quoting, index=False)
    text = draw(st.sampled_from(["", "Survey of 2020\n\n", "# exported, today\n"])) + text
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n"])))
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    plain = quoting is not None or separator == "\t"
    plain = plain and not (separator == " " and "" in words)
    plain = plain and not (kind in ("one", "beside") and form[:5] in ("%m/%d", "%d/%m"))
    return truth, gzip.compress(content) if draw(st.booleans()) else content, plain


def outcome(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.DataWarning)
        try:
            return ls.read_events(path)
        except ls.InputError as error:
            return error


@settings(max_examples=100)
@given(catalogues())
def test_no_layout_is_misread(tmp_path_factory, catalogue):
    truth, content, plain = catalogue
    (path := tmp_path_factory.getbasetemp() / "layout.txt").write_bytes(content)
    events = outcome(path)
    if isinstance(events, ls.InputError):
        assert not plain, events
    else:
        np.testing.assert_allclose(events[["longitude", "latitude", "t"]], truth, rtol=0, atol=1e-8)


@settings(max_examples=50)
@given(catalogues())
def test_the_way_for_large_files_agrees_with_the_careful_one(tmp_path_factory, catalogue):
    (path := tmp_path_factory.getbasetemp() / "large.txt").write_bytes(catalogue[1])
    careful = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large, "LARGE", 0)
        patch.setattr(large, "_HEAD", 6)
        quick = outcome(path)
    if isinstance(careful, ls.InputError):
        assert str(quick) == str(careful)
    else:
        pd.testing.assert_frame_equal(quick, careful, check_exact=True)


def test_a_large_file_keeps_every_digit(tmp_path):
    values = np.random.default_rng(0).uniform(0, 0.1, (40_000, 3))
    path = tmp_path / "events.csv"
    pd.DataFrame(values, columns=["x", "y", "t"]).to_csv(path, index=False)
    assert path.stat().st_size > large.LARGE
    np.testing.assert_array_equal(ls.read_events(path)[["x", "y", "t"]], values)


@pytest.mark.parametrize(
    ("last", "regular"),
    [(last, True) for last in ("1,2,3", "1,2,007", '1,2,"a,b"')]
    + [(last, False) for last in ("1,2", "1,2,3,4", "#1,2,3", ",,", '1,"2,3"', '1,2,"3"4')]
    + [(last, False) for last in ("1,2\n1,2,3,4", '1,2,"a\n1,2,b"', "\n1,2,3")],
)
def test_a_large_file_is_taken_quickly_only_if_every_line_is_a_row(last, regular):
    content = "x,y,id\n" + "1.5,2,3\n" * 500 + f"{last}\n"
    table = large.from_large(content, "a.csv", lambda names: "x" in names, None)
    assert (table is not None) == regular
    if table:
        assert str(table.typed()["id"].iloc[-1]) == last[4:].strip('"')
