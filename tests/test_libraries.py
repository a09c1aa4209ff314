"""What the package assumes of its machine, and of the libraries that it calls."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
import twins

import lgcp_spde as ls
from lgcp_spde._util import lanes, threads

EVENTS = twins.uniform_events(60, 0)


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )


def test_it_imports_where_numba_has_nowhere_to_cache():
    """Root can write anywhere, so numba's own test of a folder is made to fail."""
    done = python(
        "import tempfile\n"
        "def refuse(*_, **__): raise PermissionError\n"
        "tempfile.TemporaryFile = refuse\n"
        "import lgcp_spde"
    )
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1


def test_a_numba_that_breaks_the_vectors_gets_the_plain_lanes(monkeypatch, caplog):
    monkeypatch.setattr(lanes, "_NEWEST_TESTED", (0, 1))
    assert lanes._choose() is lanes.vector
    monkeypatch.setattr(lanes.vector, "larger", None)
    assert lanes._choose() is lanes.plain and "slower" in caplog.text


def test_a_covariate_is_used_only_under_its_whole_name(square):
    def absent(x, y):
        raise AssertionError

    covariates = {"depth": lambda x, y: 1 + x} | dict.fromkeys(["dep", "log", "df", "a"], absent)
    model = ls.Model(square, "log(depth) + bs(t, df=3)", covariates=covariates)
    assert list(model._part.mean.covariates) == ["depth"]


def test_a_covariate_from_cut_survives_a_save(square, tmp_path):
    covariates = {"band": lambda x, y: pd.cut(x, [-1, 2, 3, 10])}
    fit = ls.Model(square, "1 + band", covariates=covariates).fit(EVENTS)
    loaded = twins.assert_reloads(fit, tmp_path, covariates=covariates)
    pd.testing.assert_frame_equal(loaded.predict(EVENTS), fit.predict(EVENTS))


def test_nullable_columns_are_saved(tmp_path):
    columns = {
        "dose": pd.array([1, 2, 4], "Int64"),
        "old": pd.array([True, False, False], "boolean"),
    }
    window = ls.Window(None, (0, 10), sequences=pd.DataFrame(columns | {"sequence": [*"abc"]}))
    fit = ls.Model(window, "1 + dose + old").fit(EVENTS[["t"]].assign(sequence=[*"abc"] * 20))
    twins.assert_reloads(fit, tmp_path)


def test_regions_keep_the_order_of_a_categorical(square, tmp_path):
    shapes = [shapely.box(k, 0, k + 2, 4) for k in (0, 2, 10)]
    zone = ls.Regions(shapes, pd.Categorical(["high", "low", "far"], ["far", "low", "mid", "high"]))
    fit = ls.Model(square, "1 + zone", covariates={"zone": zone}).fit(EVENTS, "ml")
    west = (EVENTS["x"] < 2).sum()
    assert fit.summary().loc["zone[T.high]", "mean"] == pytest.approx(
        np.log(west / (60 - west)), abs=1e-3
    )
    assert len(twins.assert_reloads(fit, tmp_path).predict(EVENTS)) == 60


@pytest.mark.parametrize("mean", ["C(t // 4)", "era"])
def test_a_forecast_into_a_new_level_says_what_would_work(square, mean):
    era = {"era": lambda x, y, t: np.where(t < 5, "early", np.where(t <= 12, "late", "new"))}
    fit = ls.Model(square, mean, covariates=era).fit(EVENTS)
    assert fit.forecast(11.9, runs=2)["mean"].item() > 0
    with pytest.raises(ls.InputError, match="has the level ('new'|3).*did not occur in the period"):
        fit.forecast(15, runs=2)


def test_empty_runs_count_in_a_forecasts_events(square):
    fit = ls.Model(square).fit(EVENTS)
    events = fit.forecast_events(10.1, seed=1)
    counts = events.groupby("run", observed=False).size()
    assert len(counts) == events.attrs["runs"] == 200 and (counts == 0).sum() > 50
    assert counts.mean() == pytest.approx(fit.forecast(10.1, seed=1)["mean"].item())


def test_arviz_takes_a_term_with_a_slash(square, tmp_path):
    arviz = pytest.importorskip("arviz")
    ls.Model(square, "1 + I(x/10)").fit(EVENTS).to_arviz(10).to_netcdf(tmp_path / "a.nc")
    assert list(arviz.from_netcdf(tmp_path / "a.nc").posterior) == ["Intercept", "I(x ÷ 10)"]


def test_compiling_is_announced_once_and_only_when_it_happens(tmp_path):
    program = (
        "import numpy as np; from lgcp_spde.linalg import symbolic\n"
        "symbolic.postorder(np.arange(3), np.arange(2))\n"
        "symbolic.fill_pattern(np.arange(3), np.arange(2))"
    )
    options = {"capture_output": True, "text": True, "check": True}
    options["env"] = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = [subprocess.run([sys.executable, "-c", program], **options).stderr for _ in range(2)]
    assert [text.count("is compiling") for text in said] == [1, 0]


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/job/a", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_the_way_to_the_processs_cgroup_is_found(tmp_path, monkeypatch, line, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("1000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"1:pids:/other\n{line}\n")
    monkeypatch.delenv("LGCP_SPDE_MEMORY_GB", raising=False)
    monkeypatch.setattr(threads, "_CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "_OWN_CGROUPS", tmp_path / "own")
    assert threads.memory_limit() == 1000


def test_plain_lanes_keep_their_compiled_code_apart():
    program = "from lgcp_spde._util import lanes; print(lanes.decayed._cache._impl.filename_base)"
    plain = python(program, LGCP_SPDE_LANES="plain").stdout.strip()
    assert "decayed" in plain and plain != lanes.decayed._cache._impl.filename_base


def test_a_release_never_opens_the_compiled_code_of_another():
    from lgcp_spde.linalg import symbolic

    assert ls.__version__.replace(".", "_") in symbolic.postorder._cache._impl.filename_base
