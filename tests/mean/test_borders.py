"""Maps of categories are integrated exactly, so their edges fail no check."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.geometry.cells import plain_cells
from lgcp_spde.geometry.projections.projection import convert

WINDOW = ls.Window(shapely.box(0, 0, 10, 10))


def assert_exact(window, layer, events, areas, tolerance=1e-6):
    """The estimate in each category is its count over its area."""
    fit = ls.Model(window, "0 + kind", covariates={"kind": layer}).fit(events, "ml")
    labels = layer.on(window)(*events.T)
    exact = [np.log((labels == label).sum() / area) for label, area in areas.items()]
    np.testing.assert_allclose(fit.summary()["mean"], exact, atol=tolerance)
    assert all(check.passed for check in fit._analysis.whole.own_checks)


def test_polygons():
    lake = shapely.Point(4, 6).buffer(2.7).difference(shapely.Point(4, 6.5).buffer(0.3))
    layer = ls.Regions([lake, shapely.box(-1, -1, 11, 11)], ["lake", "wood"])
    events = np.random.default_rng(0).uniform(0, 10, (5000, 2))
    assert_exact(WINDOW, layer, events, {"lake": lake.area, "wood": 100 - lake.area}, 1e-5)


def test_a_raster_that_runs_downwards():
    rng = np.random.default_rng(0)
    labels = rng.choice(["a", "b", "c"], (23, 37), p=[0.8, 0.15, 0.05])
    layer = ls.Grid(labels, (np.arange(37) + 0.5) / 3.7, 10 - (np.arange(23) + 0.5) / 2.3)
    areas = {label: 100 * (labels == label).mean() for label in "abc"}
    assert_exact(WINDOW, layer, rng.uniform(0, 10, (5000, 2)), areas, 1e-5)


def test_polygons_in_degrees():
    window = ls.Window(shapely.box(10, 45, 12, 46), crs="EPSG:4326")
    west = shapely.Polygon([(9, 44), (10.2, 44), (11.7, 47), (9, 47)])
    layer = ls.Regions([west, shapely.box(9, 44, 13, 47)], ["a", "b"], crs="EPSG:4326")
    in_plane = shapely.transform(
        west.segmentize(0.001), lambda p: np.column_stack(convert(*p.T, "EPSG:4326", window.crs))
    )
    area = in_plane.intersection(window.outline).area
    events = plain_cells(window).place(np.random.default_rng(0).random((5000, 3)))
    assert_exact(window, layer, events, {"a": area, "b": window.area - area}, 1e-4)


@given(st.lists(st.integers(-2, 22), min_size=6, max_size=6))
def test_cut_cells_keep_their_area_and_lie_on_one_side(numbers):
    """Whole halves put corners on the cells' own edges and nodes."""
    shape = shapely.Polygon(np.reshape(numbers, (3, 2)) / 2)
    ring = shapely.get_coordinates(shape)
    cells = plain_cells(WINDOW, 4).cut_along(np.stack([ring[:-1], ring[1:]], axis=1))
    inside = shapely.contains_xy(shape, *cells.corners.mean(axis=1).T)
    assert cells.areas.sum() == pytest.approx(100)
    exact = shape.intersection(WINDOW.outline).area if shape.area else 0
    assert cells.areas[inside].sum() == pytest.approx(exact, abs=1e-6)
