"""Inputs that break packages of this kind. The rest of them are tested beside their modules."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from twins import check

import lgcp_spde as ls


def test_shuffled_rows_with_ties_give_the_same_fit(square):
    events, model = (
        twins.uniform_events(120, 0),
        ls.Model(square, history=ls.Hawkes(beta=1, eta=0, recovery=0.0)),
    )
    events.loc[:19, "t"] = events.loc[20:39, "t"].to_numpy()
    orders = events.sort_values("t"), events.sample(frac=1, random_state=0)
    fits = [model.fit(table, "eb") for table in orders]
    pd.testing.assert_frame_equal(*(fit.summary() for fit in fits), check_exact=True)


def test_a_prediction_in_metres_counts_the_points_and_shows_both_extents(full_fit):
    with pytest.raises(ls.InputError, match=r"3 of 3 points .* span x \d{3,}.* the mesh x -\d\."):
        full_fit.predict(twins.uniform_events(3, 1) * [1000, 1000, 1])


@pytest.mark.parametrize("name", "xyt")
@pytest.mark.parametrize("value", [np.nan, np.inf, None, "?"])
def test_a_gap_in_a_coordinate_names_its_column_and_row(square, name, value):
    events = twins.uniform_events(9, 0).astype(object)
    events.loc[7, name] = value
    with pytest.raises(ls.InputError, match=rf"'{name}'.*: 7\."):
        ls.Model(square).fit(events)


def test_a_covariate_known_only_at_the_events_is_explained(square):
    events = twins.uniform_events(9, 0).assign(mass=1.0)
    for covariates in None, {"mass": events["mass"]}, {"mass": lambda x, y: events["mass"]}:
        with pytest.raises(ls.InputError, match="everywhere in the window"):
            ls.Model(square, "1 + mass", covariates=covariates).fit(events)


def test_an_event_where_the_exposure_is_zero_is_named(square):
    model = ls.Model(square, offset=lambda x, y: np.log(x < 3))
    with pytest.raises(ls.InputError, match=r"row\(s\) late"):
        model.fit(pd.DataFrame({"x": [1, 3.5], "y": 1, "t": 1}, ["early", "late"]))


@pytest.mark.filterwarnings("ignore::lgcp_spde.FitWarning")
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_absurd_starting_values_stay_finite_and_are_flagged(square, coarse, scale):
    """A fit starts near a narrow prior."""
    far = ls.LogNormal(scale, 1.0)
    model = ls.Model(
        square,
        field=ls.Matern(coarse, range=far),
        history=ls.Hawkes(beta=far, sigma=0.3, eta=0, recovery=0.0),
    )
    fit = model.fit(twins.uniform_events(60, 0), "eb")
    assert np.isfinite(fit.summary()).all(axis=None) and not fit.checks()["passed"].all()


def test_prediction_at_one_row_and_one_level(square):
    def zone(x, y):
        return np.where(x < 2, "west", np.where(x <= 4, "east", "sea"))

    events = twins.uniform_events(80, 0)
    fit = ls.Model(square, "1 + zone", covariates={"zone": zone}).fit(events)
    rate = fit.predict({"x": 1, "y": 1, "t": 1})["intensity"].item()
    assert rate == pytest.approx((events["x"] < 2).sum() / 80, rel=0.02)
    with pytest.raises(ls.InputError, match="'sea'"):
        fit.predict({"x": 5, "y": 1, "t": 1})


def test_a_range_shorter_than_the_edges_gives_the_edge_to_use(square, coarse):
    fit = ls.Model(square, field=ls.Matern(coarse, range=0.5)).fit(
        twins.uniform_events(50, 0), "eb"
    )
    row = check(fit, "mesh against range")
    assert not row["passed"] and "max_edge=0.1 " in row["remedy"]


@pytest.mark.parametrize("margin", [None, 0])
def test_a_graded_mesh_is_fine_where_the_events_are(margin):
    window = ls.Window(shapely.box(-10, -10, 10, 10))
    places = np.random.default_rng(0).normal(0, 0.7, (500, 2))
    mesh = ls.build_mesh(window, 2.5, margin=margin, events=places, min_edge=0.3)
    edges = np.linalg.norm(mesh.corners - np.roll(mesh.corners, 1, axis=1), axis=2).max(axis=1)
    radii = np.hypot(*mesh.corners.mean(axis=1).T)
    assert edges[radii < 0.7].max() < 0.5 and 1.5 < edges[(radii > 6) & (radii < 9)].mean() < 2.5
    assert mesh.quality()["smallest_angle"] > 20 and len(mesh.nodes) < 800


def test_a_scikit_sparse_that_does_not_load_is_passed_over_aloud(monkeypatch, caplog):
    import sys

    from lgcp_spde.linalg import cholesky

    class Broken:
        @property
        def cholmod(self):
            raise ValueError("numpy.dtype size changed")

    monkeypatch.setitem(sys.modules, "sksparse", Broken())
    assert cholesky._import_cholmod.__wrapped__() is None and "size changed" in caplog.text
