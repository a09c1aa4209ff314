"""The joint density of the data and the latent vector x, for one θ after another:

log p(y, x | θ) = Σ_b F_b(B_b x + offset_b) - ½ (x - m)ᵀ Q (x - m) + ½ log|Q|, less a constant.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.block import Block, Likelihood, Shifted
from lgcp_spde.core.points import Integrands
from lgcp_spde.inference.laplace.expansions import Curvature, Expansion, PointExpansion
from lgcp_spde.inference.laplace.gram import Gram, ScaledGram
from lgcp_spde.inference.laplace.hessian import Hessian
from lgcp_spde.inference.laplace.projectors import (
    Placement,
    Projector,
    SiteProjector,
    projector_for,
)
from lgcp_spde.inference.laplace.sums import AverageExpansion, SumExpansion, group_pairs
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime.sizing import refuse_far_too_large
from lgcp_spde.inference.sparsity import SparsityPairs
from lgcp_spde.linalg.pattern import Base
from lgcp_spde.linalg.solver import Solver, System
from lgcp_spde.parameters.priors import COEFFICIENT_SD


class Layout:
    """What does not change with θ: the `blocks` on one rule, their projectors, and H's pattern.

    x is the field's `size` unknowns, and then `free` standardised coefficients: all, or none.
    """

    def __init__(self, problem: Problem, integrands: Integrands, free_coefficients: bool) -> None:
        refuse_far_too_large(problem.spec, problem.catalogues, problem.numerics.iterative)
        self.problem = problem
        self.integrands = integrands
        self.size = problem.spec.field.size
        self.free = len(problem.level) if free_coefficients else 0
        self.prior_mean = np.concatenate([np.zeros(self.size), problem.level[: self.free]])
        self.blocks: list[Block] = []
        self.projectors: list[Projector] = []
        #: For each model, the numbers of its blocks.
        self.owned: list[range] = []
        for (part, catalogue, points, _), grid in zip(problem.parts, integrands, strict=True):
            blocks = part.observation.blocks(catalogue, points, grid)
            placement = Placement.of(problem, part)
            self.owned.append(range(len(self.blocks), len(self.blocks) + len(blocks)))
            self.blocks += blocks
            self.projectors += [projector_for(placement, k, free_coefficients) for k in blocks]
        pairs_met = SparsityPairs([], [])
        for block, projector in zip(self.blocks, self.projectors, strict=True):
            projector.add_pairs(pairs_met)
            if block.sums is not None:
                assert isinstance(projector, SiteProjector) and problem.spec.summed
                pairs_met.unknowns.append(group_pairs(block.sums, projector))
        self.sparsity = problem.workspace.sparsity_with(pairs_met)
        self.grams = [
            projector.gram(self.sparsity.near) if self.sparsity else None
            for projector in self.projectors
        ]

    @property
    def solver(self) -> Solver | None:
        return self.sparsity.solver if self.sparsity else None

    def loaded(self, k: int, factors: Sequence[float] | None) -> tuple[Projector, Gram | None]:
        """Block k's projector and its Gram, with any `factors` on its model's components."""
        projector = self.projectors[k]
        gram = self.grams[k]
        if factors is None or not (gram and self.sparsity):
            return projector, gram
        scales = projector.placement.scales(factors)
        return projector.scaled(factors), ScaledGram(gram, self.sparsity.near, scales)

    def views(self, likelihoods: Sequence[Likelihood], values: Values) -> list["BlockView"]:
        """Of each block at these `values`, with that likelihood in place of its own."""
        found = []
        for part, owned in zip(self.problem.spec.parts, self.owned, strict=True):
            own = part.local(values)
            factors = part.loadings.factors(part.field, values) if part.loadings else None
            for k in owned:
                shift = self.blocks[k].shift
                likelihood = Shifted(likelihoods[k], shift, own) if shift else likelihoods[k]
                found.append(BlockView(*self.loaded(k, factors), likelihood, own))
        return found

    def expand(self, k: int, view: "BlockView", eta: Floats) -> Expansion:
        block = self.blocks[k]
        if block.sums is None:
            return PointExpansion.at(*view, eta)
        projector = view.projector
        assert isinstance(projector, SiteProjector)
        pattern = self.sparsity.near.rest if self.sparsity else None
        kind = AverageExpansion if block.averaged else SumExpansion
        return kind.at(projector, *view[1:], eta, block.sums, pattern)


class BlockView(NamedTuple):
    """How a block reads the latent vector at one θ. `values` has its own model's names."""

    projector: Projector
    gram: Gram | None
    likelihood: Likelihood
    values: Values


