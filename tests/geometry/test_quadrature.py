import numpy as np
import pytest
import shapely

import lgcp_spde as ls
from lgcp_spde.geometry.cells import clip_mesh, plain_cells
from lgcp_spde.geometry.rules import refinement
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.rules.refinement import (
    refine_for_crowding,
    refine_for_features,
    splits_for_slopes,
)


def on_points(rule, function):
    return function(*rule.cells.points.T[..., None], rule.times)


def integrate(rule, function):
    return (rule.weights() * on_points(rule, function)).sum()


def test_clipped_rule_is_exact_for_quadratics_in_space_and_cubics_in_time():
    window = ls.Window(shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 2, 3)))
    rule = Quadrature(clip_mesh(ls.build_mesh(window, 0.9), window), np.array([0.0, 0.5, 2]))
    assert integrate(rule, lambda x, y, t: x * y * t**3) == pytest.approx((64 - 6) * 4, rel=1e-12)


def test_doubling_converges_at_fourth_order(square):
    rule = Quadrature(plain_cells(square, 3), np.linspace(0, 10, 4))
    exact = np.expm1(4) * np.expm1(2) * 2 * np.expm1(3) / 0.3
    errors = [
        abs(integrate(r, lambda x, y, t: np.exp(x + y / 2 + 0.3 * t)) - exact)
        for r in (rule, rule.doubled())
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


def test_refinement_finds_a_jump_in_space_and_in_time(square):
    def step(x, y, t):
        return 1.0 * ((x - 2) ** 2 + (y - 2) ** 2 < 1) + (t > np.pi)

    probes = np.random.default_rng(0).random((20_000, 3)) * [4, 4, 10]
    rule = refine_for_features(
        Quadrature(plain_cells(square, 3), np.array([0.0, 10])),
        lambda places, times: step(*places.T, times)[:, None],
        probes[:, :2],
        probes[:, 2],
        np.full(len(probes), 0.1),
    )
    assert integrate(rule, step) == pytest.approx(10 * np.pi + 16 * (10 - np.pi), rel=1e-3)


def test_crowded_cells_are_split_and_others_left(square):
    rule = Quadrature(plain_cells(square, 4), np.linspace(0, 10, 3))
    refined = refine_for_crowding(rule, np.tile([0.3, 0.1], (1000, 1)), np.full(1000, 1.0))
    assert refined.cells.areas.min() < rule.cells.areas.min() / 200
    assert len(refined.cells) < len(rule.cells) + 20
    assert refined.weights().sum() == pytest.approx(160)


def test_refining_for_slopes_cuts_the_error_for_few_points(square):
    def log_rate(x, y, t):
        return -6 * x + 0 * t

    rule = Quadrature(plain_cells(square, 8), np.linspace(0, 10, 5))
    values = on_points(rule, log_rate)
    refined = rule.split(
        *splits_for_slopes(rule, rule.weights() * np.exp(values), values, 0, 10**6)
    )
    errors = [abs(integrate(r, lambda *a: np.exp(log_rate(*a))) - 40 / 6) for r in (rule, refined)]
    assert errors[1] < errors[0] / 5
    assert refined.size < 2 * rule.size


def test_even_steps_stay_even_when_a_cycle_outruns_the_budget(monkeypatch):
    """Ten years in 8 even steps average a season out, and in 11 uneven ones do not."""
    window = ls.Window(shapely.box(0, 0, 1, 1), (0, 10))
    rule = Quadrature(plain_cells(window), np.linspace(0, 10, 5))
    monkeypatch.setattr(refinement, "_SPARE_POINTS", int(0.8 * rule.size))
    probes = np.random.default_rng(0).random((2000, 3)) * [1, 1, 10]

    def season(places, times):
        return np.sin(2 * np.pi * times)[:, None]

    rule = refine_for_features(rule, season, probes[:, :2], probes[:, 2], np.ones(2000))
    total = (rule.weights() * np.exp(0.7 * np.sin(2 * np.pi * rule.times + 1))).sum()
    assert len(rule.steps) == 9 and total == pytest.approx(10 * np.i0(0.7), rel=2e-3)
