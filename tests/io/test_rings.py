"""A window whose table of vertices has several rings, and tables that lack their columns."""

import pandas as pd
import pytest

import lgcp_spde as ls


def square(ring, low, side, hole):
    corners = [(0, 0), (side, 0), (side, side), (0, side)]
    return pd.DataFrame(
        {"ring": ring, "hole": hole, "x": low + x, "y": low + y} for x, y in corners
    )


def read(table, folder):
    table.to_csv(folder / "window.csv", index=False)
    return ls.read_window(folder / "window.csv", crs="plane")


LAKE = pd.concat([square(1, 0, 10, False), square(2, 2, 6, True), square(3, 4, 2, False)])


def test_islands_and_lakes_have_their_own_areas(tmp_path):
    assert read(pd.concat([LAKE, square(4, 20, 3, False)]), tmp_path).area == 100 - 36 + 4 + 9


def test_a_ring_within_another_must_say_whether_it_is_a_hole(tmp_path):
    with pytest.raises(ls.InputError, match="Add a column hole"):
        read(LAKE.drop(columns="hole"), tmp_path)
    with pytest.raises(ls.InputError, match="true or false"):
        read(LAKE.assign(hole="lake"), tmp_path)


def test_germany_has_its_area(data):
    window = ls.read_window(data / "tutorials" / "imdepi_window.csv", crs="plane")
    districts = pd.read_csv(data / "tutorials" / "imdepi_tiles.csv")
    assert window.area == pytest.approx(districts["area"].sum(), rel=0.01)


def test_a_missing_column_is_not_met_with_an_option_that_the_reader_lacks(tmp_path):
    table = square(1, 0, 1, False).rename(columns={"x": "RA", "y": "Dec"})
    with pytest.raises(ls.InputError, match="rename them. For RA and Dec, use galaxy"):
        read(table, tmp_path)
    with pytest.raises(ls.InputError, match="no columns of places or times"):
        ls.read_covariate(tmp_path / "window.csv", "ring")
