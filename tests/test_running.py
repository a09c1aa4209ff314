"""Threads, the line of progress, and compiling ahead."""

import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from lgcp_spde._util.helpers import Helpers
from lgcp_spde.estimation import progress


def test_each_task_runs_once_even_when_tasks_share_out_tasks():
    helpers = Helpers()
    done = []

    def outer(k):
        helpers.share([lambda j=j: done.append((k, j)) for j in range(20)], 3)

    helpers.share([lambda k=k: outer(k) for k in range(20)], 3)
    assert sorted(done) == [(k, j) for k in range(20) for j in range(20)]


def test_tasks_run_side_by_side_and_a_helpers_error_reaches_the_caller():
    both = threading.Barrier(2, timeout=30)
    caller = threading.current_thread()

    def task():
        both.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        Helpers().share([task, task], 2)


def test_helpers_leave_when_there_is_no_work():
    before = set(threading.enumerate())
    Helpers().share([int, int], 2)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_progress_names_the_stage_and_counts_down(monkeypatch):
    clock = iter(range(0, 1000, 2))
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    line = progress.Progress(True)

    def after(stage, count):
        for _ in range(count):
            line(stage)
        return line.bar.desc

    stages = {"maximising": 10, "integrating": 30}
    line.expect(stages, settled=False)
    assert after("choosing", 2) == "Fitting: choosing"
    assert after("choosing", 5) == "Fitting: choosing, at least 80 s left"
    line.expect(stages, settled=True)
    assert after("maximising", 5) == "Fitting: maximising, about 70 s left"
    assert after("integrating", 22) == "Fitting: integrating, about 16 s left"
    assert after("integrating", 18) == "Fitting: integrating, about 16 s left"  # it has overrun
    line.bar.close()


FIRST_RUN = """
import shapely, twins, lgcp_spde as ls
from lgcp_spde.history.integrals.on_lattice import _integrate
window = ls.Window(shapely.box(0, 0, 4, 4), (0, 10))
ls.Model(window, history=ls.Hawkes(sigma=0.05, eta=0.0)).fit(twins.uniform_events(50, 0), "ml")
print(sum(_integrate.stats.cache_hits.values()), sum(_integrate.stats.cache_misses.values()))
"""


@pytest.mark.reference
def test_a_first_run_loads_what_a_second_process_compiled(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "LGCP_SPDE_THREADS": "2"}
    settings["PYTHONPATH"] = os.path.dirname(__file__)
    command = [sys.executable, "-c", FIRST_RUN]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.stdout.split() == ["1", "0"], run.stderr
