import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import twins

import lgcp_spde as ls

pytestmark = pytest.mark.filterwarnings("ignore::lgcp_spde.FitWarning")


def survey(window, slope=lambda x, y, t: x):
    model = ls.Model(window, "1 + z", covariates={"z": slope})
    jobs = {f"galaxy {k}": (model, twins.uniform_events(50 * k, k)) for k in (1, 2, 3)}
    return {"broken": (model, twins.uniform_events(5, 0).assign(x=np.nan))} | jobs


def test_one_failure_is_a_row_and_the_rest_match_single_fits(square):
    jobs = survey(square)
    with pytest.warns(ls.FitWarning, match="1 of 4 fits.*broken"):
        table = ls.fit_many(jobs, method="ml")
    assert "Column 'x'" in table["error"][0] and not table["converged"][0]
    model, events = jobs["galaxy 2"]
    single = model.fit(events, "ml").summary()
    np.testing.assert_array_equal(table.query("name == 'galaxy 2'")[single.columns], single)


@pytest.mark.reference
@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
)
def test_executors_give_the_local_table(square, pool):
    with pool(2) as executor:
        table = ls.fit_many(survey(square), executor=executor)
    pd.testing.assert_frame_equal(table, ls.fit_many(survey(square)))


@pytest.mark.reference
def test_a_dask_worker_killed_in_mid_fit_loses_nothing(square, tmp_path):
    distributed = pytest.importorskip("distributed")
    home, marker = os.getpid(), tmp_path / "killed"

    def fatal_once(x, y, t):
        if os.getpid() != home and not marker.exists():
            marker.touch()
            os._exit(1)
        return x

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        table = ls.fit_many(survey(square, fatal_once), executor=client)
    assert marker.exists()
    pd.testing.assert_frame_equal(table, ls.fit_many(survey(square)))


def test_an_interrupted_survey_resumes_to_the_same_table(square, tmp_path, monkeypatch):
    whole, fit, calls = ls.fit_many(survey(square)), ls.Model.fit, []

    def interrupted_once(model, events, **options):
        calls.append(len(events))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return fit(model, events, **options)

    monkeypatch.setattr(ls.Model, "fit", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        ls.fit_many(survey(square), checkpoint=tmp_path)
    resumed = ls.fit_many(survey(square), checkpoint=tmp_path)
    assert calls == [50, 100, 100, 150]
    pd.testing.assert_frame_equal(resumed, whole, check_exact=True)


def test_a_foreign_or_damaged_checkpoint_is_refused(square, tmp_path):
    jobs = survey(square)
    ls.fit_many(jobs, checkpoint=tmp_path)
    for other, options in [
        (survey(square, lambda x, y, t: y), {}),
        (jobs | {"galaxy 1": jobs["galaxy 2"]}, {}),
        (jobs, {"method": "ml"}),
    ]:
        with pytest.raises(ls.InputError, match="other events, another model"):
            ls.fit_many(other, checkpoint=tmp_path, **options)
    next(tmp_path.glob("*.json")).write_text("{")
    with pytest.raises(ls.InputError, match="damaged"):
        ls.fit_many(jobs, checkpoint=tmp_path)


def test_bad_arguments_are_refused_before_any_fit(square):
    with pytest.raises(ls.InputError, match="Unknown option methd"):
        ls.fit_many(survey(square), methd="ml")
    with pytest.raises(ls.InputError, match=r"name: \(model, events\)"):
        ls.fit_many([ls.Model(square)])
