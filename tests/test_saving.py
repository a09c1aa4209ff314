"""Saved fits: whole, inert, and readable by later releases."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import twins

import lgcp_spde as ls

FIXTURES = Path(__file__).parent / "saved"
POINTS = twins.uniform_events(5, 9)
TABLES = (
    *(ls.Fit.summary, ls.Fit.derived, ls.Fit.checks, ls.Fit.expected_count),
    lambda fit: fit.draws(20, seed=3),
)


def assert_same(fit, loaded, *calls):
    for call in (*TABLES, *calls):
        pd.testing.assert_frame_equal(call(loaded), call(fit), rtol=1e-6)
    assert (
        repr(fit) == repr(loaded) and fit.log_marginal_likelihood == loaded.log_marginal_likelihood
    )


def test_a_loaded_fit_gives_the_same_answers(each_solver, tmp_path):
    each_solver.save(tmp_path / "a")
    ls.load(tmp_path / "a").save(tmp_path / "b")
    assert_same(
        each_solver,
        ls.load(tmp_path / "b"),
        ls.Fit.field,
        ls.Fit.residuals,
        lambda fit: fit.predict(POINTS),
        lambda fit: fit.forecast(11, runs=3, seed=1),
    )


def test_pooled_sheared_and_profiled_fits_are_kept(square, tmp_path):
    history = ls.Hawkes(
        beta=1, sigma=ls.LogNormal(0.3, 0.1), recovery=[0, 1], rotation=ls.Rotation(1, 0.1)
    )
    events = twins.uniform_events(60, 0).assign(t_error=0.1).set_axis([f"e{k}" for k in range(60)])
    fit = ls.Model(square, history=history).fit(events, "ml", imputations=2)
    fit.save(tmp_path / "a")
    calls = ls.Fit.rescaled_gaps, lambda fit: fit.profile("history.recovery")
    assert_same(fit, ls.load(tmp_path / "a"), *calls)


@pytest.fixture
def saved(square, tmp_path):
    covariates = {"r": lambda x, y: np.hypot(x, y), "zone": lambda x, y: np.where(y < 2, "s", "n")}
    model = ls.Model(
        square, "1 + bs(r, df=3) + zone", covariates=covariates, offset=lambda x, y: x / 9
    )
    (fit := model.fit(twins.uniform_events(90, 0))).save(tmp_path / "fit")
    return fit, tmp_path / "fit", covariates


def test_functions_are_asked_for_only_at_new_points(saved):
    fit, path, covariates = saved
    assert_same(fit, ls.load(path))
    with pytest.raises(ls.InputError, match=r"covariates=\{'r'"):
        ls.load(path).predict(POINTS)
    with pytest.raises(ls.InputError, match="offset="):
        ls.load(path, covariates=covariates).predict(POINTS)
    with pytest.raises(ls.InputError, match="'r' differs"):
        ls.load(path, covariates={"r": lambda x, y: x})
    loaded = ls.load(path, covariates=covariates, offset=lambda x, y: x / 9)
    assert_same(fit, loaded, lambda fit: fit.predict(POINTS))


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_code_in_a_saved_formula_is_not_run(saved, tmp_path):
    _, path, covariates = saved
    formula = f"1 + I(open({str(tmp_path / 'ran')!r}, 'w') and r)"
    rewrite(path, lambda manifest: manifest["model"]["mean"].update(formula=formula))
    with pytest.raises(ls.InputError, match="not run"):
        ls.load(path, covariates=covariates).predict(POINTS)
    assert not (tmp_path / "ran").exists()


def test_damaged_and_newer_files_are_explained(saved):
    _, path, _ = saved
    whole = path.read_bytes()
    flipped = whole[:99_999] + bytes([whole[99_999] ^ 1]) + whole[100_000:]
    for content in b"", b"x,y", whole[:-100], flipped:
        path.write_bytes(content)
        with pytest.raises(ls.InputError, match="damaged"):
            ls.load(path)
    path.write_bytes(whole)
    rewrite(path, lambda manifest: manifest.update(version=2))
    with pytest.raises(ls.InputError, match="Upgrade"):
        ls.load(path)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    fit, path, _ = saved

    def full(descriptor):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ls.InputError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


def test_version_1_opens_whole():
    """Never remake this file: it stands for those that users hold."""
    fit = ls.load(FIXTURES / "version1.lgcp", covariates={"r": lambda x, y: np.hypot(x, y)})
    known = json.loads((FIXTURES / "version1.json").read_text())
    for name in ("summary", "field"):
        table = getattr(fit, name)()
        pd.testing.assert_frame_equal(
            table, pd.DataFrame(**known[name]), check_names=False, check_dtype=False, rtol=1e-6
        )
    exact = pd.DataFrame(**known["predict"])
    gaps = (fit.predict(exact[[*"xyt"]])["intensity"] - exact["intensity"]) / exact["intensity_sd"]
    assert gaps.abs().max() < 0.2 and fit.window.gaps and fit.window.crs


@pytest.mark.parametrize("kind", ["etas", "saturating", "survival", "counts"])
def test_version_1_of_every_kind_of_model_opens_whole(kind):
    """Never remake these files either."""
    fit = ls.load(FIXTURES / f"version1_{kind}.lgcp")
    known = json.loads((FIXTURES / "version1_family.json").read_text())[kind]
    summary, total = (pd.DataFrame(**known[name]) for name in ("summary", "expected_count"))
    pd.testing.assert_frame_equal(fit.summary(), summary, check_names=False, rtol=1e-6)
    gap = fit.expected_count()["mean"] - total["mean"]
    assert (gap.abs() < 0.2 * total["sd"]).all()
