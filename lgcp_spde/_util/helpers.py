"""Threads that wait a moment for more work, since starting one costs as much as a small task."""

import os
import queue
import threading
from collections.abc import Callable, Sequence

_LINGER = 0.25  # seconds


class _Job:
    """Tasks that any thread may take, each once."""

    def __init__(self, tasks: Sequence[Callable[[], object]]) -> None:
        self._waiting = list(tasks)[::-1]
        self._unfinished = len(tasks)
        self._lock = threading.Lock()
        self._done = threading.Lock()
        self._done.acquire()
        self._errors: list[BaseException] = []

    def work(self) -> None:
        while True:
            try:
                task = self._waiting.pop()
            except IndexError:
                return
            try:
                if not self._errors:
                    task()
            except BaseException as error:
                self._errors.append(error)
            del task  # it holds the caller's arrays
            with self._lock:
                self._unfinished -= 1
                if not self._unfinished:
                    self._done.release()

    def wait(self) -> None:
        self._done.acquire()
        if self._errors:
            raise self._errors[0]


class Helpers:
    """The caller works too, and waits only for tasks that a helper has begun. So a task may share
    out tasks of its own, and a helper that has just left is never missed."""

    def __init__(self) -> None:
        self._forget()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self._threads: set[threading.Thread] = set()

    def _serve(self) -> None:
        try:
            while True:
                self._jobs.get(timeout=_LINGER).work()
        except queue.Empty:
            self._threads.discard(threading.current_thread())

    def share(self, tasks: Sequence[Callable[[], object]], threads: int) -> None:
        """Run the tasks on that many threads, of which this is one."""
        job = _Job(tasks)
        for _ in range(threads - 1):
            self._jobs.put(job)
        for _ in range(threads - 1 - len(self._threads)):
            thread = threading.Thread(target=self._serve, name="lgcp_spde", daemon=True)
            self._threads.add(thread)
            thread.start()
        job.work()
        job.wait()
