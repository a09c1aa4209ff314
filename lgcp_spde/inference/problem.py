"""A model and its data, reduced to the arrays that the likelihood needs."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.specification import Part, Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.inference.sparsity import Workspace


@dataclass(frozen=True)
class Numerics:
    """How a problem is solved.

    at_nodes: the integral is summed at the mesh nodes.
    resolution: multiplies every resolution of the integral.
    scouted: the direct solver starts from a fit by the iterative one.
    probe_seed: fixes the iterative solver's probes.
    """

    at_nodes: bool = False
    resolution: int = 1
    iterative: bool = False
    scouted: bool = False
    probe_seed: int = 0


@dataclass(frozen=True, eq=False)
class Problem:
    """The coefficients β are held as γ, with β = `transform` γ, on terms that are orthonormal
    over the window, or if the mean is steep, over the events. Their prior is centred on `level`.

    integrand: the first rule's points. `smooth` says that neither crowded data nor a rough mean
        called for a finer one.
    points: where the data lie.
    workspace: the factors, which problems with one field and one solver can share.
    own_prior: whether the data set the coefficients' prior, in place of the default.
    companions: the `points` of any further models.
    """

    spec: Specification
    catalogue: Catalogue
    numerics: Numerics
    integrand: Integrand
    smooth: bool
    points: Sites | Total
    transform: Floats
    level: Floats
    workspace: Workspace
    own_prior: bool = False
    companions: tuple[Sites | Total, ...] = ()

    @classmethod
    def build(cls, spec: Specification, catalogue: Catalogue, numerics: Numerics) -> "Problem":
        if len(spec.parts) > 1:
            return cls._joint(spec, catalogue, numerics)
        observation = spec.observation
        rule = observation.rule(spec, catalogue, numerics.at_nodes)
        smooth = observation.fixed_rule or rule.size <= 1.05 * spec.plain_rule.size
        if not observation.fixed_rule:
            for _ in range(int(np.log2(numerics.resolution))):
                rule = rule.doubled()
        integrand = observation.integrand(spec, rule, numerics.at_nodes)
        points = observation.points(spec, catalogue, integrand)
        transform, flat = _standardise(*observation.spread_over(points, integrand), spec.mean.names)
        constant = observation.level(catalogue, points, integrand)
        default = transform * observation.unit, constant * flat / observation.unit
        transform, level = observation.coefficient_prior(catalogue, points, integrand, default)
        own = transform is not default[0]
        workspace = workspace_for(spec, numerics)
        return cls(
            spec, catalogue, numerics, integrand, smooth, points, transform, level, workspace, own
        )

    @classmethod
    def _joint(cls, spec: Specification, catalogue: Catalogue, numerics: Numerics) -> "Problem":
        pairs = zip(spec.parts, catalogue.parts, strict=True)
        parts = [cls.build(part.spec, own, numerics) for part, own in pairs]
        leader, *others = parts
        return cls(
            spec=spec,
            catalogue=catalogue,
            numerics=numerics,
            integrand=leader.integrand.beside(
                [each.integrand for each in others], [each.fixed_rule for each in others]
            ),
            smooth=all(each.smooth for each in parts),
            points=leader.points,
            transform=block_diag(*(each.transform for each in parts)),
            level=np.concatenate([each.level for each in parts]),
            workspace=workspace_for(spec, numerics),
            own_prior=any(each.own_prior for each in parts),
            companions=tuple(each.points for each in others),
        )

    @property
    def parts(self) -> tuple["Problem", ...]:
        """Each model's own share of the arrays."""
        return self._parts if self.companions else (self,)

    @cached_property
    def _parts(self) -> tuple["Problem", ...]:
        each = self.catalogue.parts, self.integrand.parts, (self.points, *self.companions)
        return tuple(
            replace(
                self,
                spec=part.spec,
                catalogue=catalogue,
                integrand=integrand,
                points=points,
                transform=self.transform[part.terms, part.terms],
                level=self.level[part.terms],
                workspace=workspace_for(part.spec, self.numerics),
                companions=(),
            )
            for part, catalogue, integrand, points in zip(self.spec.parts, *each, strict=True)
        )

    def integrand_on(self, rule: Quadrature, like: Integrand) -> Integrand:
        """Whatever is already on its rule is taken from `like`."""
        if rule is like.rule:
            return like
        leader, *others = (part.spec for part in self.spec.parts)
        integrand = Integrand(leader, rule, self.numerics.at_nodes)
        integrand.others = tuple(
            old if own is None or own is old.rule else Integrand(spec, own)
            for spec, own, old in zip(others, rule.others, like.others, strict=True)
        )
        return integrand

    @property
    def fixed_rule(self) -> bool:
        """Whether the rule's points are part of the model, so that it is never refined."""
        return self.numerics.at_nodes or self.spec.observation.fixed_rule

    def at(self, catalogue: Catalogue) -> "Problem":
        """The same rule and solver, for another draw of the data's times."""
        points = self.spec.observation.points(self.spec.parts[0].spec, catalogue, self.integrand)
        return replace(self, catalogue=catalogue, points=points)

    def scout(self) -> "Problem":
        """The same problem, for the iterative solver."""
        numerics = replace(self.numerics, iterative=True)
        return replace(self, numerics=numerics, workspace=workspace_for(self.spec, numerics))

    def log_background(self, latent: Floats, values: Values | None = None) -> LogBackground:
        """The predictor, for a field followed by all the standardised coefficients. With the
        parameters' `values`, it is that of what is detected."""
        field, standardised = np.split(latent, [self.spec.field.size])
        spec = self.spec if values is None else self.spec.observation.as_seen(self.spec, values)
        return partial(spec.log_background, self.transform @ standardised, field)

    def log_background_of(self, part: Part, latent: Floats, values: Values) -> LogBackground:
        """One model's predictor, with its loadings, for all its events whether seen or not."""
        field, standardised = np.split(latent, [self.spec.field.size])
        coefficients = (self.transform @ standardised)[part.terms]
        return partial(part.spec.log_background, coefficients, part.field_from(field, values))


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
