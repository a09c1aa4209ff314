"""The checks that try a neighbouring model, and the one list that holds them."""

import numpy as np
import pandas as pd
import pytest
import shapely
import twins

import lgcp_spde as ls
from lgcp_spde.cli import main
from lgcp_spde.geometry.mesh import halved

PLANE = ls.Window(shapely.box(0, 0, 10, 10))
TRUTH = {"Intercept": 2.5, "field.sigma": 1.0, "field.range": 2.0}


def fitted(mesh, events, **options):
    return ls.Model(PLANE, field=ls.Matern(mesh, **options)).fit(events, "eb")


@pytest.fixture(scope="module")
def smooth_events():
    return ls.Model(PLANE, field=ls.Matern()).simulate(TRUTH, 0)


def test_one_step_foresees_a_refit_on_the_finer_mesh(smooth_events):
    mesh = ls.build_mesh(PLANE, 0.7)
    coarse, fine = (fitted(each, smooth_events) for each in (mesh, halved(mesh)))
    before, after = coarse.summary(), fine.summary()
    moves = np.log(after["mode"] / before["mode"]).abs() / (before["sd"] / before["mean"])
    assert moves.max() > 0.5
    assert twins.check(coarse, "finer mesh")["value"] == pytest.approx(moves.max(), rel=0.35)


def test_a_mesh_that_inflates_the_range_passes_the_old_check_and_fails_the_trial():
    """A broad field hides a fine one from any check that only reads the fit."""
    fields = [ls.Matern(mesh := ls.build_mesh(PLANE, 0.15)), ls.Matern(mesh, 2)]
    truth = {"Intercept": 2.5, "spatial.sigma": 1.2, "spatial.range": 8.0}
    truth |= {"field.sigma": 0.6, "field.range": 0.6, "field.theta": 1e-3}
    events = ls.Model(ls.Window(PLANE.outline, (0, 1)), field=fields).simulate(truth, 0)
    fit = fitted(ls.build_mesh(PLANE, 1.2), events[["x", "y"]])
    assert twins.check(fit, "mesh against range")["passed"]
    assert not twins.check(fit, "finer mesh")["passed"]


def test_a_field_that_lies_on_its_mesh_needs_no_finer_one():
    mesh = ls.build_mesh(PLANE, 0.7)
    events = ls.Model(PLANE, field=ls.Matern(mesh)).simulate(TRUTH | {"Intercept": 4.0}, 0)
    assert twins.check(fitted(mesh, events), "finer mesh")["passed"]
    assert "finer mesh" not in set(fitted(mesh, events, subgrid=False).checks()["check"])


def test_too_few_knots_fail_the_trial():
    window = ls.Window(None, (0, 100))
    truth = {"Intercept": 3.0, "field.sigma": 1.0, "field.theta": 0.15}
    events = ls.Model(window, field=ls.AR1("auto")).simulate(truth, 0)
    few, many = (ls.Model(window, field=ls.AR1(n)).fit(events, "eb") for n in (9, 300))
    assert not twins.check(few, "finer knots")["passed"]
    assert twins.check(many, "finer knots")["passed"]


def test_a_field_that_stands_in_for_a_trend_is_named(square, coarse):
    truth = {"Intercept": 5.5, "t": -0.9, "field.sigma": 0.5, "field.range": 3, "field.theta": 0.05}
    field = ls.Matern(coarse, 4)
    events = ls.Model(square, "1 + t", field=field).simulate(truth, 0)
    free, held = (ls.Model(square, mean, field=field).fit(events, "eb") for mean in ("1 + t", "1"))
    assert twins.check(free, "field against mean")["passed"]
    assert not twins.check(held, "field against mean")["passed"]


@pytest.mark.parametrize("kind", ["space", "time", "counts"])
def test_a_missing_step_in_the_trend_is_placed(square, kind):
    window = ls.Window(None, (0, 10)) if kind == "time" else square
    counts = ls.Counts(pixel=2.0, time=0.5) if kind == "counts" else None
    right = ls.Model(window, "1 + steps(t, [4, 5])", counts=counts)
    level = np.log(100 / window.area)
    events = right.simulate(dict(zip(right._part.mean.names, [level, 1, 0], strict=True)), 0)
    assert twins.check(right.fit(events), "freer trend")["passed"]
    check = twins.check(ls.Model(window, counts=counts).fit(events), "freer trend")
    assert not check["passed"] and "From 4" in check["finding"]


def test_the_terminal_the_table_and_the_report_list_the_same_failures(tmp_path, capsys):
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 100, 100), rng.uniform(40, 45, 300))
    pd.DataFrame({"t": times}).to_csv(tmp_path / "e.csv", index=False)
    main(["fit", str(tmp_path / "e.csv"), "--no-field", "--no-history", "--out", str(tmp_path)])
    failed = pd.read_csv(tmp_path / "checks.csv").query("~passed")["check"].tolist()
    terminal = capsys.readouterr().out
    report = (tmp_path / "report.html").read_text()
    assert failed == ["freer trend", "residuals"]
    assert all(f"Failed check, {k}:" in terminal and f"<li>{k}: " in report for k in failed)
