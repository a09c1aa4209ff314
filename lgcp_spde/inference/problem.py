"""A model and a catalogue, reduced to the arrays that the likelihood needs."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.core.field import FieldPrecision
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Spots
from lgcp_spde.geometry.fem import time_projector
from lgcp_spde.geometry.quadrature import Quadrature, refine_for_crowding
from lgcp_spde.linalg.direct import Direct
from lgcp_spde.linalg.iterative import Iterative
from lgcp_spde.linalg.kronecker import KroneckerPattern, PairPattern
from lgcp_spde.linalg.solver import Solver
from lgcp_spde.mean.rule import refine_for_mean

_CHUNK = 500_000


class Integrand:
    """The points at which the intensity is summed, with the mean and the field's basis there.

    With `at_nodes` those are the mesh nodes and knots, which collect the weights of `rule`.
    `design` and `offset` have a time axis of length one if they do not change with time. `table`
    holds them if they are known.
    """

    def __init__(
        self,
        spec: Specification,
        rule: Quadrature,
        at_nodes: bool,
        table: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.rule, self.places, self.times = rule, rule.cells.points, rule.times
        self._seen = ~spec.window.in_gap(rule.times) | (rule.volumes is not None)
        self._lump: tuple[sparse.csr_matrix, sparse.csr_matrix] | None = None
        holders = np.repeat(rule.cells.holders, 3) if rule.cells.each > 1 else None
        #: For each part of the field, its basis at the places and at the times.
        self.projectors = [part.projectors(self.places, self.times, holders) for part in spec.parts]
        self._parts = spec.parts
        if at_nodes and (mesh := spec.mesh):
            ((in_space, in_time),) = self.projectors
            nodes, lump_time = np.unique(in_space.indices), sparse.identity(len(self.times))
            if len(spec.knots) > 1:
                knots = np.unique(in_time.indices)
                lump_time, self.times = in_time[:, knots].T, spec.knots[knots]
                in_time = sparse.identity(len(spec.knots), format="csr")[knots]
            self._lump = in_space[:, nodes].T.tocsr(), lump_time.tocsr()
            self.projectors = [(sparse.identity(len(mesh.nodes), format="csr")[nodes], in_time)]
            self.places = mesh.nodes[nodes]
        self.weights = self.collect(rule.weights())
        self.design, self.offset = table or self._tabulate(spec)

    def collect(self, weights: Floats) -> Floats:
        """Move (place, time) weights from the points of the rule to those of the integrand.

        Those in the window's gaps become zero.
        """
        weights = weights if self._seen.all() else weights * self._seen
        if self._lump is None:
            return weights
        return (self._lump[1] @ (self._lump[0] @ weights).T).T

    def log_rate(self, coefficients: Floats, field: Floats) -> Floats:
        """The mean plus the flattened field, at the points."""
        values = self.design @ coefficients + self.offset
        for part, (in_space, in_time) in zip(self._parts, self.projectors, strict=True):
            values = values + in_space @ (in_time @ field[part.rows].reshape(part.shape).T).T
        return values

    def _tabulate(self, spec: Specification) -> tuple[Floats, Floats]:
        count = len(self.places)
        batch = max(1, _CHUNK // count)
        instants = self.times[:1] if spec.mean.constant else self.times
        slices: list[Floats] = []
        for start in range(0, len(instants), batch):
            times = instants[start : start + batch]
            points = np.tile(self.places, (len(times), 1)), np.repeat(times, count)
            table = np.column_stack([spec.mean.design(*points), spec.mean.offset(*points)])
            for part in table.reshape(len(times), count, -1):
                slices.append(slices[0] if slices and np.array_equal(part, slices[0]) else part)
        table = np.stack(slices if any(s is not slices[0] for s in slices) else slices[:1], axis=1)
        return np.ascontiguousarray(table[..., :-1]), np.ascontiguousarray(table[..., -1])


class Problem:
    """Coefficients are held as γ, with β = `transform` γ, on terms orthonormal over the window.

    `scouted` asks that the direct solver start from a fit by the iterative one. `smooth` says
    that neither crowded events nor a rough mean called for a finer rule. Under the additive link,
    `at_events` has the mean's design and then its offset there.
    """

    first: "Problem | None" = None  # another draw of the times, whose solver this one shares

    def __init__(
        self,
        spec: Specification,
        catalogue: Catalogue,
        at_nodes: bool,
        resolution: int,
        iterative: bool = False,
        scouted: bool = False,
        probe_seed: int = 0,
    ) -> None:
        self.iterative, self.scouted, self.probe_seed = iterative, scouted, probe_seed
        self.resolution = resolution
        self.spec, self.catalogue, self.at_nodes = spec, catalogue, at_nodes and bool(spec.field)
        self.shape, self.smooth = spec.shape, True
        rule = self._bins() if spec.counts else self._rule()
        self.integrand = Integrand(spec, rule, self.at_nodes)
        self._sum_over_events()
        self.transform, self.level = self._standardise()

    @property
    def fixed_rule(self) -> bool:
        """Whether the rule's points are part of the model, so that it is never refined."""
        return self.at_nodes or bool(self.spec.counts)

    def _rule(self) -> Quadrature:
        spec, catalogue, cells = self.spec, self.catalogue, self.spec.cells
        if spec.window.first_event and isinstance(cells, Spots):
            cells = cells.until_first(*catalogue.past)
        rule = Quadrature(cells, spec.steps, timeless=spec.window.time is None)
        plain_size = rule.size
        if spec.field and not self.at_nodes:
            rule = refine_for_crowding(rule, catalogue.places, catalogue.times)
        if not spec.mean.constant and not (self.at_nodes and len(spec.knots) > 1):
            rule = refine_for_mean(
                rule, spec.mean, spec.mean.probes, (catalogue.places, catalogue.times)
            )
        self.smooth = rule.size <= 1.05 * plain_size
        for _ in range(int(np.log2(self.resolution))):
            rule = rule.doubled()
        return rule

    def _bins(self) -> Quadrature:
        assert self.spec.counts is not None
        catalogue, steps = self.catalogue, self.spec.counts.steps(self.spec.window)
        points, pixel = np.unique(catalogue.places, axis=0, return_inverse=True)
        volumes = np.zeros((len(points), len(steps) - 1))
        volumes[pixel.ravel(), np.searchsorted(steps[1:-1], catalogue.times)] = catalogue.volumes
        return Quadrature(Spots.at(points), steps, self.spec.window.time is None, volumes)

    def _sum_over_events(self) -> None:
        spec, catalogue = self.spec, self.catalogue
        repeats = np.ones(len(catalogue.times)) if catalogue.counts is None else catalogue.counts
        some = repeats > 0
        places, times, repeats = catalogue.places[some], catalogue.times[some], repeats[some]
        design, offset = spec.mean.design(places, times), spec.mean.offset(places, times)
        if (bad := np.isinf(offset)).any():
            where = f"the event(s) in row(s) {listing(catalogue.rows[some][bad])}"
            raise InputError(
                "The offset is -inf, so no event can occur, at "
                f"{f'{bad.sum()} bin(s) with events' if spec.counts else where}. Correct the "
                "offset or remove them."
            )
        self.offset_total, self.totals = float(repeats @ offset), repeats @ design
        if spec.counts:
            self.offset_total += (
                repeats @ np.log(catalogue.volumes[some]) - gammaln(repeats + 1).sum()
            )
        self.at_events: Floats = np.column_stack([design, offset]) if spec.additive else None
        self.counts = np.zeros(self.shape)
        if spec.field and len(times):
            self.counts = (spec.projector(places, times).T @ repeats).reshape(self.shape)
        if self.at_nodes and len(times):
            # Terms summed at the nodes must be read off the nodes at the events too, or their
            # coefficients grow on the difference.
            in_space, integrand = spec.parts[0].projectors(places, times)[0], self.integrand
            at_nodes = (in_space.T @ time_projector(integrand.times, times)).toarray()
            at_points = integrand.projectors[0][0] @ at_nodes
            self.totals = (at_points[..., None] * integrand.design).sum(axis=(0, 1))

    def at(self, catalogue: Catalogue) -> "Problem":
        """The same problem, rule and solver, for another draw of the events' times."""
        other = object.__new__(Problem)
        vars(other).update(vars(self), first=self.first or self, catalogue=catalogue)
        other._sum_over_events()
        return other

    def of(self, spec: Specification, catalogue: Catalogue) -> "Problem":
        """Another problem for the same solver, with accurate integration."""
        solver = self.iterative, self.scouted, self.probe_seed
        return Problem(spec, catalogue, False, self.resolution, *solver)

    @property
    def has_subgrid(self) -> bool:
        """Whether there is a history, and a field whose fine structure is allowed for in it."""
        history = self.spec.history
        return bool(history and self.spec.subgrid_nu and not (history.additive or history.power))

    def __getstate__(self) -> dict[str, Any]:
        """Factors cannot be sent to another process, which makes its own."""
        return {
            k: v for k, v in vars(self).items() if k not in ("precision", "near", "solver", "first")
        }

    @cached_property
    def precision(self) -> FieldPrecision | None:
        if self.first:
            return self.first.precision
        return FieldPrecision(self.spec.parts, self.spec.window) if self.spec.field else None

    @cached_property
    def near(self) -> KroneckerPattern:
        """The pairs of unknowns that share a point of the integral."""
        if self.first:
            return self.first.near
        assert self.precision is not None
        if len(self.spec.parts) > 1:
            return self.precision.pattern
        touches = self.integrand.projectors[0][0].copy()
        touches.data[:] = 1
        space = PairPattern(touches.T @ touches + sparse.identity(self.shape[0]))
        return KroneckerPattern(space, self.precision.pattern.time)

    @cached_property
    def solver(self) -> Solver | None:
        if self.first:
            return self.first.solver
        if not self.precision:
            return None
        whole = self.precision.pattern
        if self.iterative:
            return Iterative(whole, self.near, self.precision.order, self.probe_seed)
        return Direct(whole, self.near)

    def _standardise(self) -> tuple[Floats, Floats]:
        """The transform, and the γ of the flat intensity that expects the events seen."""
        integrand = self.integrand
        weights = integrand.weights * np.isfinite(integrand.offset)
        if not weights.any():
            raise InputError("The offset is -inf throughout the window. Check the exposure.")
        log_exposure = logsumexp(integrand.offset + np.zeros_like(weights), b=weights)
        if integrand.design.shape[1] == 1:
            weights = weights.sum(axis=1, keepdims=True)
        root = np.sqrt(weights / weights.sum()).ravel()
        names = self.spec.mean.names
        if not names:
            return np.eye(0), np.zeros(0)
        design = root[:, None] * integrand.design.reshape(len(root), -1)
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
        log_rate = np.log(max(len(self.catalogue), 1)) - log_exposure
        return transform, log_rate * (root @ design @ transform)
