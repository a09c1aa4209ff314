"""Cluster catalogues, footprints and maps, against astropy and the reference files."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import lgcp_spde as ls
from lgcp_spde import galaxy
from lgcp_spde.cli import main

pytest.importorskip("astropy")
from astropy import units as u  # noqa: E402
from astropy.coordinates import SkyCoord  # noqa: E402
from astropy.io import fits  # noqa: E402
from astropy.table import Table  # noqa: E402
from astropy.wcs import WCS  # noqa: E402

RA, DEC, AGES = [22.5, 22.625, 22.75], [-0.5, 0.25, -0.125], [10.0, 100.0, 1000.0]
DISC = galaxy.Disc(0.01, -30, "1 Mpc", 60, 30)
TEXTS = {
    "sexagesimal": "RA,Dec,Age (Myr)\n01:30:00,-00:30:00,10\n"
    "1h30m30s,0d15m,100\n01 31 00,-00 07 30,1e3",
    "comment header": "# clusters\n# ra dec logAge\n22.5 -0.5 7\n"
    "22.625 0.25 8\n#1 2 3\n22.75 -0.125 9",
    "years": "\ufeffRAJ2000;DEJ2000;age\r\n22.5;-0.5;1e7\r\n"
    "22.625;0.25;1e8\r\n\r\n22.75;-0.125;1e9\r\n",
    "vizier": "#RESOURCE=x\n\nRAJ2000\tDEJ2000\tAge\te_Age\n"
    '"h:m:s"\t"d:m:s"\tGyr\tGyr\n---\t---\t--\t--\n'
    "01 30 00\t-00 30 00\t0.01\t \n01 30 30\t+00 15 00\t0.1\t1\n01 31 00\t-00 07 30\t1\t1\n\n#END",
}


def assert_clusters(table):
    np.testing.assert_allclose(table[["ra", "dec", "age"]].T, [RA, DEC, AGES], rtol=1e-6)


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv", "ascii.mrt", "gzip"])
def test_every_table_format_gives_the_same_clusters(tmp_path, form):
    path, table = tmp_path / "table", Table({"RAdeg": RA * u.deg, "DEdeg": DEC * u.deg})
    table["Age"] = (AGES * u.Myr).to("Gyr")
    if form == "ascii.mrt":
        table = Table({"sky": SkyCoord(RA, DEC, unit="deg"), "Age": table["Age"]})
    table.write(path, format="fits" if form == "gzip" else form)
    if form == "ascii.mrt":  # astropy writes -00 with a plus sign
        path.write_text(path.read_text().replace("+00 30", "-00 30").replace("+00 07", "-00 07"))
    if form == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert_clusters(galaxy.read_clusters(path))
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ls.InputError):
        galaxy.read_clusters(path)


@pytest.mark.parametrize("name", TEXTS)
def test_every_spelling_gives_the_same_clusters(tmp_path, name):
    (tmp_path / "table").write_bytes(TEXTS[name].encode())
    assert_clusters(galaxy.read_clusters(tmp_path / "table"))


def test_a_cds_table_is_read_through_its_readme(tmp_path):
    rule, fields = "-" * 60, ["1- 2 I2 h RAh", "4- 5 I2 min RAm", "7- 8 I2 s RAs", "10 A1 --- DE-"]
    fields += [
        "11-12 I2 deg DEd",
        "14-15 I2 arcmin DEm",
        "17-18 I2 arcsec DEs",
        "20-22 F3.1 [yr] logt",
    ]
    head = [
        "Byte-by-byte Description of file: t.dat",
        rule,
        " Bytes Format Units Label Explanations",
    ]
    (tmp_path / "ReadMe").write_text(
        "\n".join([*head, rule, *(f" {f} Text" for f in fields), rule, ""])
    )
    rows = "01 30 00 -00 30 00 7.0\n01 30 30 +00 15 00 8.0\n01 31 00 -00 07 30 9.0\n"
    (tmp_path / "t.dat").write_text(rows)
    assert_clusters(galaxy.read_clusters(tmp_path / "t.dat"))


def test_gaps_are_told_and_errors_become_intervals(tmp_path):
    rows = "1,1,7,0.1,1\n1,1,8,0.2,1\n1,1,9,0.1,1\n1,1,-99,0,1\n"
    rows += "1,1,9.99,0,1\n1,1,,,1\n,,8,0,1\n1,1,8,0,4"
    (path := tmp_path / "table").write_text("ra,dec,logAge,e_logAge,kind\n" + rows)
    with pytest.warns(ls.DataWarning) as said:
        table = galaxy.read_clusters(path, age_error="e_logAge", missing=9.99, where="kind < 4")
    assert "3 row(s) with no age (5, 6, 7)" in str(said[0].message) and len(said) == 2
    assert np.log10(table["age_high"] / table["age_low"])[3] == pytest.approx(0.2 * np.sqrt(12))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("ra,dec,age\n1,1,7.5", {}, "--age-unit"),
        ("ra,dec,age_myr,logAge\n1,1,10,7", {}, "It has age_myr, logAge"),
        ("x,y,logAge\n1,1,7", {}, "--ra"),
        ("ra,dec,logAge\n1,1,7\n1,1,7\n1,1,99.9", {}, "--missing"),
        ("ra,dec,logAge\n1,1,old", {}, "'old'"),
        ("ra,dec,logAge\neast,1,7", {}, "not an angle"),
        ("ra,dec,logAge\n1,1,7", {"where": "mass > 1"}, "filter"),
        ("ra,dec,logAge,a,b\n1,1,7,8,6", {"age_low": "a", "age_high": "b"}, "swapped"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, options, words):
    (tmp_path / "table").write_text(text)
    with pytest.raises(ls.InputError, match=words):
        galaxy.read_clusters(tmp_path / "table", **options)


@given(st.floats(0, 360), st.floats(-89, 89), st.floats(0, 80), st.floats(0, 360))
def test_the_axes_lie_where_astropy_puts_them(ra, dec, inclination, angle):
    disc = galaxy.Disc(ra, dec, 2 * u.Mpc, inclination, angle)
    ends = SkyCoord(ra, dec, unit="deg").directional_offset_by(
        [angle, angle + 90] * u.deg, 1e-3 * u.rad
    )
    x, y = disc.to_plane(ends.ra.deg, ends.dec.deg)
    np.testing.assert_allclose([x, y], np.diag([2, 2 / np.cos(np.radians(inclination))]), atol=1e-4)
    assert SkyCoord(*disc.to_sky(x, y), unit="deg").separation(ends).max() < 1e-5 * u.arcsec


def test_every_footprint_format_gives_the_same_outline_across_ra_zero(tmp_path):
    square, hole = (np.transpose(DISC.to_sky([-k, k, k, -k], [-k, -k, k, k])) for k in (2, 1))
    numbers = ",".join(map(str, square.ravel()))
    sky = SkyCoord(hole, unit="deg").to_string("hmsdms", sep=":", precision=6)
    rings = [[*ring.tolist(), ring[0].tolist()] for ring in (square, hole)]
    feature = {
        "type": "Feature",
        "properties": {},
        "geometry": {"type": "Polygon", "coordinates": rings},
    }
    for text, area in (
        (
            f"# Region file format: DS9\nglobal color=red\nfk5\npolygon({numbers}) # text={{a}}\n"
            f"-polygon {' '.join(sky)}",
            12,
        ),
        (json.dumps({"type": "FeatureCollection", "features": [feature]}), 12),
        (pd.DataFrame(square, columns=["RA", "Dec"]).to_csv(index=False), 16),
    ):
        (tmp_path / "shape").write_text(text)
        assert DISC.outline(galaxy.read_footprint(tmp_path / "shape")).area == pytest.approx(area)
    for text, words in (
        (f"image;polygon({numbers})", "fk5 or icrs"),
        ("fk5;circle(1,1,1)", "polygon"),
    ):
        (tmp_path / "shape").write_text(text)
        with pytest.raises(ls.InputError, match=words):
            galaxy.read_footprint(tmp_path / "shape")


def write_map(path, function):
    """An image in galactic coordinates of a function of the disc's x and y."""
    wcs, centre = WCS(naxis=2), SkyCoord(DISC.ra, DISC.dec, unit="deg").galactic
    wcs.wcs.ctype, wcs.wcs.crval = ["GLON-TAN", "GLAT-TAN"], [centre.l.deg, centre.b.deg]
    wcs.wcs.crpix, wcs.wcs.cdelt = [50, 45], [-0.005, 0.005]
    sky = wcs.pixel_to_world(*np.meshgrid(np.arange(100), np.arange(90))).icrs
    fits.writeto(path, function(*DISC.to_plane(sky.ra.deg, sky.dec.deg)), wcs.to_header())
    return path


