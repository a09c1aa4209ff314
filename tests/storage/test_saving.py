"""Saved fits: whole, inert, and readable by later releases."""

import io
import json
import os
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import twins
from kinds import KINDS

import lgcp_spde as ls
from lgcp_spde.storage import archive
from lgcp_spde.storage.archive import read as read_archive
from lgcp_spde.storage.schema import contents

FIXTURES = Path(__file__).parents[1] / "saved"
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


def rewrite(path, change, added=None, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    members |= {"manifest.json": json.dumps(manifest), **(added or {})}
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.fixture
def released(tmp_path):
    """A copy of a file of the first release."""

    def copy(kind):
        path = tmp_path / "fit.lgcp"
        path.write_bytes((FIXTURES / "kinds" / f"{kind}.lgcp").read_bytes())
        return path

    return copy


@pytest.mark.parametrize(
    "term",
    [
        "I(x + 0 * (np.where(1, int, int) != 0 != print('MARKER')))",
        "I(x + 0 * (print('MARKER') == x))",
        "I(x + int)",
        'bs(x, df=4, extrapolation=\'") or print("MARKER") or ("\')',
        "scale(x, _state=0)",
        "I(x.sum())",
        "I(np.load(x))",
        "I(np.matmul(x, x))",
        "I(x + 9**9**9**9)",
        "I(x + abs(9)**abs(99)**9)",
        "I(x + (2 > 1) * 9**19)",
        "I(x + (1 << 99))",
        "I(x == [0] * 10**12)",
        "I(zone * 10**12)",
        "I(np.where(x > 1, 'a', 0) * 10**12)",
        "bs(x, df=10**9)",
        "poly(x, 10**6)",
        "I(poly(poly(x, 90), 90) > 0)",
        "C(x)",
        "C(np.floor(9 * x)):C(np.floor(9 * y))",
        "(x + y + t + height)**40",
        "*".join(f"I(x + {k})" for k in range(40)),
    ],
)
def test_a_saved_formula_can_neither_call_python_nor_exhaust_memory(released, term, capsys):
    def change(manifest):
        mean = manifest["model"]["mean"]
        mean.update(formula=f"1 + {term}")
        mean["sample"] += [[name, mean["sample"][0][1]] for name in ("int", "print")]

    rewrite(path := released("poisson"), change)
    with pytest.raises(ls.InputError, match="not run|needs 'int'|no longer gives"):
        ls.load(path).predict(POINTS)
    assert "MARKER" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "formula",
    [
        "1 + I((x - 2)**2) + {y * 2**-1} + np.sin(2 * np.pi * t / 5) + log(1 + x) + abs(y - 1)",
        "1 + bs(t, knots=[3, 2 * 3], degree=2) + poly(x, 2) + cr(y, df=3, constraints='center')",
        "1 + C(zone, Treatment('w')) * scale(x) + steps(t, [4]) + rbf(y, df=2)",
        "1 + C(x > 1) + I((y > 1) & (zone == 'w')) + np.clip(t, 2, None) + center(y)",
        "1 + C(np.where(t > 5, 'late', 'early'), Sum) + C(np.floor(y / 2)) + (x + y)**2",
    ],
)
def test_ordinary_formulas_run_from_a_file(square, formula, tmp_path):
    zone = ls.Grid([["w", "e"], ["w", "e"]], [1, 3], [1, 3])
    fit = ls.Model(square, formula, covariates={"zone": zone}).fit(twins.uniform_events(300, 0))
    fit.save(tmp_path / "fit")
    points = twins.uniform_events(40, 1)
    pd.testing.assert_frame_equal(ls.load(tmp_path / "fit").predict(points), fit.predict(points))


def array_claiming(shape):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def branch(manifest):
    return manifest["fit"]["branches"][0]


def window(manifest):
    return manifest["model"]["window"]


NESTED = (struct.pack("<BII", 1, 6, 1) * 100_000).hex()


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("full", lambda m: window(m).update(outline=NESTED), "should be polygons"),
        ("full", lambda m: window(m).update(crs="+init=/a/file:1"), "names a file"),
        ("full", lambda m: m["fit"]["problem"].update(resolution=10**6), "resolution"),
        ("full", lambda m: branch(m)["subgrid"]["grain"].update(edge=1e-200), "absurd"),
        ("full", lambda m: m["fit"]["events"].update(times=m["fit"]["shares"]), "events.times"),
        (
            "full",
            lambda m: m["model"]["field"].update(knots=m["fit"]["events"]["times"]),
            "shape",
        ),
        ("full", lambda m: m["fit"]["branches"].extend([branch(m)] * 9000), "far more often"),
        ("rotation", lambda m: m["model"]["history"].update(frame_length=1e-9), "frames"),
    ],
)
def test_entries_that_no_fit_has_are_refused(released, kind, change, words):
    rewrite(path := released(kind), change, compression=zipfile.ZIP_DEFLATED)
    with pytest.raises(ls.InputError, match=f"damaged.*{words}"):
        ls.load(path)


