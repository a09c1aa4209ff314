"""A raster as an offset keeps its total. With a constant risk, the estimate is cases / people."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.mean.exposure import as_offset
from lgcp_spde.mean.maps.layers import as_layer
from lgcp_spde.mean.maps.pixel_sums import log_means

SQUARE = shapely.box(0, 0, 6, 6)


def population(across, empty, seed=0):
    """People in each pixel, and the offset. A share of the pixels is `empty`."""
    rng = np.random.default_rng(seed)
    people = rng.lognormal(0, 1.5, (across, across)) * (rng.random((across, across)) >= empty)
    people *= 1e4 / people.sum()
    centres = (np.arange(across) + 0.5) * 6 / across
    with np.errstate(divide="ignore"):
        return people, ls.Grid(np.log(people * (across / 6) ** 2), centres, centres)


def cases(people, count):
    rng = np.random.default_rng(1)
    pixels = rng.choice(people.size, count, p=people.ravel() / people.sum())
    y, x = (np.divmod(pixels, len(people)) + rng.random((2, count))) * 6 / len(people)
    return pd.DataFrame({"x": x, "y": y, "t": rng.random(count)})


def risk(fit):
    return np.exp(fit.summary().loc["Intercept", "mean"])


@given(st.integers(0, 1000))
def test_the_mean_over_a_triangle_is_that_of_the_clipped_pixels(seed):
    rng = np.random.default_rng(seed)
    x, y = np.array([0.0, 1, 3, 4, 7]), np.array([5.0, 4, 2, 1])
    x_edges, y_edges = [-0.5, 0.5, 2, 3.5, 5.5, 8.5], [5.5, 4.5, 3, 1.5, 0.5]
    logs = rng.normal(0, 2, (4, 5))
    triangles = rng.uniform([0, 1], [8, 5], (6, 3, 2))
    triangles[0] = [[0.5, 1.5], [3.5, 1.5], [0.5, 4.5]]  # along the pixels' sides
    row, column = np.indices(logs.shape).reshape(2, -1)
    pixels = shapely.box(
        *(
            np.take(edges, index + k)
            for k in (0, 1)
            for edges, index in ((x_edges, column), (y_edges, row))
        )
    )
    shapes = shapely.polygons(triangles)
    right = shapely.area(shapely.intersection(shapes[:, None], pixels)) @ np.exp(logs).ravel()
    means = np.exp(log_means(ls.Grid(logs, x, y), triangles, np.zeros(1))[:, 0])
    np.testing.assert_allclose(means * shapely.area(shapes), right, 1e-8)


@pytest.mark.parametrize(("across", "empty"), [(6, 0), (300, 0.99)])
@pytest.mark.parametrize("kind", ["events", "regions", "bins"])
def test_nobody_is_lost(kind, across, empty):
    people, offset = population(across, empty)
    table = cases(people, 300)
    counts = None
    if kind != "events":
        middles = (table[["x", "y"]] // 2 * 2 + 1).value_counts()
        every = pd.MultiIndex.from_product(2 * [[1.0, 3, 5]], names=["x", "y"])
        table = middles.reindex(every, fill_value=0).reset_index(name="count")
        counts = ls.Counts(pixel=2)
    if kind == "regions":
        table["shape"] = shapely.box(table.x - 1, table.y - 1, table.x + 1, table.y + 1)
        counts = ls.Counts(region="shape")
    fit = ls.Model(ls.Window(SQUARE), offset=offset, counts=counts).fit(table, "ml")
    assert risk(fit) == pytest.approx(300 / 1e4, 1e-3)
    assert fit.checks()["passed"][fit.checks()["check"].str.contains("integral|bins")].all()


def test_a_slope_is_that_of_the_pixels_regression():
    from scipy.optimize import brentq

    people, offset = population(120, 0.99)
    events = cases(people * np.exp(0.4 * offset.x), 1000)
    fit = ls.Model(ls.Window(SQUARE), "1 + x", offset=offset).fit(events, "ml")

    def score(slope):
        return (
            np.average(offset.x, weights=people.sum(0) * np.exp(slope * offset.x)) - events.x.mean()
        )

    estimate = fit.summary().loc["x"]
    assert estimate["mean"] == pytest.approx(brentq(score, -1, 1), abs=0.1 * estimate["sd"])


def test_a_population_grows_at_a_steady_rate_between_layers(tmp_path):
    people, first = population(12, 0.3)
    offset = ls.Grid([first.values, first.values + 0.2], first.x, first.y, [0, 1])
    fit = ls.Model(ls.Window(SQUARE, (0, 1)), offset=offset).fit(cases(people, 300), "ml")
    assert risk(fit) == pytest.approx(300 / (1e4 * np.expm1(0.2) / 0.2), 1e-3)
    points = cases(people, 20)
    pd.testing.assert_frame_equal(
        twins.assert_reloads(fit, tmp_path).predict(points), fit.predict(points)
    )


def test_a_score_counts_everybody():
    people, offset = population(300, 0.99)
    events = cases(people, 300)
    early, late = events[events.t <= 0.5], events[events.t > 0.5]
    fit = ls.Model(ls.Window(SQUARE, (0, 0.5)), offset=offset).fit(early, "ml")
    logs = as_offset(offset, ls.Window(SQUARE))(late.x, late.y) + np.log(risk(fit))
    right = (logs.sum() - risk(fit) * 1e4 / 2) / len(late)
    assert fit.score(late, time=(0.5, 1.0))["score"].item() == pytest.approx(right, abs=2e-3)


def test_the_same_grid_as_a_covariate_is_still_interpolated():
    grid = ls.Grid([[0, 6], [0, 6]], [0, 6], [0, 6])
    mean = ls.Model(ls.Window(SQUARE), "1 + z", covariates={"z": grid}, offset=grid)._part.mean
    point = np.array([[1.0, 1.0]]), np.zeros(1)
    assert (mean.design(*point)[0, 1], mean.offset(*point)[0]) == pytest.approx((1, 0))


def test_a_fit_saved_with_an_interpolated_raster_predicts_as_it_did(tmp_path, monkeypatch):
    people, offset = population(6, 0)
    points = cases(people, 50)
    with monkeypatch.context() as earlier:
        earlier.setattr("lgcp_spde.mean.design.as_offset", as_layer)
        fit = ls.Model(ls.Window(SQUARE), offset=offset).fit(points, "ml")
    loaded = twins.assert_reloads(fit, tmp_path)
    logs = offset(points.x, points.y) + np.log(risk(fit))
    np.testing.assert_allclose(loaded.predict(points)["mean_term"], logs, atol=0.02)
