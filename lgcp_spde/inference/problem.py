"""A model and its data, reduced to the arrays that the likelihood needs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.core.points import Integrand, Integrands, Sites, Total
from lgcp_spde.data.catalogue import Catalogue, Catalogues
from lgcp_spde.inference.sparsity import Workspace


@dataclass(frozen=True)
class Numerics:
    """How a problem is solved.

    at_nodes: the integral is summed at the mesh nodes.
    resolution: multiplies every resolution of the integral.
    warm_started: the direct solver starts from a fit by the iterative one.
    probe_seed: fixes the iterative solver's probes.
    """

    at_nodes: bool = False
    resolution: int = 1
    iterative: bool = False
    warm_started: bool = False
    probe_seed: int = 0


class PartProblem(NamedTuple):
    """One part with its data, its predictor at their `points`, and its first rule's points."""

    part: Part
    catalogue: Catalogue
    points: Sites | Total
    integrand: Integrand


@dataclass(frozen=True, eq=False)
class Problem:
    """The coefficients β are held as γ, with β = `transform` γ, on terms that are orthonormal
    over the window, or if the mean is steep, over the events. Their prior is centred on `level`.

    catalogues, points, integrands: one for each part, as a `PartProblem` has them.
    smooth: whether neither crowded data nor a rough mean called for a finer first rule.
    workspace: the factors, which problems with one field and one solver can share.
    own_prior: whether the data set the coefficients' prior, in place of the default.
    """

    spec: Specification
    catalogues: Catalogues
    points: tuple[Sites | Total, ...]
    integrands: Integrands
    numerics: Numerics
    smooth: bool
    transform: Floats
    level: Floats
    workspace: Workspace
    own_prior: bool = False

    @classmethod
    def build(cls, spec: Specification, catalogues: Catalogues, numerics: Numerics) -> "Problem":
        laid = [_laid(*pair, numerics) for pair in zip(spec.parts, catalogues, strict=True)]
        parts = [own for own, _ in laid]
        transforms, levels, own_priors = zip(*map(_coefficient_prior, parts), strict=True)
        return cls(
            spec=spec,
            catalogues=catalogues,
            points=tuple(each.points for each in parts),
            integrands=tuple(each.integrand for each in parts),
            numerics=numerics,
            smooth=all(smooth for _, smooth in laid),
            transform=block_diag(*transforms),
            level=np.concatenate(levels),
            workspace=workspace_for(spec, numerics),
            own_prior=any(own_priors),
        )

    @property
    def parts(self) -> list[PartProblem]:
        columns = self.spec.parts, self.catalogues, self.points, self.integrands
        return [PartProblem(*row) for row in zip(*columns, strict=True)]

    @property
    def refinable(self) -> list[bool]:
        """For each part, whether its rule may be refined. Otherwise it belongs to the model."""
        at_nodes = self.numerics.at_nodes
        return [not (at_nodes or part.observation.fixed_rule) for part in self.spec.parts]

    @property
    def fixed_rule(self) -> bool:
        return not any(self.refinable)

    def at(self, catalogue: Catalogue) -> "Problem":
        """The same rules and solver, for another draw of the leader's uncertain events."""
        leader = self.spec.leader
        points = leader.observation.points(leader, catalogue, self.integrands[0])
        return replace(
            self, catalogues=(catalogue, *self.catalogues[1:]), points=(points, *self.points[1:])
        )

    def iterative_copy(self) -> "Problem":
        """The same problem, for the iterative solver."""
        numerics = replace(self.numerics, iterative=True)
        return replace(self, numerics=numerics, workspace=workspace_for(self.spec, numerics))

    def log_background(
        self, latent: Floats, values: Values, number: int = 0, seen: bool = True
    ) -> LogBackground:
        """The predictor of the part of that `number`, for a field followed by all the standardised
        coefficients. It is that of the events that are `seen`, or else of all."""
        part = self.spec.parts[number]
        field, standardised = np.split(latent, [self.spec.field.size])
        coefficients = (self.transform @ standardised)[self.spec.columns_of(part)]
        process = part.observation.as_seen(part, part.local(values)) if seen else part
        return partial(
            process.log_background, coefficients, self.spec.field_of(part, field, values)
        )


def _laid(part: Part, catalogue: Catalogue, numerics: Numerics) -> tuple[PartProblem, bool]:
    """On its first rule, and whether that is about as plain as any."""
    observation = part.observation
    rule = observation.rule(part, catalogue, numerics.at_nodes)
    smooth = observation.fixed_rule or rule.size <= 1.05 * part.plain_rule.size
    if not observation.fixed_rule:
        for _ in range(int(np.log2(numerics.resolution))):
            rule = rule.doubled()
    integrand = observation.integrand(part, rule, numerics.at_nodes)
    points = observation.points(part, catalogue, integrand)
    return PartProblem(part, catalogue, points, integrand), smooth


def _coefficient_prior(problem: PartProblem) -> tuple[Floats, Floats, bool]:
    """Its transform and level, and whether the data set them."""
    part, catalogue, points, integrand = problem
    observation = part.observation
    transform, flat = _standardise(*observation.spread_over(points, integrand), part.mean.names)
    constant = observation.level(catalogue, points, integrand)
    default = transform * observation.unit, constant * flat / observation.unit
    transform, level = observation.coefficient_prior(catalogue, points, integrand, default)
    return transform, level, transform is not default[0]


def workspace_for(spec: Specification, numerics: Numerics) -> Workspace:
    return Workspace(spec.field, spec.lead, numerics.iterative, numerics.probe_seed)


def _standardise(design: Floats, weights: Floats, names: list[str]) -> tuple[Floats, Floats]:
    """The transform, and the γ that comes nearest to η = 1 everywhere.

    With the weights W scaled to sum to 1, and W^½ X = Q R, the transform is R⁻¹.
    """
    if not weights.any():
        raise InputError("The offset is -inf throughout the window. Check the exposure.")
    if not names:
        return np.eye(0), np.zeros(0)
    root = np.sqrt(weights / weights.sum())
    design = root[:, None] * design
    triangle = np.linalg.qr(design, mode="r")
    norms = np.maximum(np.linalg.norm(triangle, axis=0), 1e-300)
    _, singular, directions = np.linalg.svd(triangle / norms)
    if len(singular) < len(names) or singular[-1] < 1e-11:
        guilty = [name for name, w in zip(names, directions[-1], strict=True) if abs(w) > 1e-6]
        fault = "is zero throughout" if len(guilty) == 1 else "are collinear over"
        raise InputError(
            f"The mean's {', '.join(map(repr, guilty))} {fault} the window, so the "
            "coefficients cannot be told apart. Remove one term from the formula, or any "
            "category that is never used."
        )
    transform = solve_triangular(triangle, np.diag(np.sign(np.diag(triangle))))
    return transform, root @ design @ transform
