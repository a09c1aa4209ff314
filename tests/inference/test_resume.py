"""One fit, shared out over an executor or resumed from a checkpoint."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import shapely
import twins

import lgcp_spde as ls
from lgcp_spde.inference.hyper.objective import Objective

WINDOW = ls.Window(shapely.box(0, 0, 6, 6), (0, 30))
TRUTH = {"Intercept": 0.5, "z": 0.1, "field.sigma": 0.8, "history.alpha": -0.8}


def model(slope=lambda x, y, t: x, recovery=(0.9, 1.0)):
    field = ls.Matern(ls.build_mesh(WINDOW, 1.5), 3, range=4.0, theta=0.03)
    history = ls.Hawkes(beta=0.4, sigma=0.25, eta=0.0, recovery=recovery)
    return ls.Model(WINDOW, "1 + z", covariates={"z": slope}, field=field, history=history)


def events():
    return model(recovery=1).simulate(TRUTH, 0)


@pytest.fixture(scope="module")
def local():
    return {solver: model().fit(events(), solver=solver) for solver in ("direct", "iterative")}


@pytest.fixture
def evaluations(monkeypatch):
    """The thread of each evaluation in this process."""
    calls, evaluate = [], Objective._evaluate

    def counted(*arguments):
        calls.append(threading.get_ident())
        return evaluate(*arguments)

    monkeypatch.setattr(Objective, "_evaluate", counted)
    return calls


def assert_same(fit, expected):
    """Newton's method starts from other places, so the last digits differ."""
    for table in (ls.Fit.summary, ls.Fit.field):
        a, b = table(fit), table(expected)
        assert ((a[["mean", "sd"]] - b[["mean", "sd"]]).abs().max(axis=1) < 1e-3 * b["sd"]).all()
    assert fit.log_marginal_likelihood == pytest.approx(expected.log_marginal_likelihood, abs=1e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
)
@pytest.mark.reference
def test_an_executor_does_most_of_the_work_for_the_same_fit(local, evaluations, pool, solver):
    model().fit(events(), solver=solver)
    alone = len(evaluations)
    with pool(2) as executor:
        assert_same(model().fit(events(), solver=solver, executor=executor), local[solver])
    assert evaluations[alone:].count(threading.get_ident()) < alone / 2


def test_a_failing_executor_loses_nothing(local):
    with ThreadPoolExecutor(1) as executor:
        pass
    with pytest.warns(ls.FitWarning, match="run here instead"):
        assert_same(model().fit(events(), solver="direct", executor=executor), local["direct"])
    with pytest.raises(ls.InputError, match="executor must be"):
        model().fit(events(), executor=4)


@pytest.mark.reference
def test_a_dask_worker_killed_in_mid_search_loses_nothing(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def arm():
        evaluate, calls = Objective._evaluate, []

        def fatal_once(*arguments):
            calls.append(None)
            if len(calls) == 3 and not marker.exists():
                marker.touch()
                os._exit(1)
            return evaluate(*arguments)

        Objective._evaluate = fatal_once

    here = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **here) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(arm)
        fit = model().fit(events(), solver="direct", executor=client)
    assert marker.exists()
    assert_same(fit, local["direct"])


KILLED = """
import os, signal, sys
sys.path.append('..')
from test_resume import Objective, events, model

evaluate, calls = Objective._evaluate, []

def fatal(*arguments):
    calls.append(None)
    if len(calls) == 9:
        os.kill(os.getpid(), signal.SIGKILL)
    return evaluate(*arguments)

Objective._evaluate = fatal
model().fit(events(), solver=sys.argv[1], checkpoint=sys.argv[2])
"""


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.reference
def test_a_killed_fit_resumes_to_the_same_answer(local, evaluations, tmp_path, solver):
    model().fit(events(), solver=solver)
    whole = len(evaluations)
    for _ in range(2):
        command = [sys.executable, "-c", KILLED, solver, tmp_path]
        assert subprocess.run(command, cwd=Path(__file__).parent).returncode == -9
    resumed = model().fit(events(), solver=solver, checkpoint=tmp_path)
    assert_same(resumed, local[solver])
    assert len(evaluations) - whole < whole - 12
    evaluations.clear()
    again = model().fit(events(), solver=solver, checkpoint=tmp_path)
    assert again.summary().equals(resumed.summary()) and not evaluations


def test_damaged_records_are_computed_again(local, tmp_path):
    model().fit(events(), solver="direct", checkpoint=tmp_path)
    for k, path in enumerate(sorted(tmp_path.glob("*.npz"))[::4]):
        content = path.read_bytes()
        path.write_bytes([b"", content[:100], content[:200] + b"?" * 8 + content[208:]][k % 3])
    assert_same(model().fit(events(), solver="direct", checkpoint=tmp_path), local["direct"])


def test_a_checkpoint_of_another_fit_is_refused(tmp_path):
    model().fit(events(), "eb", checkpoint=tmp_path)
    for other, catalogue, options in [
        (model(), events()[1:], {}),
        (model(lambda x, y, t: y), events(), {}),
        (model(recovery=1.0), events(), {}),
        (model(), events(), {"seed": 1}),
        (model(), twins.uniform_events(50, 0), {"solver": "iterative"}),
    ]:
        with pytest.raises(ls.InputError, match="other events, another model"):
            other.fit(catalogue, "eb", checkpoint=tmp_path, **options)
