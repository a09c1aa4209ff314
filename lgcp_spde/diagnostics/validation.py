"""Cross-validation by blocks: refit without each fold, and score what was left out.

Neighbouring data are alike, so a random split flatters a model with a field. Whole blocks of space
or of time are left out instead. Whatever the fit chose from the data, each fold chooses again.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import at_most
from lgcp_spde._util.validation import choice, number, whole_number
from lgcp_spde.core.marking import Marking
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, Catalogues
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.automatic.asked import Asked
from lgcp_spde.estimation.automatic.choices import Chooser, open_choices
from lgcp_spde.estimation.automatic.delay import held_on
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.estimation.result import Result
from lgcp_spde.geometry.window import Window, altered, as_duration, join_gaps
from lgcp_spde.inference.hyper.search import Guess
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Runtime, as_executor
from lgcp_spde.inference.solve import solve
from lgcp_spde.posterior.draws import draw
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import PartPosterior

_DRAWS = 400
_BLOCKS_PER_FOLD = 5


@dataclass(frozen=True)
class Fold:
    """What is left out: a `shape`, or some `periods`."""

    shape: Any = None
    periods: tuple[tuple[float, float], ...] = ()

    def windows(self, window: Window) -> tuple[Window, Window]:
        """What is kept, and what is left out."""
        if self.shape is not None:
            outlines = window.outline.difference(self.shape), window.outline & self.shape
            kept, left = (altered(window, outline=each.buffer(0)) for each in outlines)
            return kept, left
        edges = [window.period[0], *np.ravel(self.periods), window.period[1]]
        others = [(a, b) for a, b in np.reshape(edges, (-1, 2)).tolist() if a < b]
        kept, left = (
            altered(window, gaps=join_gaps([*window.gaps, *each]))
            for each in (self.periods, others)
        )
        return kept, left


@dataclass(frozen=True)
class _Job:
    """The model of that `number` is the one that is scored. `owners` has each datum's fold."""

    spec: Specification
    catalogues: Catalogues
    number: int
    folds: list[Fold]
    owners: Any
    method: str
    resolution: int
    guess: Guess
    asked: Asked | None
    found_delay: bool


def cross_validate(
    posterior: PartPosterior,
    by: str,
    folds: int,
    size: Any,
    executor: Any,
    rng: np.random.Generator,
) -> pd.DataFrame:
    choice("by", by, ("space", "time"))
    count = whole_number("folds", folds, 2, 100)
    window = posterior.part.window
    if not (window.spatial if by == "space" else window.time):
        raise InputError(f"The window has no extent in {by}, so use the other value of by.")
    split = _in_space if by == "space" else _in_time
    found, owners = split(window, posterior.catalogue, count, size, rng)
    problem = posterior.result.problem
    best = posterior.result.best
    # The marks are not scored, and share no parameter with what is.
    unmarked = Specification(tuple(replace(part, marks=Marking()) for part in problem.spec.parts))
    job = _Job(
        spec=unmarked.on_grid([best.held]),
        catalogues=tuple(each.as_exact() for each in problem.catalogues),
        number=posterior.number,
        folds=found,
        owners=owners,
        method="ml" if posterior.result.method == "ml" else "eb",
        resolution=problem.numerics.resolution,
        guess=Trial(best.held, best.coordinates, best.optimum).guess,
        asked=posterior.result.asked,
        found_delay=posterior.result.found_delay,
    )
    done = dict(Runtime(executor=as_executor(executor)).farm_out(_run, job, range(len(found))))
    table = pd.DataFrame([done.get(k) or _run(job, k) for k in range(len(found))])
    table.insert(1, "score", table["total"] / table["held_out"].where(table["held_out"] > 0))
    return table.rename_axis("fold")


def _in_space(
    window: Window, catalogue: Catalogue, count: int, size: Any, rng: np.random.Generator
) -> tuple[list[Fold], Any]:
    """Squares, dealt out in a random order."""
    usual = window.size / np.sqrt(_BLOCKS_PER_FOLD * count)
    side = usual if size is None else number("size", size, low=0)
    low, high = np.reshape(window.outline.bounds, (2, 2))
    shape = np.ceil((high - low) / side - 1e-9).astype(int)
    at_most(shape.prod(dtype=float), 100_000, "There are {} blocks", "Use a larger size.")
    steps = np.indices(tuple(shape)).reshape(2, -1).T
    boxes = shapely.box(*(low + side * steps).T, *(low + side * (steps + 1)).T)
    used = np.flatnonzero(shapely.area(shapely.intersection(boxes, window.outline)) > 0)
    if len(used) < count:
        raise InputError(f"There are only {len(used)} blocks. Use a smaller size, or fewer folds.")
    fold_of = np.zeros(len(boxes), int)
    fold_of[rng.permutation(used)] = np.arange(len(used)) % count
    cells = ((catalogue.places - low) // side).astype(int).clip(0, shape - 1)
    folds = [Fold(shapely.union_all(boxes[fold_of == k])) for k in range(count)]
    return folds, fold_of[cells[:, 0] * shape[1] + cells[:, 1]]


def _in_time(
    window: Window, catalogue: Catalogue, count: int, size: Any, rng: np.random.Generator
) -> tuple[list[Fold], Any]:
    """Periods, dealt out in turn."""
    start, end = window.period
    length = (
        window.duration / count if size is None else as_duration(size, window.time_unit, "size")
    )
    at_most(window.duration / length, 10_000, "There are {} blocks", "Use a larger size.")
    edges = np.append(start + length * np.arange(np.ceil(window.duration / length - 1e-9)), end)
    if len(edges) <= count:
        raise InputError("There are fewer blocks than folds. Use a smaller size, or fewer folds.")
    periods = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
    owners = np.searchsorted(edges[1:-1], catalogue.times, "right") % count
    return [Fold(periods=tuple(periods[k::count])) for k in range(count)], owners


def _chosen(job: _Job, spec: Specification, catalogues: Catalogues) -> tuple[Problem, Guess | None]:
    """The problem that those data choose, at its best delay."""
    pose = partial(pipeline.pose, resolution=job.resolution, evaluations=20)
    if job.asked:
        asked, data = job.asked.restore(spec, catalogues, job.found_delay)
        if job.found_delay or any(open_choices(asked)):
            choices = Chooser(asked, data, Trials(pose, job.method != "ml", Runtime())).choose()
            held = choices.guess.held if choices.guess else choices.problem.spec.grid[0]
            return held_on(choices.problem, [held]), choices.guess
    return pose(spec, catalogues), job.guess


def _run(job: _Job, fold: int) -> dict[str, Any]:
    out = job.owners == fold
    own = job.spec.parts[job.number]
    catalogues = list(job.catalogues)
    catalogue = catalogues[job.number]
    kept, left = job.folds[fold].windows(own.window)
    rest, catalogues[job.number] = own.observation.without(own, catalogue, out, kept)
    spec = job.spec.with_part(job.number, rest)
    rng = np.random.default_rng(fold)
    try:
        problem, guess = _chosen(job, spec, tuple(catalogues))
        result = Result(**vars(solve(problem, job.method, rng, Runtime(), guess=guess)))
    except InputError as error:
        raise InputError(f"Without fold {fold}, the model cannot be fitted. {error}") from None
    view = PartPosterior(Posterior(result), job.number)
    fitted = view.with_draws(draw(view, _DRAWS, rng))
    total = own.observation.held_out_score(fitted, catalogue, out, left, view.mode)
    return {"held_out": int(out.sum()), "total": total, "converged": result.best.optimum.converged}
