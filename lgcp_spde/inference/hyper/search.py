"""From starting values to the maximum, at each value of the effect's grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import Subgrid
from lgcp_spde.core.parts.sharing import with_prefix, without_prefix
from lgcp_spde.core.points import Integrands
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Correction, Evaluation
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum, maximise
from lgcp_spde.inference.hyper.signs import best_signs
from lgcp_spde.inference.hyper.warm_start import after_warm_start
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.laplace.newton import NoMode
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Record, Runtime, digest
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

UNUSABLE = (
    "The likelihood overflows or cannot be factored at {}. Check the fixed parameters and the "
    "offset against the units of the window, or leave the parameters out to estimate them. "
    "If events come in bursts, as aftershocks do, give the history link='auto' (--link auto)."
)
Found = tuple[Objective, Optimum]
_ROUGH = 0.5  # sds


class Resumption(NamedTuple):
    """Where a search on nearly the same data ended, and the objective that it settled on."""

    coordinates: Coordinates
    optimum: Optimum
    integrands: Integrands
    fineness: int
    corrections: tuple[Correction, ...]
    subgrid: Subgrid | None


@dataclass(frozen=True)
class Guess:
    """The maximum of the same model on another mesh or knots, at the grid's value `held`.

    `hyper` is its z without any `coefficients`, in the coordinates that have this `start`. If it
    `leads`, the rest of the grid lies so near that their fits can follow from its own.
    """

    held: float
    start: Mapping[str, float]
    coefficients: Floats
    hyper: Floats
    leads: bool = False

    def on(self, problem: Problem, bayesian: bool) -> tuple[Coordinates, Floats]:
        """The coordinates, and z."""
        name = problem.spec.grid_name
        start = dict(self.start) | ({name: self.held} if name else {})
        coordinates = Coordinates(problem, start, bayesian)
        standardised = np.linalg.solve(problem.transform, self.coefficients)
        return coordinates, np.append(standardised[: coordinates.coefficients], self.hyper)


@dataclass(frozen=True)
class Start:
    """What the searches share.

    first: the problem itself, or an iterative copy that gives a warm start.
    values: the starting values of the field and the observation.
    plain: the latent mode at those, without the effect, and the effect's survey of it.
    """

    problem: Problem
    first: Problem
    bayesian: bool
    values: dict[str, float]
    plain: Record
    warm: Mapping[float, Resumption]
    guess: Guess | None


def search_grid(
    problem: Problem,
    bayesian: bool,
    runtime: Runtime,
    warm: Mapping[float, Resumption] | None = None,
    guess: Guess | None = None,
    grid: Sequence[float] | None = None,
) -> list[Found]:
    """At each value of `grid`, which is by default the effect's.

    A worker returns its journal, from which its search is replayed here at little cost.
    """
    spec = problem.spec
    grid = grid or spec.grid
    journal = runtime.journal
    start = start_of(problem, bayesian, runtime, warm, guess)
    found = {}

    def search(held: float, on: Runtime) -> None:
        objective, optimum = _search(start, held, on)
        found[held] = replace(objective, runtime=runtime), optimum
        if journal is not None:
            journal[digest("searched", held)] = {"z": optimum.point.z}

    waiting = [k for k in grid if journal is None or not journal.get(digest("searched", k))]
    for number, records in runtime.farm_out(_search_afar, start, waiting):
        if journal is not None:
            for key, record in records.items():
                journal[key] = record
        search(waiting[number], replace(runtime, journal=records))
    for held in grid:
        if held not in found:
            search(held, runtime)
    return [found[held] for held in grid]


def start_of(
    problem: Problem,
    bayesian: bool,
    runtime: Runtime,
    warm: Mapping[float, Resumption] | None = None,
    guess: Guess | None = None,
    known: Mapping[str, float] | None = None,
) -> Start:
    """Without a `guess`, any `known` values take the place of the field's and the observation's."""
    values = _starting_values(problem)
    if guess:
        coordinates, z = guess.on(problem, bayesian)
        known = coordinates.values(z)
    values = {name: float((known or {}).get(name, value)) for name, value in values.items()}
    first = problem.iterative_copy() if problem.numerics.warm_started and not warm else problem
    plain: Record = {}
    if not warm:
        plain = runtime.recall(lambda: digest("start"), lambda: _without_effect(first, values))
    return Start(problem, first, bayesian, values, plain, warm or {}, guess)


def _starting_values(problem: Problem) -> dict[str, float]:
    """Of all but the effects. A field takes those of the first model that holds it."""
    values: dict[str, float] = {}
    for part, catalogue, *_ in problem.parts:
        values = part.field.start(part.observation.field_guess(part, catalogue)) | values
        values |= with_prefix(part.prefix, part.observation.start(catalogue))
        for each in part.loadings.parameters:
            values[each.name] = each.centre or each.scale.value(1.0) * bool(each.prior)
    return values


def _without_effect(problem: Problem, values: Mapping[str, float]) -> Record:
    plain = replace(problem, spec=problem.spec.without_effects())
    likelihood = MarginalLikelihood(plain, problem.integrands, free_coefficients=True)
    try:
        mode = likelihood.mode(values).quadratic.latent
    except (NoMode, NotPositiveDefinite):
        raise InputError(UNUSABLE.format(values or "the starting values")) from None
    record = {"mode": mode}
    for k, (part, catalogue, _, integrand) in enumerate(problem.parts):
        if part.effect:
            fitted = likelihood.expected(k), problem.log_background(mode, values, k, seen=False)
            record |= with_prefix(part.prefix, part.effect.survey(catalogue, integrand, *fitted))
    return record


def _search_afar(start: Start, held: float) -> dict[str, Record]:
    journal: dict[str, Record] = {}
    _search(start, held, Runtime(journal=journal))
    return journal


def _usable(point: Evaluation | None, where: object) -> Evaluation:
    if point is None:
        raise InputError(UNUSABLE.format(where))
    return point


def _resume(problem: Problem, warm: Resumption, runtime: Runtime) -> Found:
    coordinates = Coordinates(problem, warm.coordinates.start, warm.coordinates.bayesian)
    likelihood = MarginalLikelihood(problem, warm.integrands, coordinates.bayesian, warm.fineness)
    objective = Objective(
        likelihood, coordinates, runtime, corrections=warm.corrections, subgrid=warm.subgrid
    )
    top = warm.optimum.point
    point = _usable(objective(top.z, top), "another draw of the events' times")
    optimum = maximise(objective, point, warm.optimum, remeasure=True)
    likelihood.release()
    return objective, optimum


def _first_point(start: Start, held: float, runtime: Runtime) -> tuple[Coordinates, Floats]:
    problem = start.problem
    spec = problem.spec
    if start.guess and start.guess.held == held:
        return start.guess.on(problem, start.bayesian)

    def compute() -> Record:
        found: dict[str, Any] = {}
        for part, catalogue, *_ in problem.parts:
            effect = part.effect
            survey = without_prefix(part.prefix, start.plain)
            at = held if part is spec.leader else effect.grid[0]
            values = effect.start(catalogue, survey, at, lambda: runtime.progress("starting"))
            found |= with_prefix(part.prefix, values)
        return found

    of_effect = runtime.recall(lambda: digest("effect", held), compute)
    values = start.values | {name: float(value) for name, value in of_effect.items()}
    coordinates = Coordinates(problem, values, start.bayesian)
    return coordinates, coordinates.initial(start.plain["mode"][spec.field.size :])


def opening(start: Start, held: float, runtime: Runtime) -> tuple[Objective, Evaluation]:
    """The objective of the problem that is searched `first`, and its first point."""
    problem = start.problem
    coordinates, z = _first_point(start, held, runtime)
    likelihood = MarginalLikelihood(
        start.first, problem.integrands, start.bayesian, problem.numerics.resolution
    )
    mode = start.plain["mode"]
    likelihood.start = mode if start.bayesian else mode[: problem.spec.field.size]
    objective = Objective(likelihood, coordinates, runtime)
    point = _usable(objective(z), coordinates.start)
    return objective, point if start.guess else best_signs(objective, point)


def corrects_for_subgrid(start: Start) -> bool:
    leader = start.problem.spec.leader
    return start.bayesian and leader.has_subgrid_correction and not start.problem.numerics.at_nodes


def _search(start: Start, held: float, runtime: Runtime) -> Found:
    if start.warm:
        return _resume(start.problem, start.warm[held], runtime)
    problem = start.problem
    objective, point = opening(start, held, runtime)
    near = None
    if corrects_for_subgrid(start):
        # The correction comes from the fit without it, and is not iterated: more correction lowers
        # the effect, which roughens the field, which asks for more. On a coarse mesh that diverges.
        near = maximise(objective, point, rough=_ROUGH)
        objective, point = objective.with_subgrid(near.point)
    optimum = maximise(objective, point, near, remeasure=True)
    # The start may not have told the signs: its scales are rough, or its mesh was coarser.
    point = best_signs(objective, optimum.point)
    if point is not optimum.point:
        optimum = maximise(objective, point)
    if start.first is not problem:
        objective, found = after_warm_start(objective, optimum, problem)
        if found is None:
            raise InputError(UNUSABLE.format(objective.coordinates.start))
        optimum = found
    objective.likelihood.release()
    return objective, optimum
