"""L(θ), the log likelihood with the latent vector integrated out, for one θ after another."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde.core.effect import Action, FinePoints
from lgcp_spde.core.points import Integrand, Integrands
from lgcp_spde.geometry.rules.quadrature import Quadrature, Splits
from lgcp_spde.geometry.rules.refinement import splits_for_slopes
from lgcp_spde.inference.laplace.approximation import Approximation, Moments
from lgcp_spde.inference.laplace.expansions import Expansion
from lgcp_spde.inference.laplace.hessian import Factor
from lgcp_spde.inference.laplace.information import Information, average_information
from lgcp_spde.inference.laplace.inputs import inputs_of
from lgcp_spde.inference.laplace.joint import JointDensity, Layout
from lgcp_spde.inference.laplace.loadings import loadings_of
from lgcp_spde.inference.laplace.newton import Mode, find_mode
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.sparsity import PriorPrecision
from lgcp_spde.linalg.solver import System

_MOST_POINTS = 2_000_000


class Marginal(NamedTuple):
    """L, its gradient in the order of `Coordinates.working`, and the latent vector's moments."""

    value: float
    gradient: Floats
    moments: Moments


class Lattices(tuple[FinePoints | None, ...]):
    """One for each model's effect."""

    @property
    def key(self) -> tuple[Any, ...]:
        return tuple(item for each in self if each for item in each.key)

    @property
    def at_budget(self) -> bool:
        return any(each.at_budget for each in self if each)

    @property
    def tied_to_rule(self) -> bool:
        """Whether another rule would have to lay any of them again."""
        return any(own is not kept for own, kept in zip(self, self.portable(), strict=True))

    def portable(self) -> "Lattices":
        """Those that serve on another rule too."""
        return Lattices(each if getattr(each, "portable", False) else None for each in self)