def test_maps_are_read_at_the_right_places(tmp_path):
    x, y = np.array([-1.5, 0.3, 2.0, 50]), np.array([1.0, -2.0, 0.5, 0])
    gas = DISC.covariate(write_map(tmp_path / "gas.fits", lambda x, y: x + 2 * y))
    np.testing.assert_allclose(gas(x, y), [0.5, -3.7, 3, np.nan], atol=1e-4)
    found = DISC.completeness(
        write_map(tmp_path / "c.fits", lambda x, y: np.where(x > 0, 0.5, np.nan))
    )
    np.testing.assert_allclose(np.exp(found(x, y)), [0, 0.5, 0.5, 0])
    with pytest.raises(ls.InputError, match="from 0 to 1"):
        DISC.completeness(tmp_path / "gas.fits")


def test_a_tracer_is_smoothed_to_a_beam_that_is_round_in_the_disc(tmp_path):
    """At 60°, a round beam is twice as long in y. A wave in x is damped by what x then lacks."""
    window = ls.Window([(-2, -2), (2, -2), (2, 2), (-2, 2)], (-200, -5))
    path = write_map(tmp_path / "gas.fits", lambda x, y: np.where(y < 1, np.cos(3 * x) + y, np.nan))
    with pytest.raises(ls.InputError, match="no beam"):
        DISC.tracer(path, window)
    fits.setval(path, "BMAJ", value=np.degrees(0.2 / 1000))
    table = DISC.tracer(path, window)
    assert table.attrs["beam"] == pytest.approx(0.4) and (table["t"] == -5).all()
    assert table.attrs["blank"] == pytest.approx(0.3, abs=0.06)
    damping = np.exp(-9 * (0.4**2 - 0.2**2) / (16 * np.log(2)))
    np.testing.assert_allclose(
        table["flux"], damping * np.cos(3 * table["x"]) + table["y"], atol=0.02
    )
    with pytest.raises(ls.InputError, match="needs 30"):
        DISC.tracer(path, window, beam=200)


