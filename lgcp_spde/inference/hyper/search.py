"""From starting values to the maximum, at each recovery time."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

from lgcp_spde._util.errors import InputError
from lgcp_spde.history.start import field_start, history_start, start_dummies
from lgcp_spde.inference.evaluation import UNUSABLE
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.objective import Correction, Objective
from lgcp_spde.inference.hyper.optimise import Optimum, maximise
from lgcp_spde.inference.laplace.approximation import NoMode
from lgcp_spde.inference.laplace.marginal import Likelihood
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.inference.runtime.work import Record, Work, digest
from lgcp_spde.latent.subgrid import Subgrid
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

Found = tuple[Objective, Optimum]
# With this many unknowns, a scout's curvature gives the sds to well under 1%.
_SELF_AVERAGING = 15_000


class Warm(NamedTuple):
    """Where a search on nearly the same events ended, and the objective that it settled on."""

    coordinates: Coordinates
    optimum: Optimum
    integrand: Integrand
    fineness: int
    corrections: tuple[Correction, ...]
    subgrid: Subgrid | None


@dataclass(frozen=True)
class _Start:
    """What the searches share. `first` is the problem itself, or an iterative copy to scout with,
    and `plain` its fit without history."""

    problem: Problem
    first: Problem
    bayesian: bool
    resolution: int
    field: dict[str, float]
    plain: Record
    warm: Mapping[float, Warm]


def search_grid(
    problem: Problem,
    bayesian: bool,
    resolution: int,
    recoveries: list[float],
    work: Work,
    warm: Mapping[float, Warm] | None = None,
) -> list[Found]:
    """A worker returns its journal, from which its search is replayed here at little cost."""
    field, first, journal = field_start(problem), problem, work.journal
    if problem.scouted and not warm:
        first = copy(problem)
        first.iterative = True
    plain = (
        {} if warm else work.recall(lambda: digest("start"), lambda: _without_history(first, field))
    )
    start, found = _Start(problem, first, bayesian, resolution, field, plain, warm or {}), {}

    def search(recovery: float, on: Work) -> None:
        objective, optimum = _search(start, recovery, on)
        found[recovery] = replace(objective, work=work), optimum
        if journal is not None:
            journal[digest("searched", recovery)] = {"z": optimum.point.z}

    waiting = [r for r in recoveries if journal is None or not journal.get(digest("searched", r))]
    for number, records in work.farm_out(_search_afar, start, waiting):
        if journal is not None:
            for key, record in records.items():
                journal[key] = record
        search(waiting[number], replace(work, journal=records))
    for recovery in recoveries:
        if recovery not in found:
            search(recovery, work)
    return [found[recovery] for recovery in recoveries]


def _without_history(problem: Problem, field: Mapping[str, float]) -> Record:
    likelihood = Likelihood(problem, problem.integrand, free_coefficients=True)
    try:
        mode = likelihood.mode(field)
    except (NoMode, NotPositiveDefinite):
        raise InputError(UNUSABLE.format(field or "the starting values")) from None
    if not problem.spec.history:
        return {"mode": mode}
    places, times = start_dummies(problem, likelihood.laplace.expected)
    return {"mode": mode, "places": places, "times": times}


def _search_afar(start: _Start, recovery: float) -> dict[str, Record]:
    journal: dict[str, Record] = {}
    _search(start, recovery, Work(journal=journal))
    return journal


def _resume(problem: Problem, warm: Warm, work: Work) -> Found:
    coordinates, top = copy(warm.coordinates), warm.optimum.point
    coordinates.problem = problem
    likelihood = Likelihood(problem, warm.integrand, coordinates.bayesian, warm.fineness)
    objective = Objective(
        likelihood, coordinates, work, corrections=warm.corrections, subgrid=warm.subgrid
    )
    if (point := objective(top.z, top)) is None:
        raise InputError(UNUSABLE.format("another draw of the events' times"))
    optimum = maximise(objective, point, warm.optimum, remeasure=True)
    likelihood.release()
    return objective, optimum


def _search(start: _Start, recovery: float, work: Work) -> Found:
    if start.warm:
        return _resume(start.problem, start.warm[recovery], work)
    problem, values, unit = start.problem, dict(start.field), 1.0

    def guess() -> Record:
        kernel, unit = history_start(
            problem, start.plain, recovery, lambda: work.progress("starting")
        )
        return kernel | {"unit": unit}

    if problem.spec.history:
        kernel = work.recall(lambda: digest("kernel", recovery), guess)
        values |= {name: float(value) for name, value in kernel.items()}
        unit = values.pop("unit")
    coordinates = Coordinates(problem, values, start.bayesian, unit)
    likelihood = Likelihood(start.first, problem.integrand, start.bayesian, start.resolution)
    mode, size = start.plain["mode"], problem.counts.size
    likelihood.laplace.start = mode if start.bayesian else mode[:size]
    objective, near = Objective(likelihood, coordinates, work), None
    if (point := objective(coordinates.initial(mode[size:]))) is None:
        raise InputError(UNUSABLE.format(values))
    if start.bayesian and problem.has_subgrid and not problem.at_nodes:
        # The allowance comes from the fit without it, and is not iterated: more allowance lowers
        # alpha, which roughens the field, which asks for more, and on a coarse mesh that diverges.
        near = maximise(objective, point, rough=True)
        objective, point = objective.allowing(near.point)
    optimum = maximise(objective, point, near, remeasure=True)
    if start.first is not problem:
        objective = replace(objective, likelihood=likelihood.under(problem))
        if (point := objective(optimum.point.z, optimum.point)) is None:
            raise InputError(UNUSABLE.format(values))
        optimum = maximise(objective, point, optimum, remeasure=size < _SELF_AVERAGING)
    objective.likelihood.release()
    return objective, optimum
