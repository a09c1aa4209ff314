"""The units, systems, calendars and names that files carry, and Gmsh's options."""

import os
import subprocess
import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde import galaxy

pytestmark = pytest.mark.filterwarnings("ignore::lgcp_spde.DataWarning")


@pytest.mark.parametrize("form", ["votable", "ascii.ecsv", "fits"])
def test_astropy_units_keep_their_scales(tmp_path, form):
    units = pytest.importorskip("astropy.units")
    from astropy.table import Table

    columns = {"ra": ([23.4, 23.5] * units.deg).to("rad" if form == "fits" else "hourangle")}
    columns |= {"dec": [1800.0, 1830] * units.arcmin, "age": [0.1, 2] * units.Unit("100 Myr")}
    columns |= {"low": [0.008, 0.15] * units.Gyr, "high": [12.0, 200] * units.Myr}
    Table(columns).write(tmp_path / "a", format=form)
    clusters = galaxy.read_clusters(tmp_path / "a", age_low="low", age_high="high")
    exact = [[23.4, 30, 10, 10, 12], [23.5, 30.5, 200, 150, 200]]
    np.testing.assert_allclose(clusters[["ra", "dec", "age", "age_low", "age_high"]], exact)


def test_a_skycoord_in_any_frame_becomes_icrs(tmp_path):
    units = pytest.importorskip("astropy.units")
    from astropy.coordinates import SkyCoord
    from astropy.table import QTable

    sky = SkyCoord([23.4, 23.5], [30.0, 30.5], unit="deg").galactic
    table = QTable({"where": sky, "age": units.Dex([7.0, 8], "dex(yr)")})
    table.write(tmp_path / "a.ecsv")
    for source in table, tmp_path / "a.ecsv":
        found = galaxy.read_clusters(source)[["ra", "dec", "age"]]
        np.testing.assert_allclose(found, [[23.4, 30, 10], [23.5, 30.5, 100]])


def test_bins_follow_an_uneven_grid_of_ages_and_stay_narrow_on_an_even_one():
    pytest.importorskip("astropy")

    def bin_of(age, ages):
        table = galaxy.read_clusters(pd.DataFrame({"ra": 1.0, "dec": 1.0, "age_myr": ages}))
        return table.query(f"age == {age}")[["age_low", "age_high"]].iloc[0].tolist()

    young = np.repeat(np.arange(1, 16), 4).tolist()
    assert bin_of(200, [*young, 20, 30, 50, 100, 200, 300]) == pytest.approx(
        [141.4, 244.9], abs=0.1
    )
    assert bin_of(31, [*young, 19, 24, 31, 47]) == [30.5, 31.5]


def netcdf(path, time=None, **marks):
    xarray = pytest.importorskip("xarray")
    axes = {
        "x": ("x", [400.0, 500, 600], {"units": "km"}),
        "y": ("y", [5000.0, 5100], {"units": "km"}),
    }
    values = np.tile([1.0, 2, 2], (2, 2, 1))
    axes["time"] = "time", [0, 3650], time or {}
    variables = {"v": (("time", "y", "x"), values, {"grid_mapping": "crs"} | marks)}
    mapping = pyproj.CRS(32633).to_cf()
    del mapping["crs_wkt"]
    xarray.Dataset(variables | {"crs": ((), 0, mapping)}, axes).to_netcdf(path, engine="scipy")
    return ls.read_covariate(path)


def test_a_grid_mapping_places_a_map_that_is_in_kilometres(tmp_path):
    window = ls.Window(shapely.box(14, 45.3, 16, 45.8), (0, 3650), crs="EPSG:4326")
    layer = netcdf(tmp_path / "a.nc").on(window)
    east = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(450e3, 5050e3)
    assert layer(*window.from_degrees([east[0]], [east[1]]), np.ones(1)) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("calendar", "last"),
    [("standard", "2009-12-29"), ("noleap", "2010-01-01"), ("360_day", "2010-02-20")],
)
def test_calendars_give_real_dates(tmp_path, calendar, last):
    pytest.importorskip("cftime")
    layer = netcdf(tmp_path / "a.nc", {"units": "days since 2000-01-01", "calendar": calendar})
    assert [str(each)[:10] for each in layer.times] == ["2000-01-01", last]


