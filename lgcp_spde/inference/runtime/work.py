"""Where a fit's evaluations run, and where their results are kept."""

import hashlib
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass
from typing import Any, Protocol

import cloudpickle
import numpy as np

from lgcp_spde._util.errors import FitWarning, InputError
from lgcp_spde._util.threads import tidy_pools

#: Named arrays and numbers.
Record = Mapping[str, Any]
_worker = threading.local()


class Journal(Protocol):
    """Records by key. A dict will do."""

    def get(self, key: str, /) -> Record | None: ...

    def __setitem__(self, key: str, record: Record, /) -> None: ...


@dataclass(frozen=True)
class _Section:
    whole: Journal
    name: str

    def get(self, key: str, /) -> Record | None:
        return self.whole.get(f"{self.name}-{key}")

    def __setitem__(self, key: str, record: Record, /) -> None:
        self.whole[f"{self.name}-{key}"] = record


@dataclass(frozen=True)
class Runtime:
    """A fit is a fixed sequence of decisions between costly results. With a `journal`, each such
    result is kept under a digest of its inputs, so a second run catches up without computing.

    `progress` is told the stage at each evaluation.
    """

    progress: Callable[[str], object] = lambda stage: None
    journal: Journal | None = None
    executor: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        """None of this goes with a task to a worker."""
        return Runtime, ()

    def section(self, name: str) -> "Runtime":
        """The same runtime, with keys of its own in the journal."""
        journal = None if self.journal is None else _Section(self.journal, name)
        return Runtime(self.progress, journal, self.executor)

    def recall(self, key: Callable[[], str], compute: Callable[[], Record]) -> Record:
        if self.journal is None:
            return compute()
        if (record := self.journal.get(name := key())) is None:
            record = self.journal[name] = compute()
        return record

    def farm_out(
        self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """The number and result of each `function(shared, task)` that the executor completes.

        Lost tasks are left out, for the caller to run itself.
        """
        if self.executor is None or len(tasks) < 2:
            return
        futures = {}
        lost = None
        try:
            try:
                parcel = uuid.uuid4().hex, cloudpickle.dumps(shared)
                for number, task in enumerate(tasks):
                    futures[self.executor.submit(_run, function, *parcel, task)] = number
            except Exception as error:
                lost = repr(error)
            for future in as_completed(futures):
                if future.cancelled() or future.exception():
                    lost = "cancelled" if future.cancelled() else repr(future.exception())
                else:
                    yield futures[future], future.result()
        finally:
            for future in futures:
                future.cancel()
        if lost:
            message = f"The executor failed a task ({lost}), so it is run here instead."
            warnings.warn(message, FitWarning, stacklevel=2)


def _run(function: Callable[[Any, Any], Any], token: str, packed: bytes, task: Any) -> Any:
    """A worker unpacks once, and so keeps its factors from one task to the next."""
    if getattr(_worker, "token", None) != token:
        _worker.shared = cloudpickle.loads(packed)
        _worker.token = token
    with tidy_pools():
        return function(_worker.shared, task)


def as_executor(executor: Any) -> Any:
    """None, or an object with the `submit` of concurrent.futures."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a concurrent.futures executor or a Dask client.")
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def digest(*parts: Any) -> str:
    """A name for arrays of numbers, and for other things by their repr."""
    summed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            summed.update(repr(part.shape).encode() + np.asarray(part, float).tobytes())
        else:
            summed.update(repr(part).encode())
    return summed.hexdigest()[:32]