class MarginalLikelihood:
    """At each θ the effect acts on the blocks, and Newton's method then finds the latent mode.

    It has one of the `integrands` for each part. `fineness` multiplies the resolution of the
    effects' `lattice`. The next search for the mode begins at `start`, which is where the last one
    ended unless it is set. `mode_derivatives` holds ∂x̂/∂θ, if that is known.
    """

    def __init__(
        self, problem: Problem, integrands: Integrands, free_coefficients: bool, fineness: int = 1
    ) -> None:
        self.problem = problem
        self.fineness = fineness
        self.layout = Layout(problem, integrands, free_coefficients)
        self.start = self.layout.prior_mean
        self.lattice: Lattices | None = None
        self._carried: Lattices | None = None  # from another rule
        self.mode_derivatives: Floats | None = None
        self.last: Mode | None = None
        self._free_coefficients = free_coefficients
        self._factor: Factor | None = None
        self._skews: Floats | None = None
        self._system: System | None = None
        self._acted: tuple[Any, list[Action]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the resolution, without the last evaluation."""
        arguments = self.problem, self.integrands, self._free_coefficients, self.fineness
        state = {
            "lattice": self.lattice,
            "_carried": self._carried,
            "mode_derivatives": self.mode_derivatives,
        }
        return MarginalLikelihood, arguments, state

    def aside(self) -> "MarginalLikelihood":
        """A copy whose lattice and rule can be changed, without changing this one's."""
        other = object.__new__(MarginalLikelihood)
        self.last = None
        vars(other).update(vars(self))
        return other

    @property
    def integrands(self) -> Integrands:
        return self.layout.integrands

    @property
    def size(self) -> int:
        """The points of the largest rule that may be refined."""
        rules = compress(self.integrands, self.problem.refinable)
        return max((each.rule.size for each in rules), default=0)

    @property
    def resolution(self) -> tuple[Any, ...]:
        """All that tells this likelihood from the others of its problem."""
        rules = [k for each in self.integrands for k in (each.rule.cells.corners, each.rule.steps)]
        fine = self.lattice.key if self.lattice else ()
        return self.problem.numerics.iterative, *rules, *fine

    def __call__(
        self, values: Values, coefficients: Floats | None, batches: range = range(1)
    ) -> Marginal:
        """`coefficients` are the standardised ones, unless they are free."""
        approximation = self.approximate(values, coefficients, batches)
        actions = self.actions(values)
        by_coefficients: Numbers = [] if coefficients is None else approximation.by_coefficients()
        by_parts = [self._by_part(k, action, approximation) for k, action in enumerate(actions)]
        gradient = np.concatenate([by_coefficients, approximation.by_precision(), *by_parts])
        value = approximation.value + sum(action.total for action in actions)
        return Marginal(value, gradient, approximation.moments)

    def value(
        self, values: Values, coefficients: Floats | None, batches: range = range(1)
    ) -> float:
        """L alone."""
        found = self.approximate(values, coefficients, batches).value
        return found + sum(action.total for action in self.actions(values))

    def _by_part(self, number: int, action: Action, approximation: Approximation) -> Floats:
        """The gradient in the parameters of one model's effect, observation and loadings."""
        assert self.last is not None
        here = self.last.quadratic
        own = self.problem.spec.parts[number].observation.parameters
        by_inputs = np.append(action.gradient, np.zeros(len(own)))
        for expansion in (here.expansions[k] for k in self.layout.owned[number]):
            for each in inputs_of(expansion, own, len(action.gradient)):
                sensitivity = approximation.sensitivity(expansion, each.change)
                through = np.sum if each.own else expansion.likelihood.through_input
                by_inputs[each.columns] += through(sensitivity)
        by_loadings = [sum(map(approximation.by_loading, k)) for k in loadings_of(here, number)]
        return np.append(by_inputs, by_loadings)

    def approximate(
        self, values: Values, coefficients: Floats | None, batches: range = range(1)
    ) -> Approximation:
        """The Laplace approximation, which leaves out `Action.total`."""
        prior = self._prior(values)
        mode = self._find_mode(values, prior, coefficients)
        approximation = Approximation(mode, prior, batches, self._skews)
        self._skews = approximation.skews
        return approximation

    def mode(self, values: Values, coefficients: Floats | None = None) -> Mode:
        """The latent mode alone, which leaves H factored."""
        return self._find_mode(values, self._prior(values), coefficients)

    def _prior(self, values: Values) -> PriorPrecision | None:
        return self.layout.sparsity.prior(values) if self.layout.sparsity else None

    def _find_mode(
        self, values: Values, prior: PriorPrecision | None, coefficients: Floats | None
    ) -> Mode:
        self.last = None
        likelihoods = [each for action in self.actions(values) for each in action.likelihoods]
        joint = JointDensity(
            self.layout, prior.matrix if prior else None, likelihoods, values, coefficients
        )
        factor = self._factor
        self._factor = None  # a failure may leave the solver without one
        self.last = find_mode(joint, self.start, factor)
        self.start = self.last.quadratic.latent
        self._factor = self.last.factor
        self._system = getattr(self.layout.solver, "system", None)
        return self.last

    def is_at(self, latent: Floats) -> bool:
        """Whether the last search found that very mode, and the solver still holds its H."""
        held = getattr(self.layout.solver, "system", None)
        return bool(self.last and self.last.quadratic.latent is latent and self._system is held)

    def information(self, values: Values) -> Information:
        """At the last mode, which must be that of these `values`."""
        assert self.last is not None
        return average_information(self.last, self.actions(values), values)

    def actions(self, values: Values) -> list[Action]:
        """That of each model's effect."""
        problem = self.problem
        states = [part.effect.at(part.local(values)) for part in problem.spec.parts]
        if self.lattice is None:
            self.follow(values)
        if self._acted is None or self._acted[0] != states:
            self.last = self._acted = None  # free their arrays first
            lattices = self.lattice or [None] * len(states)
            each = problem.parts, states, self.layout.owned, lattices
            actions = [
                own.part.effect.act(state, self.layout.blocks[k.start : k.stop], own.catalogue, on)
                for own, state, k, on in zip(*each, strict=True)
            ]
            self._acted = states, actions
        return self._acted[1]

    def follow(self, values: Values) -> bool:
        """Lay a new lattice if an effect has outgrown its old one, and say if so.

        The lattices move only here, so L is smooth between calls.
        """
        problem = self.problem
        old = self.lattice or [None] * len(problem.parts)
        new = []
        each = problem.parts, self.integrands, self.lattice or self._carried or old
        for (part, catalogue, *_), grid, lattice in zip(*each, strict=True):
            state = part.effect.at(part.local(values))
            new.append(part.effect.lattice(state, grid.rule, catalogue, self.fineness, lattice))
        if all(one is other for one, other in zip(new, old, strict=True)):
            return False
        self.lattice = Lattices(new)
        self._acted = None
        return True

    def on_grid(self, number: int) -> Expansion | None:
        """At the last mode, the block that lies on that part's integrand, if there is one."""
        assert self.last is not None
        pairs = zip(self.layout.blocks, self.last.quadratic.expansions, strict=True)
        return next(
            (each for block, each in pairs if block.points is self.integrands[number]), None
        )

    def expected(self, number: int) -> Floats:
        """-ℓ″ there, as (place, time). For a point process it is the events expected."""
        shape = self.integrands[number].shape
        if (expansion := self.on_grid(number)) is None:
            return np.zeros(shape)
        return expansion.to_points(np.abs(expansion.derivatives.second)).reshape(shape)

    @property
    def refinable(self) -> bool:
        return 0 < self.size <= 0.9 * _MOST_POINTS

    @np.errstate(invalid="ignore")
    def splits(self, tolerance: float) -> dict[int, Splits]:
        """Where to refine each part's rule, if its error at the last mode is above `tolerance`."""
        found = {}
        for k in np.flatnonzero(self.problem.refinable).tolist():
            if grid := self.on_grid(k):
                fitted = self.integrands[k].rule, self.expected(k), grid.eta
                found[k] = splits_for_slopes(*fitted, tolerance, _MOST_POINTS)
        return {k: splits for k, splits in found.items() if splits}

    def split(self, splits: Mapping[int, Splits]) -> "MarginalLikelihood":
        """In place."""
        self.release()
        rules = {k: self.integrands[k].rule.split(*own) for k, own in splits.items()}
        self.layout = Layout(self.problem, self._on_rules(rules), self._free_coefficients)
        self._carried = self.lattice.portable() if self.lattice else self._carried
        self.lattice = None
        return self

    def _on_rules(self, rules: Mapping[int, Quadrature]) -> Integrands:
        parts = self.problem.spec.parts
        changed = {k: Integrand(parts[k], rule) for k, rule in rules.items()}
        return tuple(changed.get(k, old) for k, old in enumerate(self.integrands))

    def halved(self, in_space: bool, in_time: bool) -> Integrands:
        """The integrands, on rules that are twice as fine along those axes."""
        numbers = np.flatnonzero(self.problem.refinable).tolist()
        return self._on_rules(
            {k: self.integrands[k].rule.halved(in_space, in_time) for k in numbers}
        )

    def on(self, integrands: Integrands, fineness: int) -> "MarginalLikelihood":
        """The same likelihood at another resolution. It starts from where this one ended."""
        other = MarginalLikelihood(self.problem, integrands, self._free_coefficients, fineness)
        other.mode_derivatives = self.mode_derivatives
        if self.lattice and fineness == self.fineness:
            other._carried = self.lattice.portable()
        other.inherit(self)
        return other

    def inherit(self, other: "MarginalLikelihood") -> None:
        """Start from where another ended, which has the same problem."""
        self.start = other.start
        self._factor = other._factor
        self._skews = other._skews

    def under(self, problem: Problem) -> "MarginalLikelihood":
        """The same likelihood, for a copy of its problem that has another solver."""
        other = MarginalLikelihood(problem, self.integrands, self._free_coefficients, self.fineness)
        other.lattice = self.lattice
        other.mode_derivatives = self.mode_derivatives
        other._acted = self._acted
        return other

    def release(self) -> None:
        """Free the arrays of the last evaluation."""
        self.last = self._acted = None