@pytest.mark.reference
def test_the_command_fits_a_tracer_and_fading(tmp_path, capsys):
    def gas(x, y):
        return np.sin(2 * x) * np.cos(1.5 * y)

    window = ls.Window([(-2, -2), (2, -2), (2, 2), (-2, 2)], (-200, -5))
    events = ls.Model(window, offset=lambda x, y, t: gas(x, y) - t**2 / (2 * 80**2)).simulate(
        {"Intercept": -0.5}, 0
    )
    ra, dec = DISC.to_sky(events["x"], events["y"])
    pd.DataFrame({"ra": ra, "dec": dec, "age": -events["t"]}).to_csv(tmp_path / "clusters.csv")
    noise = np.random.default_rng(1).normal(0, 20, (90, 100))
    write_map(tmp_path / "gas.fits", lambda x, y: 100 * np.exp(0.5 * gas(x, y)) + noise)
    line = "galaxy {0}/clusters.csv --centre 00:00:02.4 -30:00:00 --distance 1Mpc --age-unit Myr "
    line += "--inclination 60 --position-angle 30 --tracer {0}/gas.fits --beam 30 --no-history "
    line += "--fading half_normal --max-edge 0.4 --knots 1 --method eb --out {0}"
    assert main(line.format(tmp_path).split()) == 0
    assert "one beam apart" in capsys.readouterr().out
    truth = {"gas.field.loading": 0.5, "clusters.detection.scale": 80}
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0).loc[list(truth)]
    assert ((summary["mean"] - pd.Series(truth)).abs() < 3 * summary["sd"]).all()
    assert (summary["sd"] < [0.08, 4]).all()
    assert "gas: maps" in (tmp_path / "report.html").read_text("utf-8")


