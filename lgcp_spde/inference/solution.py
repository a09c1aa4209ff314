"""What the engine returns."""

from dataclasses import dataclass

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.component import Subgrid
from lgcp_spde.core.points import Integrands
from lgcp_spde.inference.accuracy.probes import MonteCarlo
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.integration import Hyperposterior, log_evidence
from lgcp_spde.inference.hyper.optimise import Optimum
from lgcp_spde.inference.hyper.search import Resumption
from lgcp_spde.inference.problem import Problem


@dataclass(frozen=True)
class ConditionalFit:
    """The fit with the parameter of the effect's grid, such as a recovery time, `held` at a value.

    integrands: those of its final integral.
    correction: to the objective's value, from doubling the resolution.
    posterior: None if this value is too unlikely to matter.
    subgrid_shift: how far the subgrid field would move the maximum if nothing allowed for it.
    subgrid: the one that the fit does allow for.
    """

    held: float
    coordinates: Coordinates
    optimum: Optimum
    integrands: Integrands
    correction: float = 0.0
    posterior: Hyperposterior | None = None
    several_peaks: bool = False
    subgrid_shift: Floats | None = None
    subgrid: Subgrid | None = None
    warm: Resumption | None = None

    @property
    def score(self) -> float:
        """The log evidence by Laplace's method, or the maximum log likelihood."""
        if self.coordinates.bayesian:
            return log_evidence(self.optimum, len(self.coordinates.latent)) + self.correction
        return self.optimum.point.value + self.correction


@dataclass(frozen=True)
class Solution:
    """A conditional fit for each value of the grid, and in `shares` the probability of each.

    integration_shift: the sds that doubling the resolution moves an estimate; None on a fixed rule.
    integration_left: the error that is left, if that move is applied.
    monte_carlo: None under the direct solver.
    """

    problem: Problem
    method: str
    conditionals: list[ConditionalFit]
    shares: Floats
    log_evidence: float
    integration_shift: float | None
    integration_left: float | None
    monte_carlo: MonteCarlo | None

    @property
    def grid(self) -> Floats:
        return np.array([each.held for each in self.conditionals])

    @property
    def best(self) -> ConditionalFit:
        return self.conditionals[int(np.argmax([each.score for each in self.conditionals]))]


def grid_widths(grid: Floats) -> Floats:
    """The trapezoid weights of a uniform prior over the grid's span."""
    if len(grid) == 1:
        return np.ones(1)
    return np.convolve(np.diff(grid), [0.5, 0.5]) / np.ptp(grid)