def test_a_term_of_a_later_release_is_refused_by_name(released):
    rewrite(
        path := released("full"), lambda m: m["model"]["settings"]["field.sigma"].update(prior="np")
    )
    with pytest.raises(ls.InputError, match="kind 'np', which this release does not know"):
        ls.load(path)


def test_a_file_cannot_set_other_attributes(released):
    rewrite(path := released("full"), lambda m: window(m).update(area=1, contains=0))
    assert ls.load(path).window.area == 24


@pytest.mark.parametrize(
    ("content", "compression", "words"),
    [
        (lambda: array_claiming((10**12,)), zipfile.ZIP_STORED, "claims"),
        (lambda: array_claiming((10**15, 0)), zipfile.ZIP_STORED, "absurd"),
        (lambda: bytes(300_000_000), zipfile.ZIP_DEFLATED, "unpack"),
        (lambda: b"", zipfile.ZIP_BZIP2, "another method"),
    ],
)
def test_a_small_file_cannot_claim_much_memory(released, content, compression, words):
    rewrite(path := released("full"), len, {"arrays/0.npy": content()}, compression)
    with pytest.raises(ls.InputError, match=words):
        ls.load(path)


def test_code_in_a_saved_formula_is_not_run(saved, tmp_path):
    _, path, covariates = saved
    formula = f"1 + I(open({str(tmp_path / 'ran')!r}, 'w') and r)"
    rewrite(path, lambda manifest: manifest["model"]["parts"][0]["mean"].update(formula=formula))
    with pytest.raises(ls.InputError, match="not run"):
        ls.load(path, covariates=covariates).predict(POINTS)
    assert not (tmp_path / "ran").exists()


def test_damaged_and_newer_files_are_explained(saved):
    _, path, _ = saved
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as members:
        largest = max(members.infolist(), key=lambda member: member.compress_size)
    place = largest.header_offset + largest.compress_size // 2
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content in b"", b"x,y", whole[:-100], flipped:
        path.write_bytes(content)
        with pytest.raises(ls.InputError, match="damaged"):
            ls.load(path)
    path.write_bytes(whole)
    rewrite(path, lambda manifest: manifest.update(version=archive.VERSION + 1))
    with pytest.raises(ls.InputError, match="Upgrade"):
        ls.load(path)
    rewrite(path, lambda manifest: manifest.update(version=3))
    with pytest.raises(ls.InputError, match="no release wrote"):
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
    summary, field = (pd.DataFrame(**known[name]) for name in ("summary", "field"))
    for table, old in (fit.summary(), twins.corrected(summary)), (fit.field(), field):
        pd.testing.assert_frame_equal(table, old, check_names=False, check_dtype=False, rtol=1e-6)
    exact = pd.DataFrame(**known["predict"])
    gaps = (fit.predict(exact[[*"xyt"]])["intensity"] - exact["intensity"]) / exact["intensity_sd"]
    assert gaps.abs().max() < 0.2 and fit.window.gaps and fit.window.crs


def test_version_1_says_which_checks_need_its_functions():
    fit = ls.load(FIXTURES / "version1.lgcp")
    assert "Not checked, residuals:" in repr(fit) and "residuals" not in set(fit.checks()["check"])


def opened_whole(name):
    """The kept fit, once its tables are seen to be those kept beside it."""
    fit = ls.load(FIXTURES / f"{name}.lgcp")
    known = json.loads((FIXTURES / f"{name}.json").read_text())
    total = pd.DataFrame(**known.pop("expected_count"))
    for name, stored in known.items():
        old = pd.DataFrame(**stored)
        table = getattr(fit, name)().loc[old.index, old.columns]
        pd.testing.assert_frame_equal(table, old, check_names=False, check_dtype=False, rtol=1e-6)
    assert ((fit.expected_count()["mean"] - total["mean"]).abs() < 0.2 * total["sd"]).all()
    return fit


def test_version_5_opens_whole_with_every_kind_of_component():
    """Never remake this file."""
    fit = opened_whole("version5_components")
    curve = fit.effect("s(y)", at=[np.pi / 2, 3.8])["mean"]
    assert curve[0] - curve[1] == pytest.approx(1 - np.sin(3.8), abs=0.5)