class JointDensity:
    """The density at one θ. `prior` is the field's Q, and `likelihoods` has one for each block.

    `coefficients` are the standardised ones, if they are given and not free.
    """

    def __init__(
        self,
        layout: Layout,
        prior: Base | None,
        likelihoods: Sequence[Likelihood],
        values: Values,
        coefficients: Floats | None,
    ) -> None:
        self.layout = layout
        self.prior = prior
        self.values = values
        self._views = layout.views(likelihoods, values)
        self._offsets = [
            each.offset if coefficients is None else each.offset + each.design @ coefficients
            for each in layout.projectors
        ]

    def prior_times(self, latent: Floats) -> Floats:
        """The whole prior precision times a vector: Q for the field, and 1 / sd² for the rest."""
        result = latent / COEFFICIENT_SD**2
        if self.prior:
            result[: self.layout.size] = self.prior(latent[None, : self.layout.size])[0]
        return result

    def expand(self, latent: Floats) -> "Quadratic":
        expansions = []
        for k, view in enumerate(self._views):
            eta = view.projector.apply(latent)
            eta += self._offsets[k]
            expansions.append(self.layout.expand(k, view, eta))
        return Quadratic(self, latent, expansions)


class Quadratic:
    """The joint density about one `latent` vector, from the `expansions` of its blocks."""

    def __init__(self, joint: JointDensity, latent: Floats, expansions: list[Expansion]) -> None:
        self.joint = joint
        self.latent = latent
        self.expansions = expansions
        #: The blocks that add to H.
        self.curved = [each for each in expansions if not each.likelihood.linear]
        self._prior_gradient = -joint.prior_times(latent - joint.layout.prior_mean)
        #: Σ Bᵀ ∇F - Q (x - m).
        self.gradient = self._prior_gradient.copy()
        for each in expansions:
            self.gradient += each.projector.transpose(each.score)

    @property
    def value(self) -> float:
        """Σ F - ½ (x - m)ᵀ Q (x - m)."""
        of_prior = self._prior_gradient @ (self.latent - self.joint.layout.prior_mean) / 2
        return float(sum(each.value for each in self.expansions) + of_prior)

    @cached_property
    def _curvatures(self) -> list[Curvature]:
        return [part for each in self.curved for part in each.curvatures()]

    @property
    def concave(self) -> bool:
        """Whether no block takes curvature away, so that H is sure to be definite."""
        return all(part.mass >= 0 for part in self._curvatures)

    def hessian(self, damping: float = 0.0) -> Hessian:
        """H = Q - Σ Bᵀ ∇²F B. A share `damping` of the parts that take curvature away is left
        out, so at 1 it is definite."""
        layout = self.joint.layout
        border = np.zeros((layout.free, layout.size + layout.free))
        border[:, layout.size :] = np.eye(layout.free) / COEFFICIENT_SD**2
        added = [part for part in self._curvatures if part.mass >= 0]
        removed = [part for part in self._curvatures if not part.mass >= 0]
        kept = 1 - damping
        border += sum(part.border for part in added) + kept * sum(part.border for part in removed)
        if not (self.joint.prior and layout.sparsity):
            return Hessian(None, border)
        near = layout.sparsity.near
        definite = added[0].field if added else near.zeros()
        for part in added[1:]:
            definite = definite + part.field
        if not removed:
            return Hessian(System(self.joint.prior, near, definite), border)
        field = definite + kept * sum(part.field for part in removed)
        # The preconditioner needs a definite matrix of about the same size.
        lost = -kept * sum(part.mass for part in removed)
        scale = max(1 - lost / (sum(part.mass for part in added) + 1e-300), 0.1)
        return Hessian(System(self.joint.prior, near, field, scale * definite), border)
