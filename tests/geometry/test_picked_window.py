"""The outline and the gaps of a catalogue that comes with none."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde import galaxy
from lgcp_spde.geometry.outages import find_outages
from lgcp_spde.geometry.outlines import outline as picking
from lgcp_spde.geometry.outlines.outline import guess_outline

FIELD = shapely.box(0, 0, 12, 8)
POND = FIELD.difference(shapely.Point(7, 4).buffer(2.5))
SURVEYS = {
    "pond": POND,
    "inlet": FIELD.difference(shapely.box(4, 2, 8, 8)),
    "round plots": shapely.MultiPoint([(1.5, 1.5), (6, 6.5), (10.5, 2)]).buffer(1.4),
    "belts": shapely.union_all([shapely.box(0, y, 12, y + 1) for y in (0, 3.5, 7)]),
}


def uniform(outline, count, seed=0):
    places = np.random.default_rng(seed).random((int(count * 96 / outline.area), 2)) * [12, 8]
    return places[shapely.contains_xy(outline, *places.T)]


@pytest.mark.parametrize("name", SURVEYS)
def test_unsurveyed_ground_is_cut_and_the_area_is_unbiased(name):
    truth = SURVEYS[name]
    shapes = [guess_outline(uniform(truth, 900, seed)).shape for seed in range(4)]
    assert np.mean(shapely.area(shapes)) == pytest.approx(truth.area, rel=0.02)
    assert shapely.area(shapely.symmetric_difference(shapes, truth)).max() < 0.15 * truth.area


def clusters(rng):
    return np.repeat(rng.random((20, 2)) * 10, 40, axis=0) + rng.normal(0, 0.15, (800, 2))


def disc(rng):
    radii, angles = rng.gamma(2, 1, 1500), rng.uniform(0, 2 * np.pi, 1500)
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def two_blobs(rng):
    return rng.normal(0, 1, (1000, 2)) + np.repeat([(0, 0), (12, 3)], 500, axis=0)


@pytest.mark.parametrize("pattern", [clusters, disc, two_blobs])
@pytest.mark.parametrize("cell", [0, 0.25])
def test_events_that_thin_out_keep_their_hull(pattern, cell):
    places = pattern(np.random.default_rng(0))
    assert not guess_outline((places / cell).round() * cell if cell else places).cut


@pytest.mark.parametrize("least", [4.0, 4.5])
def test_quiet_ground_between_faults_is_kept(data, least):
    quakes = ls.read_events(data / "field" / "scedc30.csv").query("magnitude >= @least")
    assert not guess_outline(quakes[["x", "y"]].to_numpy()).cut
    assert not find_outages(*[quakes["t"].to_numpy()] * 2)


@pytest.mark.parametrize("name", ["inlet", "belts"])
def test_rounded_places_cover_their_cells_whole(name):
    centres = (np.floor(uniform(SURVEYS[name], 8000) * 4) + 0.5) / 4
    assert guess_outline(centres).shape.symmetric_difference(SURVEYS[name]).area < 0.5


def test_a_coarse_grid_has_no_voids():
    picked = guess_outline(np.floor(uniform(FIELD, 2000)) + 0.5)
    assert not picked.cut and picked.shape.symmetric_difference(FIELD).area < 1e-9


def test_a_grid_in_degrees_is_covered_by_its_cells_and_no_more():
    """Projection bends its sides, so that many of the sites are corners of the hull."""
    window = ls.Window(shapely.box(10, 50, 11.2, 50.8), crs="EPSG:4326")
    degrees = (np.floor(uniform(FIELD, 600)) + 0.5) / 10 + [10, 50]
    places = np.column_stack(window.from_degrees(*degrees.T))
    assert guess_outline(places, degrees).shape.area == pytest.approx(window.area, rel=0.01)


def test_a_large_catalogue_is_judged_on_a_sample_and_drawn_through_every_event(monkeypatch):
    monkeypatch.setattr(picking, "_SAMPLE", 1500)
    places = uniform(POND, 30_000)
    shape = guess_outline(places).shape
    assert shape.area == pytest.approx(POND.area, rel=0.003)
    assert shapely.contains_xy(shape, *places.T).all()


def test_one_stray_does_not_fill_a_pond():
    shape = guess_outline(np.vstack([uniform(POND, 2000), [(7, 4)]])).shape
    assert shape.area == pytest.approx(POND.area, rel=0.02) and shapely.contains_xy(shape, 7, 4)


def test_too_few_events_to_tell_are_refused_and_never_cut_wrongly():
    refusals = 0
    for seed in range(30):
        try:
            picked = guess_outline(uniform(SURVEYS["round plots"], 110, seed))
        except ls.InputError as error:
            refusals += "give the outline of the survey: --window" in str(error)
            continue
        assert not picked.cut or picked.shape.area < 1.5 * SURVEYS["round plots"].area
    assert refusals


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(list(SURVEYS)), st.integers(-4, 4), st.sampled_from([0, 0.01, 0.3]))
def test_the_outline_holds_every_event_in_any_unit(name, power, cell):
    places = uniform(SURVEYS[name], 700)
    places = ((places / cell).round() * cell if cell else places) + 1e4
    shape = guess_outline(places * 10.0**power).shape
    assert shape.is_valid and shapely.contains_xy(shape, *(places * 10.0**power).T).all()
    assert shape.area / 100.0**power == pytest.approx(guess_outline(places).shape.area, rel=0.01)


def test_a_galaxys_terms_leave_out_a_missing_tile():
    events = pd.DataFrame(uniform(SURVEYS["inlet"], 800), columns=["x", "y"])
    events["t"] = -np.linspace(1, 200, len(events))
    with pytest.warns(ls.DataWarning, match="taken as not surveyed"):
        window = galaxy.model_terms(events, max_edge="auto")["window"]
    assert window.area == pytest.approx(72, rel=0.03)


@pytest.mark.parametrize("step", [0, 1])
def test_closed_seasons_are_gaps(step):
    rng = np.random.default_rng(0)
    times = rng.integers(4, size=2000) * 365 + rng.uniform(100, 250, 2000)
    times = np.floor(times) if step else times
    closed = [(250 + 365 * year, 465 + 365 * year) for year in range(3)]
    assert np.allclose(find_outages(times, times + step), closed, atol=2)


def test_bursts_and_smooth_seasons_leave_no_gaps():
    rng = np.random.default_rng(0)
    starts = np.repeat(np.arange(8) * 365.0, 200)
    for times in starts + rng.exponential(10, 1600), starts + rng.normal(0, 25, 1600):
        assert not find_outages(times, times)
