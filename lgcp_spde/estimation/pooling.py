"""Fit uncertain times and places by drawing them many times, and pooling by Rubin's rule."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.times import TimeErrors
from lgcp_spde.estimation.imputation import next_draw
from lgcp_spde.estimation.marks import MarkFit, fit_marks
from lgcp_spde.estimation.result import Result
from lgcp_spde.inference.hyper.search import Guess
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Runtime
from lgcp_spde.inference.solution import ConditionalFit, Solution
from lgcp_spde.inference.solve import solve


def solve_pooled(
    problem: Problem,
    method: str,
    rng: np.random.Generator,
    runtime: Runtime,
    count: int,
    marks: MarkFit,
    guess: Guess | None,
) -> Result:
    """The last of `count` fits, with the others as its siblings. Two quick fits come before.

    `marks` is their fit to the blind draw. It is pooled too if their formula changes with a draw.
    """
    quick = "ml" if method == "ml" else "eb"
    seed = int(rng.integers(2**62))
    first = latest = solve(problem, quick, rng, runtime.section("blind"), pooled=True, guess=guess)
    solutions = []
    errors = []
    of_marks = [marks]
    marks_move = _marks_move(problem)
    for number in range(count + 1):
        section = runtime.section(f"draw{number}")
        for_times, for_fit, for_marks = np.random.default_rng([seed, number]).spawn(3)
        draw = partial(next_draw, latest, of_marks[-1], for_times, first=not number)
        record = section.recall(lambda: "times", draw)
        problem = problem.at(problem.catalogues[0].at(record["times"], record["places"]))
        latest = solve(problem, method if number else quick, for_fit, section, True, latest, guess)
        if marks_move:
            of_marks.append(
                fit_marks(problem.spec.leader.marks, problem.catalogues[0], method, for_marks)
            )
        if number:
            solutions.append(latest)
            errors.append([record["surviving"], record["guided"]])
    *siblings, latest = _spread_apart(solutions)
    # Guided times favour the model that guided them, so the evidence is that of the blind draw.
    return Result(
        **vars(replace(latest, log_evidence=first.log_evidence)),
        siblings=tuple(siblings),
        time_errors=TimeErrors(*np.mean(errors, axis=0, dtype=float)),
        marks=_pooled_marks(of_marks[0], of_marks[2:]) if marks_move else marks,
    )


def _marks_move(problem: Problem) -> bool:
    design = problem.spec.leader.marks.design
    catalogue = problem.catalogues[0]
    forwards = design(catalogue.places, catalogue.times)
    places = catalogue.places if catalogue.cells is None else catalogue.places[::-1]
    times = catalogue.times if catalogue.stated is None else catalogue.times[::-1]
    return not np.array_equal(forwards, design(places, times))


def _pooled_marks(blind: MarkFit, fits: list[MarkFit]) -> MarkFit:
    modes = np.array([fit.mode for fit in fits])
    moves = _rubin_moves(modes)
    draws = [fit.draws[:: len(fits)] + move for fit, move in zip(fits, moves, strict=True)]
    return MarkFit(
        mode=modes.mean(axis=0),
        draws=np.vstack(draws),
        log_evidence=blind.log_evidence,
        converged=all(fit.converged for fit in fits),
        efficiency=min(fit.efficiency for fit in fits),
    )


def rubin_factor(count: int) -> float:
    """A few draws lie closer together than all would. (m + 1) / (m - 1) times their variance
    makes that up."""
    return (count + 1) / (count - 1) if count > 1 else 1.0


def _rubin_moves(centres: Any) -> Floats:
    """How far each posterior must move from the middle, for their mixture to follow that rule."""
    return (np.sqrt(rubin_factor(len(centres))) - 1) * (centres - np.mean(centres, axis=0))


def _spread_apart(solutions: list[Solution]) -> list[Solution]:
    """Move the posteriors away from their middle, so that their mixture follows Rubin's rule."""

    def moved(fit: ConditionalFit, outer: Floats, latent: Floats) -> ConditionalFit:
        if not (posterior := fit.posterior):
            return fit
        points = [replace(point, mean=point.mean + latent) for point in posterior.points]
        return replace(
            fit, posterior=replace(posterior, draws=posterior.draws + outer, points=points)
        )

    posteriors = [solution.best.posterior for solution in solutions if solution.best.posterior]
    outer = _rubin_moves([each.draw_weights @ each.draws for each in posteriors])
    latent = _rubin_moves(
        [each.point_weights @ [point.mean for point in each.points] for each in posteriors]
    )
    return [
        replace(solution, conditionals=[moved(fit, *shifts) for fit in solution.conditionals])
        for solution, *shifts in zip(solutions, outer, latent, strict=True)
    ]
