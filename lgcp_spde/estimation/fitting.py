"""A whole fit, from a model and a user's table: read, choose what is open, and estimate."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from lgcp_spde._util.errors import FitWarning, InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, choice, generator, whole_number
from lgcp_spde._util.versions import versions
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, Catalogues
from lgcp_spde.data.recording import Reading
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.automatic.asked import Asked
from lgcp_spde.estimation.automatic.choices import Chooser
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
_KEEPING = (
    "The fit was interrupted, so the best model so far is kept, and fitted at its mode. To stop "
    "without it, interrupt again."
)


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
    part: Part,
    events: Any,
    outside: str,
    rng: np.random.Generator,
    reading: Reading | None = None,
) -> tuple[Part, Catalogue]:
    """The model, with any unknowns and priors that only the data set, and the data."""
    catalogue = replace(part.read(events, outside, rng), reading=reading or Reading())
    if not len(catalogue):
        raise InputError("There are no events in the window, so there is nothing to fit.")
    part = part.covering(catalogue.places, catalogue.times)
    pipeline.warn_of_doubts(part, events, catalogue)
    return replace(part, effect=part.effect.scaled_to(catalogue)), catalogue


def fit_table(part: Part, events: Any, options: Options, reading: Reading | None = None) -> Result:
    def read(rng: np.random.Generator) -> tuple[Specification, Catalogues]:
        covering, catalogue = read_table(part, events, options.outside, rng, reading)
        return Specification((covering,)), (catalogue,)

    return fit_data(read, options)


def fit_data(
    read: Callable[[np.random.Generator], tuple[Specification, Catalogues]], options: Options
) -> Result:
    """`read` gives the model and the data. Its generator draws any uncertain times."""
    method = options.method
    numerics = options.integration, options.resolution, options.solver
    choice("method", method, METHODS)
    seed: Any = 0 if options.seed is None else options.seed
    rng = generator(seed)
    executor = as_executor(options.executor)
    probe_seed = int(rng.integers(2**62))
    count = whole_number("imputations", options.imputations, 2, 1000)
    spec, catalogues = read(np.random.default_rng(probe_seed))
    pipeline.check_options(spec, *numerics)
    marks = fit_marks(spec.leader.marks, catalogues[0], method, rng)
    journal = None
    if options.checkpoint is not None:
        deciding = method, *numerics, options.outside, probe_seed, count
        journal = FolderJournal(options.checkpoint, fingerprint(spec, catalogues, deciding))
    progress = Progress(options.progress)

    def pose(chosen: Specification, data: Catalogues) -> Problem:
        evaluations = pipeline.expected_evaluations(chosen, data, method)
        return pipeline.pose(chosen, data, *numerics, evaluations, probe_seed)

    with progress.bar, tidy_pools():
        runtime = Runtime(progress, journal, executor)
        progress.expect(expected_stages(spec, method, 1), settled=False)
        chooser = Chooser(spec, catalogues, Trials(pose, method != "ml", runtime))
        try:
            choices = chooser.choose()
            chosen = choices.problem.spec
            draws = 1 + count // 2 if choices.pooled else 1
            delays = 1 if choices.guess and choices.guess.leads else len(chosen.grid)
            progress.expect(expected_stages(chosen, method, draws * delays), settled=True)
            result = pipeline.estimate(choices, method, rng, runtime, count, marks)
        except KeyboardInterrupt:
            # With a checkpoint nothing is lost, and the same call goes on.
            if journal is not None or (best := chooser.so_far()) is None:
                raise
            warnings.warn(_KEEPING, FitWarning, stacklevel=4)
            quick = "ml" if method == "ml" else "eb"
            result = pipeline.estimate(best, quick, rng, Runtime(progress), count, marks)
    seed = int(seed) if isinstance(seed, int | np.integer) else None
    return replace(result, asked=Asked.of(spec), seed=seed, versions=versions())
