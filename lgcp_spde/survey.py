"""Many independent fits, here or on other machines, gathered into one table."""

import inspect
import warnings
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import as_completed
from os import PathLike
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from tqdm import tqdm

from lgcp_spde._util.errors import FitWarning, InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import listing
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.estimation.fingerprint import fingerprint
from lgcp_spde.inference.runtime.checkpoint import Checkpoint
from lgcp_spde.inference.runtime.work import as_executor
from lgcp_spde.model import Model
from lgcp_spde.posterior.summary import COLUMNS

Rows = list[dict[str, Any]]
Job = tuple[Model, Any]
_TABLE = ["name", "parameter", *COLUMNS, "converged", "failed_checks", "error"]


def fit_many(
    jobs: Mapping[Any, Job],
    *,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit many catalogues. One that fails does not stop the rest.

    Args:
        jobs: A dict of name: (model, events).
        executor: A concurrent.futures executor or a Dask client, to share out the fits.
        checkpoint: A folder in which finished fits are kept, so that they are not repeated.
        progress: As for `Model.fit`.
        **options: They go to `Model.fit`.

    Returns:
        A row for each name and parameter, with the summary's columns, `converged` and
        `failed_checks`. A fit that failed is one row, with its reason in `error`.

    Examples:
        >>> poisson = ls.Model(window)
        >>> jobs = {"even": (poisson, events[::2]), "odd": (poisson, events[1::2])}
        >>> ls.fit_many(jobs)["name"].tolist()
        ['even', 'odd']
    """
    _check(jobs, options)
    executor = as_executor(executor)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    done: dict[Hashable, Rows] = {}
    stamps: dict[Hashable, str] = {}
    if store:
        for name, job in jobs.items():
            try:
                stamps[name] = _fingerprint(job, options)
            except InputError as error:
                done[name] = _failure(error)
                continue
            if (rows := store.load(repr(name), stamps[name])) is not None:
                done[name] = rows
    waiting = {name: job for name, job in jobs.items() if name not in done}
    quiet = None if progress is None else not progress
    results = _run(waiting, options, executor)
    with tidy_pools():  # fits on threads would otherwise restore each other's limits
        for name, rows in tqdm(results, "Fitting", len(jobs), initial=len(done), disable=quiet):
            done[name] = rows
            if store and not rows[0]["error"]:
                store.save(repr(name), stamps[name], rows)
    if doubtful := [name for name in jobs if not done[name][0]["converged"]]:
        warnings.warn(
            f"{len(doubtful)} of {len(jobs)} fits failed or did not converge: {listing(doubtful)}.",
            FitWarning,
            stacklevel=2,
        )
    return pd.DataFrame(
        [{"name": name} | row for name in jobs for row in done[name]], columns=_TABLE
    )


def _check(jobs: Mapping[Any, Job], options: Mapping[str, Any]) -> None:
    if not isinstance(jobs, Mapping) or not all(
        isinstance(job, tuple | list) and len(job) == 2 and isinstance(job[0], Model)
        for job in jobs.values()
    ):
        raise InputError("fit_many takes a dict of name: (model, events).")
    known = list(inspect.signature(Model.fit).parameters)[2:]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"Unknown option {listing(unknown)}. A fit takes {', '.join(known)}.")
    if isinstance(options.get("seed"), np.random.Generator):
        raise InputError("Give fit_many a whole number as seed, so that order cannot matter.")


def _run(
    jobs: Mapping[Any, Job], options: Mapping[str, Any], executor: Any
) -> Iterator[tuple[Hashable, Rows]]:
    """Each job's rows, as it finishes."""
    if executor is None:
        for name, job in jobs.items():
            yield name, _fit(job, options)
        return
    futures = {}
    try:
        for name, job in jobs.items():
            try:
                # Covariates are usually lambdas, which plain pickle cannot send.
                futures[executor.submit(_fit_packed, cloudpickle.dumps((job, options)))] = name
            except Exception as error:
                yield name, _failure(error)
        for future in as_completed(futures):
            lost = future.exception()
            yield futures[future], _failure(lost) if lost else future.result()
    finally:
        for future in futures:
            future.cancel()


def _fit_packed(packed: bytes) -> Rows:
    return _fit(*cloudpickle.loads(packed))


def _fit(job: Job, options: Mapping[str, Any]) -> Rows:
    try:
        fit = job[0].fit(job[1], progress=False, **options)
        if fit._result.interrupted:
            raise KeyboardInterrupt
        failed = "; ".join(fit.checks().query("~passed")["check"])
        status = {"converged": fit.converged, "failed_checks": failed, "error": ""}
        return [row | status for row in fit.summary().reset_index().to_dict("records")] or [status]
    except Exception as error:
        return _failure(error)


def _failure(error: BaseException) -> Rows:
    return [{"converged": False, "failed_checks": "", "error": f"{type(error).__name__}: {error}"}]


def _fingerprint(job: Job, options: Mapping[str, Any]) -> str:
    outside = options.get("outside", "error")
    spec, table = job[0]._description.for_data(job[1], outside)
    catalogue = spec.read(table, outside)
    marks = None
    if job[0]._mark_model:
        _, own, table = job[0]._of_marks(job[1], outside)
        marks = fingerprint(Specification((own,)), (own.read(table, outside),))
    return fingerprint(Specification((spec,)), (catalogue,), sorted(options.items()), marks)