def test_a_rotation_is_anticlockwise_from_north_to_east():
    curve = galaxy.Disc(10, 0, "1 Mpc").rotation([1], [100], "anticlockwise")
    north_after = galaxy.Disc(10, 0, "1 Mpc").to_sky(*curve.positions(2, 0, t=1)[0])
    assert np.radians(north_after[0] - 10) * 1000 == pytest.approx(0.10227, rel=1e-3)


@pytest.mark.reference
def test_the_command_recovers_a_map_and_a_fading_trend(tmp_path, capsys):
    window = ls.Window([(-2, -2), (2, -2), (2, 2), (-2, 2)], (-200, -5))
    nature = ls.Model(window, "1 + x", offset=lambda x, y, t: -np.log(-t) + np.log(0.6 + 0.1 * y))
    events = nature.simulate({"Intercept": 3.5, "x": 0.4}, 0)
    ra, dec = DISC.to_sky(events["x"], events["y"])
    table = pd.DataFrame({"ra": ra, "dec": dec, "logAge": (np.log10(-events["t"]) + 6).round(1)})
    table.to_csv(tmp_path / "clusters.csv")
    corners = np.transpose(DISC.to_sky(*window.outline.exterior.xy))
    pd.DataFrame(corners, columns=["ra", "dec"]).to_csv(tmp_path / "footprint.csv", index=False)
    (tmp_path / "curve.csv").write_text("radius,speed\n0,0\n1,20\n5,25\n")
    write_map(tmp_path / "gas.fits", lambda x, y: x)
    write_map(tmp_path / "found.fits", lambda x, y: np.clip(0.6 + 0.1 * y, 0, 1))
    line = "galaxy {0}/clusters.csv --footprint {0}/footprint.csv --centre 00:00:02.4 -30:00:00 "
    line += (
        "--distance 1 Mpc --inclination 60 --position-angle 30 --map gas={0}/gas.fits --no-field "
    )
    line += "--completeness {0}/found.fits --rotation {0}/curve.csv --sense clockwise --no-history "
    assert main((line + "--mean 1+gas+y+log_age --out {0}").format(tmp_path).split()) == 0
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)[1:]
    assert (np.abs(summary["mean"] - [0.4, 0, -np.log(10)]) < 3 * summary["sd"]).all()
    assert (summary["sd"] < [0.1, 0.1, 0.3]).all()
    assert "0.1 dex apart" in (tmp_path / "report.html").read_text("utf-8")


def test_m33_is_deprojected_as_published(data):
    disc = galaxy.Disc(23.4607, 30.6583, "840 kpc", 55.08, 201.12)
    with pytest.warns(ls.DataWarning, match="93 row"):
        clusters = galaxy.read_clusters(next(data.glob("galaxies/M33*.fits")), max_age=300)
    events, known = disc.events(clusters), pd.read_csv(data / "galaxies/m33_events.csv")
    gaps, nearest = KDTree(events[["x", "y"]]).query(known[["x", "y"]])
    assert len(events) == len(known) and gaps.max() < 1e-3
    assert known["t"].between(*events[["t_low", "t_high"]].to_numpy()[nearest].T).all()
    outline = disc.outline(galaxy.read_footprint(data / "galaxies/m33_footprint.geojson"))
    assert outline.area == pytest.approx(39.772, abs=1e-3)


@pytest.mark.reference
def test_the_command_takes_ngc_628_with_its_bounds(data, tmp_path, capsys):
    flags = "--ra Column5 --dec Column6 --age Column18 --age-high Column19 --age-low Column20 "
    flags += (
        "--centre 24.17375 15.78361 --distance 9.84Mpc --inclination 8.9 --position-angle 20.7 "
    )
    flags += "--where 1<=Column35<=3 --method eb --imputations 2 "
    flags += "--no-field --no-history --no-report --out"
    assert (
        main(["galaxy", str(data / "galaxies/ngc628_legus.csv"), *flags.split(), str(tmp_path)])
        == 0
    )
    assert "grid of 35 values" in capsys.readouterr().out
    events = pd.read_csv(tmp_path / "events.csv")
    assert ls.load(tmp_path / "fit.lgcp").predict(events[:5])["intensity"].gt(0).all()
    assert len(events) == 1262 and (events["t_low"] < events["t"]).all()
