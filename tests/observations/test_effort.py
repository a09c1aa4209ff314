"""Effort that is walked more than once, and distances that are not what they seem."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from scipy.special import erf

import lgcp_spde as ls

PLANE = ls.Window(shapely.box(0, 0, 10, 10))
LINES = [shapely.LineString([(x, 0), (x, 10)]) for x in (1, 3, 5, 7, 9)]


def model_of(effort=LINES, width=0.5, window=PLANE, **options):
    return ls.Model(window, detection=ls.Detection(effort=effort, width=width, **options))


def sightings(tracks=(1, 3, 5, 7, 9), density=20):
    """At their true places, from lines that run north at each x, with a scale of 0.2."""
    rng = np.random.default_rng(1)
    track = np.repeat(tracks, 10 * density)
    aside = rng.uniform(-0.5, 0.5, len(track))
    table = pd.DataFrame({"x": track + aside, "y": rng.uniform(0, 10, len(track)), "track": track})
    return table.assign(distance=abs(aside))[rng.random(len(track)) < np.exp(-(aside**2) / 0.08)]


@pytest.mark.parametrize(
    ("effort", "length"),
    [
        (shapely.LineString([(5, 0), (5, 10), (5, 0)]), 20),
        (shapely.LineString([(5, 1), (5, 6), (5, 6), (5, 4), (5, 9)]), 12),
        (shapely.LineString([(5, -3), (5, 4), (5, 12), (5, 2), (5, 1)]), 19),
        (shapely.LineString([(5, 1), (5, 3), (7, 3), (7, 1)] * 2 + [(5, 1)]), 16),
        (shapely.MultiLineString([[(5, 0), (5, 10)]] * 3), 30),
        (pd.DataFrame({"x0": 5, "y0": [0, 8], "x1": 5, "y1": [10, 2]}), 16),
    ],
)
def test_every_pass_within_the_window_counts(effort, length):
    event = pd.DataFrame({"x": [5.0], "y": 2.0, "distance": 0.1})
    value = model_of(effort).log_likelihood(event, {"Intercept": 0, "detection.scale": 0.2})
    strip = 0.2 * np.sqrt(2 * np.pi) * erf(0.5 / 0.2 / np.sqrt(2))
    assert value == pytest.approx(np.log(2) - 0.125 - length * strip, abs=1e-6)


def test_an_event_in_overlapping_strips_may_have_been_seen_from_either(tmp_path):
    tracks = np.array([1, 1.25, 4, 4.25, 7, 7.25, 7.25])
    events = sightings(tracks, 40)[["x", "y"]]
    model = model_of([shapely.LineString([(x, 0), (x, 10)]) for x in tracks])
    aside = abs(events[["x"]].to_numpy() - tracks)
    chances = (np.exp(-(aside**2) / 0.08) * (aside <= 0.5)).sum(axis=1)
    strip = 0.2 * np.sqrt(2 * np.pi) * erf(0.5 / 0.2 / np.sqrt(2))
    value = model.log_likelihood(events, {"Intercept": 0, "detection.scale": 0.2})
    assert value == pytest.approx(np.log(2 * chances).sum() - 70 * strip, abs=1e-5)
    fit = twins.assert_reloads(model.fit(events), tmp_path)
    twins.assert_recovered(fit, {"Intercept": np.log(40), "detection.scale": 0.2}, [0.2, 0.03])
    assert twins.check(fit, "detection function")["passed"]


def test_a_header_in_capitals_is_the_column():
    events = sightings().assign(x=lambda table: table["track"])
    values = {"Intercept": 3, "detection.scale": 0.2}
    value = model_of().log_likelihood(events.rename(columns={"distance": "DISTANCE"}), values)
    assert value == model_of().log_likelihood(events, values)


def test_rounded_distances_pass_the_check_of_a_right_function():
    events = sightings(density=80)
    events["distance"] = (events["distance"] / 0.05).round() * 0.05
    assert twins.check(model_of().fit(events), "detection function")["passed"]


def test_distances_that_cannot_be_meant_are_refused():
    true = sightings()
    ship = true.assign(x=true["track"] + 0.01 * np.sin(true["y"] * 50))
    adrift = true.assign(x=true["track"] + 0.2 * np.sin(true["y"] * 50))

    def scaled(table, factor):
        return table.assign(distance=factor * table["distance"])

    for model, events, words in [
        (model_of(distance="perp"), true, "one column named 'perp'"),
        (model_of(), ship.drop(columns="distance"), "lie on the effort"),
        (model_of(), adrift.rename(columns={"distance": "perp_dist"}), "disagree with 'perp_dist'"),
        (model_of(width=500), scaled(ship, 1000), "mostly outside the window"),
        (model_of(width=6), scaled(ship, 12), "times the spacing"),
        (model_of(width=0.93), scaled(true, 1.852), "1.85 times"),
        (model_of(), scaled(ship, 1000), "Nearly all"),
        (model_of(width=500), ship, "under a hundredth"),
        (model_of(function="certain", width=500), ship, "mostly outside the window"),
    ]:
        with pytest.raises(ls.InputError, match=words):
            model.fit(events, outside="drop")
