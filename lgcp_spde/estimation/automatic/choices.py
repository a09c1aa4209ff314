"""All the automatic choices of one fit: first the delay, on a coarse field, and then the field."""

from dataclasses import dataclass, replace

from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.estimation.automatic import delay
from lgcp_spde.estimation.automatic.ladder import Ladder
from lgcp_spde.estimation.automatic.record import Refinement
from lgcp_spde.estimation.automatic.rungs import first_resolution, open_components
from lgcp_spde.estimation.automatic.trials import Trials
from lgcp_spde.inference.hyper.search import Guess
from lgcp_spde.inference.problem import Problem


@dataclass(frozen=True)
class Choices:
    """The `problem` that was chosen, and a `guess` at its maximum if trials were made."""

    problem: Problem
    guess: Guess | None = None
    refinement: Refinement | None = None
    found_delay: bool = False


def choose(spec: Specification, catalogue: Catalogue, trials: Trials) -> Choices:
    found_delay = delay.is_open(spec)
    scanned = delay.can_scan(spec, catalogue)
    spec = delay.from_pairs(first_resolution(spec, catalogue), catalogue)
    problem = trials.pose(spec)
    if not (scanned or open_components(spec)):
        return Choices(problem, found_delay=found_delay)
    grid = spec.effect.grid
    if scanned:
        trial, grid = delay.from_likelihood(problem, trials)
    elif found_delay:
        trial = trials.run(delay.held_on(problem, [grid[len(grid) // 2]]))
    else:
        trial = trials.run(problem)
    refinement = None
    if open_components(spec):
        ladder = Ladder(trial, trials)
        refinement = ladder.climb()
        trial = ladder.trial
        if scanned and len(grid) == 1 and ladder.has_climbed and delay.is_clear(trial):
            # The coarsest field hid the effect, and with it any delay.
            trial, grid = delay.from_likelihood(
                delay.held_on(trial.problem, spec.effect.grid), trials
            )
    problem = delay.held_on(trial.problem, grid) if found_delay else trial.problem
    return Choices(problem, replace(trial.guess, leads=scanned), refinement, found_delay)
