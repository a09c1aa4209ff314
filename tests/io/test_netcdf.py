"""The CF conventions for missing values, false origins and bounds."""

import numpy as np
import pytest
import shapely

import lgcp_spde as ls

xarray = pytest.importorskip("xarray")
AXES = {"x": [0.0, 1.0], "y": [0.0, 1.0]}


def saved(tmp_path, variables, coords=AXES):
    dataset = xarray.Dataset(variables, coords)
    encoding = {"v": {"_FillValue": None}}
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy", encoding=encoding)
    return tmp_path / "a.nc"


@pytest.mark.parametrize(
    ("dtype", "bad", "marks"),
    [
        ("i2", 101, {"valid_range": np.int16([0, 100]), "scale_factor": np.float32(0.1)}),
        ("i2", 101, {"valid_range": [5.0, 15.0], "scale_factor": 0.1, "add_offset": 5.0}),
        ("i1", -2, {"valid_range": np.int8([0, -6]), "_Unsigned": "true"}),
        ("f4", -1, {"valid_min": np.float32(0)}),
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32_767, {"scale_factor": 0.5}),
    ],
)
def test_values_that_the_file_marks_are_gaps(tmp_path, dtype, bad, marks):
    path = saved(tmp_path, {"v": (("y", "x"), np.array([[0, 100], [bad, 7]], dtype), marks)})
    right = np.array([[0, 100], [np.nan, 7]]) * marks.get("scale_factor", 1)
    right += marks.get("add_offset", 0)
    np.testing.assert_allclose(ls.read_covariate(path, "V").values, right, 1e-6)
    for unpacked in True, False:
        with xarray.open_dataset(path, mask_and_scale=unpacked) as dataset:
            np.testing.assert_allclose(ls.Grid(dataset["v"]).values, right, 1e-6)


def test_a_range_does_not_outlast_arithmetic(tmp_path):
    path = saved(tmp_path, {"v": (("y", "x"), np.full((2, 2), 280.0), {"valid_min": 150.0})})
    with xarray.open_dataset(path) as dataset, xarray.set_options(keep_attrs=True):
        assert (ls.Grid(dataset["v"] - 273).values == 7).all()


UTM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 15.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
}


@pytest.mark.parametrize(
    ("mapping", "crs"),
    [
        (UTM | {"false_easting": 500.0}, None),
        (UTM | {"false_easting": 500_000.0}, None),  # against the conventions, and common
        ({"proj4": "+proj=utm +zone=33 +datum=WGS84"}, None),
        ({"comment": "UTM"}, "EPSG:32633"),
    ],
)
def test_a_grid_in_km_lies_where_it_should(tmp_path, mapping, crs):
    x, y = [400.0, 600.0], [5000.0, 5200.0]
    variables = {"v": (("y", "x"), [x, x], {"grid_mapping": "map"}), "map": ((), 0, mapping)}
    path = saved(
        tmp_path, variables, {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})}
    )
    window = ls.Window(shapely.box(450e3, 5050e3, 550e3, 5150e3), crs="EPSG:32633")
    grid = ls.read_covariate(path, crs=crs).on(window)
    assert grid(np.array([470e3]), np.array([5100e3])) == pytest.approx(470)


WINDOW = ls.Window(shapely.box(0, 0, 1, 1), ("1970-01-01", "1970-04-01"))
DAYS = np.array([0, 15.5, 45, 74.5, 90])  # the start, the months' middles, and the end


@pytest.mark.parametrize("stamps", [[0, 31, 59], [31, 59, 90], [15, 45, 74]])
def test_a_monthly_mean_is_placed_by_its_bounds(tmp_path, stamps):
    cube = np.multiply.outer([1.0, 2, 4], np.ones((2, 2)))
    variables = {
        "v": (("time", "y", "x"), cube),
        "b": (("time", "end"), [[0, 31], [31, 59], [59, 90]]),
    }
    time = "time", stamps, {"units": "days since 1970-01-01", "bounds": "b"}
    grid = ls.read_covariate(saved(tmp_path, variables, AXES | {"time": time})).on(WINDOW)
    np.testing.assert_allclose(grid(np.ones(5), np.ones(5), DAYS), [1, 1, 2, 4, 4])


def test_a_table_of_months_covers_them(tmp_path):
    (tmp_path / "a.csv").write_text("DATE,RAIN\n1970-02,2\n1970-01,1\n1970-03,4")
    series = ls.read_covariate(tmp_path / "a.csv", "rain").on(WINDOW)
    np.testing.assert_allclose(series(DAYS, DAYS, DAYS), [1, 1, 2, 4, 4])
