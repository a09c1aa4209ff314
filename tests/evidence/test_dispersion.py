"""The evenness of counts in quadrats, with and without a hidden cause."""

import numpy as np
import shapely

import lgcp_spde as ls
from lgcp_spde.evidence.dispersion import evenness
from lgcp_spde.evidence.neighbours import Neighbours

DISC = ls.Window(shapely.Point(0, 0).buffer(2), (0, 40))


def score(events):
    events = events.sort_values("t")
    neighbours = Neighbours(DISC, events[["x", "y"]].to_numpy(), events["t"].to_numpy())
    return evenness(neighbours, 0.5, 4, np.array([10.0]))[0].score


def test_poisson_events_score_about_zero_however_the_edge_cuts_the_blocks():
    scores = [score(ls.Model(DISC).simulate({"Intercept": 0.0}, seed)) for seed in range(30)]
    assert abs(np.mean(scores)) < 0.55 and np.std(scores) < 1.4  # 3 standard errors of each


def test_a_trend_lowers_the_score_and_inhibition_after_a_delay_raises_it():
    assert score(ls.Model(DISC, "1 + x").simulate({"Intercept": 0.0, "x": 1.0}, 0)) < -2
    truth = {"Intercept": 1.0, "history.alpha": -1.0, "history.beta": 0.25, "history.sigma": 0.25}
    model = ls.Model(DISC, history=ls.Hawkes(eta=0.0, recovery=2.0))
    assert score(model.simulate(truth, 0)) > 2.5
