"""The quick fits by which choices are made: each is a maximum, at one delay."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.effect import Effect
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.core.neighbours import Expanded, Standing
from lgcp_spde.core.parts.sharing import with_prefix
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum
from lgcp_spde.inference.hyper.rough import rough_maximum
from lgcp_spde.inference.hyper.search import Guess, start_of
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.laplace.newton import NoMode
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.work import Runtime
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

_AT_TOP = 1.5  # sds: within this, Newton's last step can be predicted
_PROBES = 5000  # of the data, at which predictions are compared


@dataclass(frozen=True)
class Trial:
    """A maximum, with the effect's grid `held` at one value. One that `Trials` made is rough, and
    has the entries of a `RoughMaximum`."""

    held: float
    coordinates: Coordinates
    optimum: Optimum
    evidence: float = np.nan
    objective: Objective | None = None
    uncorrected: Optimum | None = None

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

    @property
    def entries(self) -> dict[str, float]:
        """`hyper`, by name."""
        names = self.coordinates.hyper + self.coordinates.latent
        return dict(zip(names, self.hyper.tolist(), strict=True))

    @property
    def at_top(self) -> bool:
        """Whether a rough search came near a maximum."""
        return bool(self.optimum.distance < _AT_TOP)

    def predicted(self) -> "Trial":
        """After the Newton step that a rough search leaves."""
        return replace(self, optimum=self.optimum.predicted()) if self.at_top else self

    def plain(self) -> "Trial":
        """The same without any subgrid correction, which is where every search begins."""
        return replace(self, optimum=self.uncorrected or self.optimum).predicted()

    def predictions_from(self, other: "Trial") -> float:
        """How far the leader's predictor has moved at its data, as a root mean square in sds."""
        part, catalogue, *_ = self.problem.parts[0]
        points = part.mean.probes if part.mean.rows else (catalogue.places, catalogue.times)
        places, times = (each[:: len(each) // _PROBES + 1] for each in points)
        own = self.optimum.point.variance[: part.field.size]  # the leader's field comes first
        variances = abs(part.field.projector(places, times)) @ own.clip(0)
        with np.errstate(invalid="ignore"):  # an offset may be -inf
            gaps = np.nan_to_num(self.fitted(places, times) - other.fitted(places, times))
        return float(np.sqrt(gaps @ gaps / variances.sum())) if variances.any() else 0.0

    def standing(self, name: str | None = None, room: float = 0.0) -> Standing:
        """For the component of that `name`, or else for the leader's effect."""
        spec = self.problem.spec
        part, catalogue, *_ = self.problem.parts[spec.holder_of(name) if name else 0]
        sds = dict(zip(self.entries, self.sds[len(spec.coefficient_names) :], strict=True))
        named = self.values, self.entries, sds
        values, entries, own_sds = named if name else map(part.local, named)
        rows = next((own for each, own in spec.field if each.name == name), slice(0))
        return Standing(
            part,
            catalogue,
            len(spec.parts) == 1,
            spec.extent_of(name) if name else part.window,
            values,
            entries,
            own_sds,
            self.optimum.point.mean[rows],
            self.fitted,
            room,
            self._expander,
        )

    def _expander(self, effect: Effect) -> Callable[[Values], Expanded | None]:
        problem = replace(self.problem, spec=self.problem.spec.with_effect(effect))
        integrands = self.objective.likelihood.integrands if self.objective else problem.integrands
        likelihood = MarginalLikelihood(problem, integrands, True, problem.numerics.resolution)
        likelihood.start = self._latent
        first = len(problem.spec.field.parameters)
        held = self.values

        @np.errstate(all="ignore")
        def expand(own: Values) -> Expanded | None:
            values = held | with_prefix(problem.spec.leader.prefix, own)
            try:
                marginal = likelihood(values, None)
            except (NoMode, NotPositiveDefinite):
                return None
            rows = slice(first, first + len(likelihood.actions(values)[0].gradient))
            return Expanded(
                marginal.value,
                marginal.gradient[rows],
                lambda: likelihood.information(values).matrix[rows, rows],
            )

        return expand

    def guess_for(self, problem: Problem, start: Mapping[str, float]) -> Guess:
        """For a neighbouring model, in which the parameters in `start` begin anew."""
        coordinates = Coordinates(problem, self.coordinates.start | dict(start), True)
        fresh = zip(coordinates.names, coordinates.initial(np.zeros(0)), strict=True)
        anew = [
            *start,
            *(
                self.coordinates.latent
                if problem.spec.leader.effect is not self.problem.spec.leader.effect
                else ()
            ),
        ]
        old = {name: entry for name, entry in self.entries.items() if name not in anew}
        hyper = np.array([old.get(name, entry) for name, entry in fresh])
        held = self.held if problem.spec.grid_name else 0.0
        return Guess(held, coordinates.start, self.coefficients, hyper)


@dataclass
class Trials:
    """`pose` makes a model's problem for its data, with the options of the whole fit."""

    pose: Callable[[Specification, Catalogues], Problem]
    bayesian: bool
    runtime: Runtime
    count: int = 0

    def run(
        self,
        problem: Problem,
        guess: Guess | None = None,
        known: Mapping[str, float] | None = None,
        needed: float = -np.inf,
        about: str = "the first model",
    ) -> Trial:
        """At the delay of the `guess`, or without one, at the best of the model's.

        known: starting values for all but the effect, if there is no guess.
        needed: the evidence under which the trial is of no use, and may stop early.
        """
        self.count += 1
        choosing = f"trial {self.count}, {about}, with {problem.spec.field.size:,} unknowns"
        runtime = replace(
            self.runtime.section(f"trial{self.count}"),
            progress=lambda stage: self.runtime.progress(
                stage if stage == "starting" else choosing
            ),
        )
        start = start_of(problem, self.bayesian, runtime, guess=guess, known=known)
        trials = []
        for held in [guess.held] if guess else problem.spec.grid:
            found = rough_maximum(start, held, runtime, needed)
            trials.append(Trial(held, found.objective.coordinates, *found))
        return max(trials, key=lambda trial: trial.evidence)
