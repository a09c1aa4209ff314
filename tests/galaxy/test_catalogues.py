"""Catalogues and footprints as astronomers' tools write them, and the grids of their ages."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcp_spde import galaxy
from lgcp_spde.galaxy.ages import age_intervals, off_grid

pytest.importorskip("astropy")

ROWS = """01 30 00.0 -00 30 00    7.0
01 30 30.0 +00 15 00 <  8.0
01 31 00.0 -00 07 30    9.0
"""
RULE = "---------- --------- - ----\n"
DETAILS = """#Table\tJ_A_1_table1:
#---Details of Columns:
    RAJ2000 ("h:m:s") (A10)  Right ascension (J2000) [ucd=pos.eq.ra;meta.main]
    DEJ2000 ("d:m:s") (A9)   Declination (J2000) [ucd=pos.eq.dec;meta.main]
    l_Age             (A1)   Limit flag on Age [ucd=meta.code.error]
    Age ([yr])        (F4.1) ? Age (1) [ucd=time.age]
"""
WRAPPED = '                       Age\nRAJ2000    DEJ2000   l ([yr\n("h:m:s")  ("d:m:s") _ ])\n'
LAYOUTS = {
    "details": DETAILS + RULE + WRAPPED + RULE + ROWS + RULE + "\n#END#\n",
    "no details": RULE + WRAPPED + RULE + ROWS + RULE,
    "wide name": "RAJ2000    DEJ2000   l_logAge logAge\n" + RULE + ROWS,
    "no name": 'RAJ2000    DEJ2000     Age\n"h:m:s"    "d:m:s"     [yr]\n' + RULE + ROWS,
    "no rule": "RA         DEC       l logAge\n" + ROWS,
    "signed": "RAH,RAM,RAS,DED,DEM,DES,LOGAGE\n"
    "1,30,0,-00,30,0,7\n1,30,30,+0,15,0,8\n1,31,0,-0,7,30,9",
    "signed minutes": "RAh RAm DEd DEm logAge\n1 30 0 -30 7\n1 30.5 0 15 8\n1 31 0 -7.5 9",
    "sign apart": "RAh;RAm;RAs;DE_;DEd;DEm;DEs;logAge\n1;30;0;-;0;30;0;7\n1;30;30;;0;15;0;8\n"
    "1;31;0;\N{MINUS SIGN};0;7;30;9",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_clusters(tmp_path, layout):
    (tmp_path / "asu.txt").write_text(LAYOUTS[layout], "utf-8")
    clusters = galaxy.read_clusters(tmp_path / "asu.txt")
    right = [[22.5, 22.625, 22.75], [-0.5, 0.25, -0.125], [10, 100, 1000]]
    np.testing.assert_allclose(clusters[["ra", "dec", "age"]].T, right)


def test_an_upper_limit_reaches_to_the_youngest_age(tmp_path):
    (tmp_path / "asu.txt").write_text(LAYOUTS["details"])
    clusters = galaxy.read_clusters(tmp_path / "asu.txt", where="AGE < 9")
    np.testing.assert_allclose(clusters[["age_low", "age_high"]], [[10, 10], [10, 100]])


@pytest.mark.parametrize(
    ("inner", "area"),
    [
        ("polygon(1,1,2,1,2,2,1,2) # color=red include=0", 15),
        ("global include=0\npolygon(1,1,2,1,2,2,1,2)", 15),
        ("polygon(1,1,2,1,2,2,1,2) # text={include=0}", 16),
        ("polygon(5,1,6,1,6,2,5,2); polygon(1,1,2,1,2,2,1,2) # include=False", 16),
    ],
)
def test_a_region_that_is_not_included_is_a_hole(tmp_path, inner, area):
    (tmp_path / "a.reg").write_text(f"global include=1\nicrs\npolygon(0,0,4,0,4,4,0,4)\n{inner}\n")
    assert galaxy.read_footprint(tmp_path / "a.reg").area == area


def bins(ages):
    return age_intervals(ages, *np.full((2, len(ages)), np.nan))[:2]


@given(st.lists(st.floats(7.0, 8.4), min_size=1, max_size=20), st.booleans())
def test_a_few_ages_off_the_grid_change_no_other_bin(strays, in_logs):
    nodes = np.repeat(np.arange(70, 85) / 10, 30)
    logs = np.append(nodes, np.round(strays, 2))
    ages = 10 ** (logs - 6) if in_logs else np.round(100 * (logs - 6.5))
    with_strays, without = np.array(bins(ages)), np.array(bins(ages[: len(nodes)]))
    np.testing.assert_allclose(with_strays[:, : len(nodes)], without)
    assert ((with_strays[0] < ages) & (ages < with_strays[1])).all()


def test_piles_do_not_double_the_bins():
    logs = np.concatenate([np.repeat(np.arange(140, 170) / 20, 4), np.repeat([7.0, 7.1, 8.0], 400)])
    low, high = bins(10 ** (logs - 6))
    np.testing.assert_allclose(np.log10(high / low), 0.05)


def test_a_grid_that_coarsens_has_no_strays():
    ages = np.append(np.repeat(np.arange(1.0, 16), 3), np.repeat(np.arange(20.0, 200, 10), 40))
    assert not off_grid(ages)[ages < 10].any()


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_grid_of_two_steps_has_bins_of_each(data):
    path = data / "galaxies/chandar2016_m51_mrt.txt"
    clusters = galaxy.read_clusters(path, age="logA", age_unit="log-yr", max_age=300)
    widths = np.log10(clusters["age_high"] / clusters["age_low"])
    np.testing.assert_allclose(widths[clusters["age"].between(3, 9)], 0.02)
    np.testing.assert_allclose(widths[clusters["age"] > 60], 0.05)


def test_the_lmc_has_bins_of_a_tenth_of_a_dex(data):
    clusters = galaxy.read_clusters(data / "galaxies/lmc_glatt.csv")
    np.testing.assert_allclose(np.log10(clusters["age_high"] / clusters["age_low"]), 0.1)
