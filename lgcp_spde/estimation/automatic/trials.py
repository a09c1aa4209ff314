"""The quick fits by which choices are made: each is a maximum, at one delay."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum
from lgcp_spde.inference.hyper.search import Guess, search_grid
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Runtime


@dataclass(frozen=True)
class Trial:
    """A maximum, with the effect's grid `held` at one value."""

    held: float
    coordinates: Coordinates
    optimum: Optimum

    @property
    def problem(self) -> Problem:
        return self.coordinates.problem

    @property
    def values(self) -> dict[str, float]:
        found = self.coordinates.values(self.optimum.point.z)
        return {name: float(value) for name, value in found.items()}

    @property
    def local(self) -> Values:
        """The `values` by the leader's own names."""
        return self.problem.spec.leader.local(self.values)

    @property
    def _latent(self) -> Floats:
        top = self.optimum.point
        return np.append(top.mean, top.z[: self.coordinates.coefficients])

    @property
    def fitted(self) -> LogBackground:
        """The leader's predictor."""
        return self.problem.log_background(self._latent, self.values, seen=False)

    @property
    def coefficients(self) -> Floats:
        return self.problem.transform @ self._latent[self.problem.spec.field.size :]

    @property
    def estimates(self) -> dict[str, float]:
        spec = self.problem.spec
        coefficients = dict(zip(spec.coefficient_names, self.coefficients.tolist(), strict=True))
        return coefficients | {name: self.values[name] for name in spec.estimated}

    @property
    def hyper(self) -> Floats:
        """The hyperparameters' entries of z."""
        return self.optimum.point.z[self.coordinates.coefficients :]

    @property
    def sds(self) -> Floats:
        """Of the `coefficients`, and then of `hyper`."""
        return self.optimum.sds(self.problem.transform)

    @property
    def guess(self) -> Guess:
        return Guess(self.held, self.coordinates.start, self.coefficients, self.hyper)

    def moves_from(self, other: "Trial") -> Floats:
        """The sds by which each estimate differs. One must come from the other's `guess`."""
        gaps = np.append(self.coefficients - other.coefficients, self.hyper - other.hyper)
        return gaps / self.sds


@dataclass
class Trials:
    """`pose` makes a model's problem, with the data and the options of the whole fit."""

    pose: Callable[[Specification], Problem]
    bayesian: bool
    runtime: Runtime
    count: int = 0

    def run(self, problem: Problem, guess: Guess | None = None) -> Trial:
        return self.search(problem, guess)[0]

    def search(self, problem: Problem, guess: Guess | None = None) -> tuple[Trial, Objective]:
        """At the delay of the `guess`, or without one, at the best of the model's."""
        self.count += 1
        choosing = (
            f"trial {self.count} for the automatic choices, of {problem.spec.field.size:,} unknowns"
        )
        runtime = replace(
            self.runtime.section(f"trial{self.count}"),
            progress=lambda stage: self.runtime.progress(
                stage if stage == "starting" else choosing
            ),
        )
        grid = [guess.held] if guess else problem.spec.grid
        found = search_grid(problem, self.bayesian, runtime, guess=guess, grid=grid)
        best = int(np.argmax([optimum.point.value for _, optimum in found]))
        objective, optimum = found[best]
        return Trial(grid[best], objective.coordinates, optimum), objective
