"""Threads, and the line of progress."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from lgcp_spde._util.threads import in_parallel
from lgcp_spde.estimation import progress


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setenv("LGCP_SPDE_THREADS", "2")


@pytest.mark.usefixtures("two_threads")
def test_each_row_is_done_once_even_when_a_kernel_shares_out_its_own():
    done = np.zeros((256, 256), int)

    def columns(start, stop, rows):
        done[rows, start:stop] += 1

    before = threading.enumerate()
    in_parallel(lambda start, stop: in_parallel(columns, 256, slice(start, stop)), 256)
    assert (done == 1).all() and set(threading.enumerate()) <= set(before)


@pytest.mark.usefixtures("two_threads")
def test_pieces_run_side_by_side_and_an_error_reaches_the_caller():
    both = threading.Barrier(2, timeout=30)

    def kernel(start, stop):
        both.wait()
        if start:
            raise MemoryError

    with pytest.raises(MemoryError):
        in_parallel(kernel, 2, work=1e9)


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
