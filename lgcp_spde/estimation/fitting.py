"""A whole fit, from a model and a user's table: read, choose what is open, and estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, choice, generator, whole
from lgcp_spde._util.versions import versions
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.recording import Reading
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.automatic.choices import choose
from lgcp_spde.estimation.automatic.trials import Trials
from lgcp_spde.estimation.fingerprint import fingerprint
from lgcp_spde.estimation.marks import fit_marks
from lgcp_spde.estimation.progress import Progress, expected_stages
from lgcp_spde.estimation.result import Result
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.checkpoint import FolderJournal
from lgcp_spde.inference.runtime.work import Runtime, as_executor

METHODS = ("bayes", "eb", "ml")
IMPUTATIONS = 8


@dataclass(frozen=True)
class Options:
    """The arguments of `Model.fit`."""

    method: str = "bayes"
    integration: str = "auto"
    resolution: int = 1
    outside: str = "error"
    imputations: int = IMPUTATIONS
    solver: str = "auto"
    progress: bool | None = None
    seed: Seed = None
    executor: Any = None
    checkpoint: str | PathLike[str] | None = None


def read_table(
    spec: Specification,
    events: Any,
    outside: str,
    rng: np.random.Generator,
    reading: Reading | None = None,
) -> tuple[Specification, Catalogue]:
    """The model, with any unknowns and priors that only the data set, and the data."""
    catalogue = replace(pipeline.read(spec, events, outside, rng), reading=reading or Reading())
    if not len(catalogue):
        raise InputError("There are no events in the window, so there is nothing to fit.")
    spec = spec.covering(catalogue.places, catalogue.times)
    pipeline.warn_of_doubts(spec, events, catalogue)
    if spec.effect:
        spec = replace(spec, effect=spec.effect.scaled_to(catalogue))
    return spec, catalogue


def fit_table(
    spec: Specification, events: Any, options: Options, reading: Reading | None = None
) -> Result:
    return fit_data(partial(read_table, spec, events, options.outside, reading=reading), options)


def fit_data(
    read: Callable[[np.random.Generator], tuple[Specification, Catalogue]], options: Options
) -> Result:
    """`read` gives the model and the data. Its generator draws any uncertain times."""
    method = options.method
    numerics = options.integration, options.resolution, options.solver
    choice("method", method, METHODS)
    seed: Any = 0 if options.seed is None else options.seed
    rng = generator(seed)
    executor = as_executor(options.executor)
    probe_seed = int(rng.integers(2**62))
    count = whole("imputations", options.imputations, 2, 1000)
    spec, catalogue = read(np.random.default_rng(probe_seed))
    pipeline.check_options(spec, *numerics)
    marks = fit_marks(spec, catalogue, method, rng) if spec.marks else None
    journal = None
    if options.checkpoint is not None:
        deciding = method, *numerics, options.outside, probe_seed, count
        journal = FolderJournal(options.checkpoint, fingerprint(spec, catalogue, deciding))
    progress = Progress(options.progress)

    def pose(chosen: Specification) -> Problem:
        evaluations = pipeline.expected_evaluations(chosen, catalogue, method)
        return pipeline.pose(chosen, catalogue, *numerics, evaluations, probe_seed)

    with progress.bar, tidy_pools():
        runtime = Runtime(progress, journal, executor)
        progress.expect(expected_stages(spec, method, 1), settled=False)
        choices = choose(spec, catalogue, Trials(pose, method != "ml", runtime))
        chosen = choices.problem.spec
        draws = 1 + count // 2 if choices.pooled else 1
        delays = 1 if choices.guess and choices.guess.leads else len(chosen.effect.grid)
        progress.expect(expected_stages(chosen, method, draws * delays), settled=True)
        result = pipeline.estimate(choices, method, rng, runtime, count, marks)
    seed = int(seed) if isinstance(seed, int | np.integer) else None
    return replace(result, seed=seed, versions=versions())