@pytest.mark.parametrize("kind", ["joint", "marks"])
def test_version_5_opens_whole_with_several_parts(kind):
    """Never remake these files. The joint fit has every kind of observation, and two types."""
    fit = ls.load(FIXTURES / f"version5_{kind}.lgcp")
    known = json.loads((FIXTURES / "version5_parts.json").read_text())[kind]
    predictions = known.pop("predict")
    for name, stored in known.items():
        old = pd.DataFrame(**stored)
        table = getattr(fit, name)().loc[old.index, old.columns]
        pd.testing.assert_frame_equal(table, old, check_names=False, check_dtype=False, rtol=1e-6)
    for name, (column, mean, sd) in predictions.items():
        own = fit[name] if name else fit
        found = own.predict({"x": [1.0], "y": [2.0], "t": [5.0], "depth": [0.5]})[column]
        assert found.item() == pytest.approx(mean, abs=0.2 * sd)


def test_version_5_opens_whole_without_its_functions():
    """Never remake this file. It has a refined mesh, delays that were found, and a function."""
    fit = ls.load(FIXTURES / "version5_refined.lgcp")
    for name, known in json.loads((FIXTURES / "version5_refined.json").read_text()).items():
        old = pd.DataFrame(**known)
        table = getattr(fit, name)().loc[old.index, old.columns]
        pd.testing.assert_frame_equal(table, old, check_names=False, check_dtype=False, rtol=1e-6)
    assert "residuals" in set(fit.checks()["check"]) and "Not checked" not in repr(fit)


@pytest.mark.parametrize("kind", ["etas", "saturating", "survival", "counts"])
def test_version_1_of_every_kind_of_model_opens_whole(kind):
    """Never remake these files either."""
    fit = ls.load(FIXTURES / f"version1_{kind}.lgcp")
    known = json.loads((FIXTURES / "version1_family.json").read_text())[kind]
    summary, total = (pd.DataFrame(**known[name]) for name in ("summary", "expected_count"))
    pd.testing.assert_frame_equal(
        fit.summary(), twins.corrected(summary), check_names=False, rtol=1e-6
    )
    gap = fit.expected_count()["mean"] - total["mean"]
    assert (gap.abs() < 0.2 * total["sd"]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_that_the_first_release_saved_opens_whole(kind, tmp_path):
    """It is also saved again, and then holds the same fields."""
    path = FIXTURES / "kinds" / f"{kind}.lgcp"
    known = json.loads((FIXTURES / "kinds" / "tables.json").read_text())[kind]
    ls.load(path).save(tmp_path / "again")
    assert fields_of(tmp_path / "again") == fields_of(path)
    fit = ls.load(tmp_path / "again")
    for name in ("summary", "derived"):
        table = getattr(fit, name)()
        assert list(table.index) == known[name]["index"]
        np.testing.assert_allclose(table, twins.corrected(pd.DataFrame(**known[name])), rtol=1e-9)
    checks = twins.corrected_checks(pd.DataFrame(**known["checks"])["passed"], kind)
    assert fit.checks().set_index("check")["passed"][checks.index].tolist() == checks.tolist()
    count = pd.DataFrame(**known["count"]).iloc[0]
    assert fit.expected_count()["mean"].item() == pytest.approx(
        count["mean"], abs=0.2 * count["sd"]
    )
    assert len(fit.predict(grid=3)) and fit.residuals()["observed"].sum() == count["observed"]


def fields_of(path):
    """The model and the fit as they are read, with a digest in place of each array."""

    def digested(item):
        if isinstance(item, np.ndarray):
            return item.shape, f"{np.abs(item[np.isfinite(item)]).sum():.9g}"
        if isinstance(item, dict):  # version 1 did not say how the events were recorded
            return {k: digested(v) for k, v in item.items() if v is not None and k != "reading"}
        return [digested(each) for each in item] if isinstance(item, list | tuple) else item

    tree = contents.read(*read_archive(io.BytesIO(path.read_bytes()), path))
    return digested([tree["model"], tree["solutions"], tree["record"]["marks"]])


def test_version_5_opens_whole():
    """Never remake this file. It has a season beside a slope, a taper and a widening."""
    opened_whole("version5")
    with zipfile.ZipFile(FIXTURES / "version5.lgcp") as members:
        branch = json.loads(members.read("manifest.json"))["fit"]["branches"][0]
    assert branch["integral"]["design_in_time"]
