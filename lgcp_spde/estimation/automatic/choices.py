"""The automatic choices of a fit: the link and the delay on a coarse field, and then the field."""

from dataclasses import dataclass, replace

from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.estimation.automatic import delay, link
from lgcp_spde.estimation.automatic.blur import blur_matters
from lgcp_spde.estimation.automatic.levels import first_resolution, open_components
from lgcp_spde.estimation.automatic.mesh_refinement import MeshRefinement
from lgcp_spde.estimation.automatic.record import Refinement
from lgcp_spde.estimation.automatic.trials import Trials
from lgcp_spde.inference.hyper.search import Guess
from lgcp_spde.inference.problem import Problem


@dataclass(frozen=True)
class Choices:
    """The `problem` that was chosen, and a `guess` at its maximum if trials were made.

    link_gain: as in `Result`.
    pooled: whether its times or places are so uncertain that several draws of them must be fitted.
    """

    problem: Problem
    guess: Guess | None = None
    refinement: Refinement | None = None
    found_delay: bool = False
    link_gain: float | None = None
    pooled: bool = False


def choose(spec: Specification, catalogues: Catalogues, trials: Trials) -> Choices:
    catalogue = catalogues[0]
    found_delay = delay.is_open(spec)
    scanned = delay.can_scan(spec, catalogue)
    problem = trials.pose(delay.from_pairs(first_resolution(spec, catalogues), catalogue))
    if not (scanned or open_components(spec) or link.is_open(spec) or catalogue.uncertain):
        return Choices(problem, found_delay=found_delay)
    rough = grid = problem.spec.grid
    first = delay.at_middle(problem) if found_delay else problem
    link_gain = None
    if link.is_open(spec):
        trial, objective, link_gain = link.better(first, trials)
    else:
        trial, objective = trials.search(first)
    pooled = catalogue.uncertain and blur_matters(trial)
    # One draw of such times would place the delay far too sharply.
    scanned = scanned and not (pooled and catalogue.stated is not None)
    if scanned:
        trial, grid = delay.from_likelihood(trial, objective, rough, trials)
    refinement = None
    if open_components(spec):
        refiner = MeshRefinement(trial, trials)
        refinement = refiner.refine()
        trial = refiner.trial
        if scanned and len(grid) == 1 and refiner.has_refined and delay.is_clear(trial):
            # The coarsest field hid the effect, and with it any delay.
            again = trials.search(delay.at_middle(delay.held_on(trial.problem, rough)))
            trial, grid = delay.from_likelihood(*again, rough, trials)
    problem = delay.held_on(trial.problem, grid) if found_delay else trial.problem
    guess = replace(trial.guess, leads=scanned)
    return Choices(problem, guess, refinement, found_delay, link_gain, pooled)
