"""Catalogues as archives serve them."""

import bz2
import datetime
import io
import json
import os
import subprocess
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde import galaxy
from lgcp_spde.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::lgcp_spde.DataWarning")
DAY = 18_700  # 14 March 2021
NOON = DAY + 0.5


def read(folder, content, name="events.txt", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ls.read_events(folder / name, **options)


def times(**columns):
    options = columns.pop("options", {})
    return ls.read_events(pd.DataFrame({"x": 1.0, "y": 2.0} | columns), **options)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_every_reference_case_is_right(data, monkeypatch):
    for module in ("astropy", "pyogrio"):
        pytest.importorskip(module)
    monkeypatch.chdir(data / "catalogues")
    cases = json.loads((data / "catalogues" / "expected.json").read_text())
    for name, case in cases.items():
        call = case["call"]
        if "blank_place" in name:  # refused without the option, as another test shows
            call = call.replace(")", ", drop_missing=True)")
        found = eval(call, {"ls": ls, "galaxy": galaxy})
        if isinstance(found, ls.Mesh):
            assert (len(found.triangles), found.area) == (case["triangles"], case["area"])
            found = pd.DataFrame(found.nodes, columns=["x", "y"])
        assert len(found) == case["rows"], name
        first = found[list(case["first"])].iloc[0].to_dict()
        assert first == pytest.approx(case["first"], abs=1e-8), name


GBIF = "id\tdecimalLatitude\tdecimalLongitude\teventDate\tlocality\n"
GBIF += '1\t35\t-117\t2021-03-14T12:00\t"a\n'
GBIF += '2\t36\t-118\t2021-03-15T12:00\t6"\n'
ALIGNED = """#Table J/A+A/1/2
------- -------- ---------------- ----
        Lon      Time             Lat
Name    (deg)                     (deg)
------- -------- ---------------- ----
A b     -117.000 2021-03-14 12:00   35
        -118.000 2021-03-15 12:00   36
------- -------- ---------------- ----
"""
CSEP = "-117,35,2.5,2021-03-14T12:00:00.000000,5,0,a\n-118,36,3,2021-03-15T12:00:00.000000,5,0,b\n"
SCEDC = "<PRE>\n#YYY/MM/DD HH:mm:SS.ss LAT LON\n2021/03/14 12:00:00.00 35 -117\n"
SCEDC += "2021/03/15 12:00:00.00 36 -118\n\n# Number of events: 2\n</PRE>\n"
MILLISECONDS = [int(8.64e7 * NOON), int(8.64e7 * (NOON + 1))]


@pytest.mark.parametrize(
    "content",
    [
        zipped({"0012345.csv": GBIF}),
        zipped({"occurrence.txt": GBIF, "verbatim.txt": "", "meta.xml": "", "dataset/a.xml": ""}),
        zipped({"a/b.csv": GBIF, "README.txt": "", "__MACOSX/a/._b.csv": ""}),
        bz2.compress(GBIF.encode()),
        ALIGNED,
        CSEP,
        "lon,lat,M,time_string,depth,catalog_id,event_id\n" + CSEP,
        json.dumps(
            {"catalog": [["a", t, 35 + k, -117 - k, 5, 2] for k, t in enumerate(MILLISECONDS)]}
        ),
        json.dumps(
            [
                {"lat": f"{35 + k}", "lon": f"{-117 - k}", "date": f"2021-03-1{4 + k}T12:00"}
                for k in (0, 1)
            ]
        ),
        SCEDC,
        "WKT,date\nPOINT (-117 35),2021-03-14 12:00\nPOINT (-118 36),2021-03-15 12:00\n",
        'g;date\n"SRID=4326;POINT(-117 35)";2021-03-14 12:00\n'
        '"SRID=4326;POINT(-118 36)";2021-03-15 12:00',
        'Location,Date\n"(35.0, -117.0)",2021-03-14 12:00\n"(36.0, -118.0)",2021-03-15 12:00\n',
        "yr mo dy time lat lon\n2021 3 14 12:00 35 -117\n2021 Mar 15 12:00 36 -118\n",
        "year,doy,hour,lat,lon\n2021,73,12,35,-117\n2021,74,12,36,-118\n",
        "Date Time Lat Lon\n" + "-" * 30 + "\n2021/03/14 12:00 35 -117\n2021/03/15 12:00 36 -118",
        "date,hour,lat,lon\n2021-03-14,12,35,-117\n2021-03-15,12,36,-118\n",
        "acq_date,acq_time,lat,lon\n2021-03-14,1200,35,-117\n2021-03-15,1200,36,-118\n",
        "date,time,lat,lon\n20210314,120000,35,-117\n20210315,120000,36,-118\n",
    ],
    ids=range(19),
)
def test_layouts_read_alike(tmp_path, content):
    events = read(tmp_path, content)
    exact = [[-117, 35, NOON], [-118, 36, NOON + 1]]
    np.testing.assert_allclose(events[["longitude", "latitude", "t"]], exact, rtol=1e-12)


def test_columns_are_chosen_by_number(tmp_path):
    events = read(
        tmp_path, "# made today\n7 2021 3 14 1.5 2.5\n8 2021 3 15 3 4\n", x=5, y="6", t=[2, 3, 4]
    )
    assert events[[*"xyt", "col1"]].to_numpy().tolist() == [[1.5, 2.5, DAY, 7], [3, 4, DAY + 1, 8]]
    assert read(tmp_path, "a,b\n1,2\n", x=2, y=1)[["x", "y"]].iloc[0].tolist() == [2, 1]


def test_quakeml_takes_the_preferred_origin_and_leaves_out_what_was_withdrawn(tmp_path):
    def origin(name, latitude):
        values = {"time": "2021-03-14T12:00:00Z", "latitude": latitude, "longitude": 10}
        parts = "".join(f"<{k}><value>{v}</value></{k}>" for k, v in values.items())
        return f'<origin publicID="{name}">{parts}</origin>'

    good = f"<preferredOriginID>b</preferredOriginID>{origin('a', 1)}{origin('b', 2)}"
    text = f"<quakeml><event>{good}</event><event><type>not existing</type></event></quakeml>"
    events = read(tmp_path, f'<?xml version="1.0" encoding="UTF-16"?>{text}'.encode("utf-16"))
    assert events[["latitude", "t"]].to_numpy().tolist() == [[2, NOON]]
    assert events.attrs["read"]["left_out"] == {"that were withdrawn": [2]}


@pytest.mark.parametrize(
    ("cell", "days"),
    [
        ("2021-03", (-13, 18)),
        ("Mar 2021", (-13, 18)),
        ("2021", (-72, 293)),
        ("2021-03-14/2021-03-16", (0, 3)),
        ("2021-03-14/16", (0, 3)),
        ("2021-03-14T06:00/18:00", (0.25, 0.75)),
        ("2021-03/2021-04", (-13, 48)),
        ("14/03/2021 to 15/03/2021", (0, 2)),
    ],
)
def test_spans_become_intervals(cell, days):
    events = times(date=[cell, "2021-03-14 12:00", "2021-03-15"])
    assert (events[["t_low", "t_high"]] - DAY).to_numpy().tolist() == [[*days], [0.5, 0.5], [1, 2]]
    assert (events["t"] == (events["t_low"] + events["t_high"]) / 2).all()


def test_missing_parts_and_clocks_widen_the_time():
    events = times(year=2021, month=[3, 3, None], day=[14, 0, None])
    assert (events[["t_low", "t_high"]] - DAY).to_numpy().tolist() == [
        [0, 1],
        [-13, 18],
        [-72, 293],
    ]
    events = times(date="2021-03-14", time=["12:00", ""])
    assert (events[["t_low", "t_high"]] - DAY).to_numpy().tolist() == [[0.5, 0.5], [0, 1]]


@pytest.mark.parametrize("name", ["response_time", "sunrise", "closing_time", "Time Reported"])
def test_a_clock_that_is_not_the_events_is_named_and_not_used(name):
    columns = {"date": "2021-03-14", name: ["06:00", "12:00"]}
    with pytest.warns(ls.DataWarning, match=f"{name}.*clock="):
        assert times(**columns)["t"].tolist() == [DAY, DAY]
    assert times(**columns, options={"clock": name})["t"].tolist() == [DAY + 0.25, NOON]


def test_a_clock_obeys_its_zone_and_can_be_declined():
    columns = {"date": "2021-03-14", "Time (JST)": ["0900", "2100"]}
    assert times(**columns)["t"].tolist() == [DAY, NOON]
    assert times(**columns, options={"clock": False})["t"].tolist() == [DAY, DAY]
    with pytest.raises(ls.InputError, match="'25:00' has no such time"):
        times(date="2021-03-14", time=["25:00", "12:00"])


def test_a_count_is_a_date_only_by_the_option():
    with pytest.warns(ls.DataWarning, match="2021-03-14.*epoch='milliseconds'"):
        assert times(time=MILLISECONDS)["t"].tolist() == MILLISECONDS
    for epoch, count in ("milliseconds", MILLISECONDS[0]), ("excel", 44_269.5), ("mjd", 59_287.5):
        assert times(time=[count], options={"epoch": epoch})["t"].item() == pytest.approx(
            NOON, abs=1e-9
        )


def test_arrow_dates_and_points(tmp_path):
    pyarrow = pytest.importorskip("pyarrow")
    geopandas = pytest.importorskip("geopandas")
    day = pd.Series([datetime.date(2021, 3, 14)], dtype=pd.ArrowDtype(pyarrow.date32()))
    assert times(date=day)["t"].item() == DAY
    frame = geopandas.GeoDataFrame({"date": day}, geometry=[shapely.Point(-117, 35)], crs=4326)
    frame.to_parquet(tmp_path / "a.parquet", geometry_encoding="geoarrow")
    frame.to_feather(tmp_path / "a.feather")
    for source in (*tmp_path.iterdir(), frame.to_arrow(geometry_encoding="geoarrow")):
        assert ls.read_events(source)[["longitude", "latitude", "t"]].iloc[0].tolist() == [
            -117,
            35,
            DAY,
        ]
    frame.assign(geometry=[shapely.box(0, 0, 2, 3)]).to_parquet(
        tmp_path / "w", geometry_encoding="geoarrow"
    )
    assert ls.read_window(tmp_path / "w", crs="plane").area == 6


def test_r_tables_patterns_and_boundaries(tmp_path, data):
    script = """data(chorley, package = "spatstat.data"); saveRDS(chorley, "a.rds")
    d <- data.frame(x = c(1L, NA), y = 2, date = as.Date("2021-03-14"), kind = factor("a"))
    save(d, file = "b.rda", compress = "xz")"""
    try:
        subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("No R with spatstat.data")
    assert ls.read_events(tmp_path / "a.rds")["marks"].value_counts().tolist() == [978, 58]
    assert ls.read_window(tmp_path / "a.rds").area == pytest.approx(315.155, abs=1e-3)
    events = ls.read_events(tmp_path / "b.rda", drop_missing=True)
    assert events[[*"xyt", "kind"]].to_numpy().tolist() == [[1, 2, DAY, "a"]]
    survey = data / "gorillas" / "gorillas_sf.rda"
    window = ls.read_window(survey)
    nests = ls.read_events(survey, sheet="nests")
    assert window.area == pytest.approx(19.87, abs=0.01) and len(nests) == 647
    assert window.contains(nests["x"].to_numpy(), nests["y"].to_numpy()).all()


STRAYS = "id,lon,lat,date\n" + "".join(f"{k},10.{k},50.{k},2021-03-1{k}\n" for k in range(1, 5))
STRAYS += "5,0,0,2021-03-15\n6,,,2021-03-15\n7,-999,-999,2021-03-15\n8,10.2,50.2,\n"
STRAYS += "9,10.2,50.2,1900-01-01\n#10,1,1,2021-03-15\nTotal,,,\n"


def test_every_row_that_is_left_out_is_accounted_for(tmp_path, capsys):
    with pytest.raises(ls.InputError, match=r"line\(s\) 7.*drop_missing=True"):
        read(tmp_path, STRAYS)
    account = read(tmp_path, STRAYS, drop_missing=True).attrs["read"]
    assert sorted(account["left_out"].values()) == [[6, 8], [7], [9], [10], [11], [12]]
    assert account["columns"] == {"longitude": ["lon"], "latitude": ["lat"], "t": ["date"]}
    assert account["span"]["latitude"] == [50.1, 50.4] and account["rows"] == 4
    flags = ["--drop-missing", "--no-field", "--no-history", "--no-report"]
    with warnings.catch_warnings():
        (tmp_path / "events.txt").write_text(STRAYS + "11,10.4,50.1,2021-03-12\n")
        assert main(["fit", str(tmp_path / "events.txt"), "--out", str(tmp_path), *flags]) == 0
    assert "t is from date: 18697 to 18700 days since 1970" in capsys.readouterr().out
    saved = json.loads((tmp_path / "run.json").read_text())["read"]
    assert saved["left_out"] == account["left_out"]


def test_rows_that_only_resemble_strays_are_kept(tmp_path):
    assert len(read(tmp_path, "x,y\n0,0\n1,2\n2,1\n3,3\n6,6.5\n")) == 5
    assert len(read(tmp_path, "x,y,cover\n1,2,total\n2,1,partial\n3,3,total\n")) == 3
    assert len(read(tmp_path, "x,y,cover\n1,2,none\n2,1,partial\n5,5,total\n")) == 3
    assert len(read(tmp_path, "x,y,site\n1,2,a\n2,1,b\n1.5,1.5,Mean\n3,3,Total\n")) == 2
    assert len(read(tmp_path, "x,y\n10,20\n11,21\n12,22\n33,63\n")) == 3


def test_tables_that_are_joined_keep_their_unit_of_time():
    tables = [
        times(date=[day], options={"time_unit": "hours"}) for day in ("2021-03-14", "2021-03-15")
    ]
    assert pd.concat(tables).attrs["time_unit"] == "hours"


BOMB = '<!DOCTYPE q [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><quakeml>&b;</quakeml>'


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (BOMB, "XML entity"),
        (BOMB.replace("quakeml", "VOTABLE"), "XML entity"),
        (zipped({"[Content_Types].xml": BOMB}), "XML entity"),
        (zipped({f"{k}.csv": "" for k in range(10_001)}), "10,001 members"),
        (zipped({"a.csv": "x,y\n1,2", "b.csv": "x,y\n1,2"}), "a.csv, b.csv.*sheet="),
        (zipped({"content.xml": ""}), "OpenDocument"),
        ("<kml></kml>", "KML.*ogr2ogr"),
        ("<!DOCTYPE html><html></html>", "web page"),
        ('{"type": "Topology"}', "TopoJSON"),
        ('{"data": 1}', "JSON, with data"),
        (b"\x89HDF\r\n", "NetCDF"),
        (b"<stata_dta>", "read_stata"),
        ('x,y,a\n1,2,"open\n3,4,b\n5,6,shut"\n', "swallow"),
        ("1,2\n3,4\n", "by number"),
        (",".join(["a" * 300] * 300) + "\n" + "1," * 300, "no column that looks like x"),
        ("x,y,year,month,day\n1,2,21,3,14\n", "four digits"),
        ("x,y,year,month,day\n1,2,2021,2,30\n", "a day of that date"),
        ("x,y,date\n1,2,2021-03-16/2021-03-14\n", "runs forwards"),
    ],
    ids=range(18),
)
def test_what_cannot_be_read_is_named_within_a_screen(tmp_path, content, words):
    with pytest.raises(ls.InputError, match=words) as caught:
        read(tmp_path, content)
    said = str(caught.value).replace(str(tmp_path), "")
    assert len(said) < 1000 and "truncated" not in said and "damaged" not in said


def test_a_zip_member_that_claims_too_much_is_refused_unread(tmp_path):
    content = bytearray(zipped({"a.csv": "x,y\n1,2\n"}))
    entry = content.index(b"PK\1\2")
    content[entry + 24 : entry + 28] = (10**9).to_bytes(4, "little")
    with pytest.raises(ls.InputError, match="unpacks to 1,000,000,000 bytes"):
        read(tmp_path, bytes(content))
