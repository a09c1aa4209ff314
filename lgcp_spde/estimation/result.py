"""All that a fit holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.findings import Tried
from lgcp_spde.data.times import TimeErrors
from lgcp_spde.estimation.automatic.asked import Asked
from lgcp_spde.estimation.automatic.record import Attempt
from lgcp_spde.estimation.automatic.refinement import Refinement
from lgcp_spde.estimation.marks import NO_MARKS, MarkFit
from lgcp_spde.inference.solution import Solution


@dataclass(frozen=True)
class Result(Solution):
    """The engine's solution, with what is found around it.

    siblings: the solutions for other draws of uncertain times and places.
    marks: the fit of the marks, whose evidence is part of `log_evidence`.
    measures: what `Observation.measure` found.
    refinement: how the mesh and knots were chosen, if they were left to the data.
    found_delay: whether the effect's grid was.
    widened_prior: whether the coefficients' prior was.
    asked: what was left to the data. None if that is not known.
    attempts: the other models that were tried.
    rival_shifts: for each that lost narrowly, how far it would move the coefficients, times the
        root of its probability.
    interrupted: whether the user stopped the fit, which then kept the best model so far.
    tried: the outcomes of further checks, if they were saved.
    seed, versions: those that made it. None and empty if they are not known.
    """

    siblings: tuple[Solution, ...] = ()
    time_errors: TimeErrors | None = None
    marks: MarkFit = NO_MARKS
    measures: Mapping[str, float] = field(default_factory=dict)
    refinement: Refinement | None = None
    found_delay: bool = False
    asked: Asked | None = None
    attempts: tuple[Attempt, ...] = ()
    rival_shifts: tuple[Floats, ...] = ()
    interrupted: bool = False
    widened_prior: bool = False
    tried: Tried | None = None
    seed: int | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