def test_classes_and_bands_have_their_names(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    flags = {"flag_values": [1, 2], "flag_meanings": "wood grass"}
    assert netcdf(tmp_path / "a.nc", **flags).levels == ["wood", "grass"]
    shape = {"width": 2, "height": 2, "count": 2, "dtype": "uint8"}
    place = rasterio.Affine(1, 0, 0, 0, -1, 2)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", transform=place, **shape) as file:
        file.write(np.array([[[5, 6], [7, 8]], [[1, 2], [2, 2]]], "uint8"))
        file.descriptions = "height", "cover"
    names = "".join(f"<Category>{name}</Category>" for name in ("", "wood", "grass"))
    band = f'<PAMRasterBand band="2"><CategoryNames>{names}</CategoryNames></PAMRasterBand>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert ls.read_covariate(tmp_path / "a.tif", "height")([0.5], [1.5]) == 5
    cover = {"cover": ls.read_covariate(tmp_path / "a.tif", "cover")}
    model = ls.Model(ls.Window(shapely.box(0, 0, 2, 2)), "1 + cover", covariates=cover)
    assert model._part.mean.names == ["Intercept", "cover[T.grass]"]


def test_a_raster_masked_to_the_window_is_filled_at_its_rim_and_nowhere_else():
    axis, island = np.arange(0.25, 10, 0.5), shapely.Point(5, 5).buffer(4.5)
    x, y = np.meshgrid(axis, axis)
    events = np.random.default_rng(0).triangular(3, 8, 8, (300, 2))

    def slope(values):
        model = ls.Model(ls.Window(island), "1 + v", covariates={"v": ls.Grid(values, axis, axis)})
        return model.fit(events, "ml").summary().loc["v"]

    masked = np.where(shapely.contains_xy(island, x, y), x, np.nan)
    assert abs(slope(masked)["mean"] - slope(x)["mean"]) < 0.3 * slope(x)["sd"]
    masked[10, 10] = np.nan
    with pytest.raises(ls.InputError, match="missing"):
        slope(masked)


@pytest.mark.parametrize("order", [1, -1])
def test_a_window_may_pass_a_maps_edge_by_under_half_a_pixel(order):
    axis = np.arange(0.5, 10)[::order]
    covariates = {"v": ls.Grid(np.add.outer(axis, 10 * axis), axis, axis)}
    events = np.random.default_rng(0).uniform(0, 10, (100, 2))
    fit = ls.Model(ls.Window(shapely.box(-0.4, 0, 10, 10.4)), "v", covariates=covariates).fit(
        events
    )
    points = pd.DataFrame({"x": [-0.3, 0.5, 3, 3], "y": [3, 3, 10.3, 9.5]})
    rates = fit.predict(points)["intensity"].to_numpy()
    np.testing.assert_allclose(rates[::2], rates[1::2])
    with pytest.raises(ls.InputError, match=r"missing .* y=10\.\d+\. It must"):
        ls.Model(ls.Window(shapely.box(0, 0, 10, 10.6)), "v", covariates=covariates)


@pytest.mark.parametrize(
    ("box", "width", "told"),
    [
        ((-100, 65, 100, 80), 200, True),
        ((-180, 70, 180, 90), 360, False),
        ((0, -80, 360, -65), 360, False),
        ((177, -20, -178, -15), 5, False),
        ((170, 65, -170, 80), 20, True),
        ((130, -10, -120, 10), 110, True),
    ],
)
def test_a_box_is_the_one_that_was_drawn(box, width, told):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        window = ls.Window(shapely.box(*box), crs="EPSG:4326")
    south, north = np.sin(np.radians(box[1::2]))
    assert window.area == pytest.approx(6371**2 * np.radians(width) * (north - south), rel=0.01)
    assert any("either way" in str(each.message) for each in said) == told
    assert ls.build_mesh(window, window.size / 5).area > window.area


GEOMETRY = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Rectangle(2) = {2, 0, 0, 1, 1};
Coherence;
Physical Surface("west") = {1};
Physical Surface("east") = {2};
Mesh.MeshSizeMax = 0.4;
"""


@pytest.mark.parametrize(
    "flags",
    [
        "-format msh40",
        "-format msh40 -save_parametric -part 2",
        "-save_all -order 2",
        "-save_all -save_parametric -bin",
        "-part 3 -part_ghosts",
        "-part 3 -bin -save_parametric",
    ],
)
def test_gmsh_options(tmp_path, flags):
    (tmp_path / "a.geo").write_text(GEOMETRY)
    try:
        subprocess.run(
            ["gmsh", "-2", "a.geo", *flags.split()], cwd=tmp_path, check=True, capture_output=True
        )
    except OSError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("No gmsh")
    assert ls.read_mesh(tmp_path / "a.msh").area == pytest.approx(3)
    assert ls.read_mesh(tmp_path / "a.msh", name="east").outline().bounds == (2, 0, 3, 1)
