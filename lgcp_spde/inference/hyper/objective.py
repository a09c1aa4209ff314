"""The log posterior of the hyperparameters, L + log prior, as a function of z."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde._util.complex_step import differentiate
from lgcp_spde.core.fields.component import Subgrid
from lgcp_spde.geometry.rules.refinement import SEARCH, TAILS, Criterion, allowed_error, refine
from lgcp_spde.inference.hyper.coordinates import Coordinates
from lgcp_spde.inference.hyper.evaluation import Correction, Evaluation
from lgcp_spde.inference.hyper.subgrid import SubgridCorrection, subgrid_at
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.laplace.newton import NoMode
from lgcp_spde.inference.runtime.work import Record, Runtime, digest
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

_LINEAR = 0.5  # the longest step in z over which the mode is extrapolated


@dataclass(frozen=True)
class Objective:
    """`batches` number the iterative solver's probes. `stage` names the work in progress.

    With a `subgrid`, the effect's total is discounted for it. If it is to be `integrated`, its
    curvature only sets the axes for that. One that stands in for a `finer` objective hands it the
    points that its own rule does not suit, since its correction holds for that rule alone.
    """

    likelihood: MarginalLikelihood
    coordinates: Coordinates
    runtime: Runtime = field(default_factory=Runtime)
    stage: str = "maximising"
    batches: range = range(1)
    corrections: tuple[Correction, ...] = ()
    subgrid: Subgrid | None = None
    integrated: bool = False
    finer: "Objective | None" = None

    @property
    def exact(self) -> bool:
        """Whether the gradient is the value's derivative. If not, each has a random error."""
        return not self.likelihood.problem.numerics.iterative

    def __call__(self, z: Floats, near: Evaluation | None = None) -> Evaluation | None:
        """None where the likelihood cannot be computed. `near` gives Newton's method its start."""
        self.runtime.progress(self.stage)
        with np.errstate(all="ignore"):
            if not np.isfinite(self.coordinates.working(z)).all():
                return None
            if self.likelihood.lattice is None:
                self.follow(z)
        record = self.runtime.recall(lambda: self._key("point", z), lambda: self._evaluate(z, near))
        return self._corrected(record)

    def _key(self, kind: object, z: Floats) -> str:
        rounded = z.round(9) + 0.0  # so that another machine's last digits may differ
        setting = [f"{value:.8g}" for value in self.coordinates.values(rounded).values()]
        return digest(kind, rounded, setting, list(self.batches), *self.likelihood.resolution)

    @cached_property
    def _subgrid_correction(self) -> SubgridCorrection:
        return SubgridCorrection(self.subgrid, self.coordinates)

    def _corrected(self, record: Record) -> Evaluation | None:
        if not record:
            return None
        point = Evaluation.from_record(record)
        point = point.plus(-self._subgrid_correction(point))
        for correction in self.corrections:
            point = correction.apply(point)
        return point

    def with_subgrid(self, point: Evaluation) -> tuple["Objective", Evaluation]:
        """The objective with the subgrid field that the fit at `point` implies, and its point."""
        other = replace(self, subgrid=subgrid_at(self.coordinates, point))
        return other, point.plus(self._subgrid_correction(point) - other._subgrid_correction(point))

    def corrected(self, correction: Correction) -> "Objective":
        return replace(self, corrections=(*self.corrections, correction))

    def matched(self, top: Evaluation) -> "Objective":
        """The objective, corrected to agree with `top` at its z."""
        if (point := self(top.z, top)) is None:
            return self
        return self.corrected(Correction.between(point, top))

    @np.errstate(all="ignore")
    def _evaluate(self, z: Floats, near: Evaluation | None) -> Record:
        coordinates = self.coordinates
        likelihood = self.likelihood
        if near is not None:
            likelihood.start = near.mode
            if likelihood.mode_derivatives is not None and 0 < np.abs(z - near.z).max() < _LINEAR:
                step = coordinates.working(z) - coordinates.working(near.z)
                likelihood.start = near.mode + step @ likelihood.mode_derivatives
        values = coordinates.values(z)
        try:
            marginal = likelihood(values, coordinates.given(z), self.batches)
        except (NoMode, NotPositiveDefinite):
            return {}
        jacobian = differentiate(coordinates.working, z)
        value = marginal.value + float(coordinates.log_prior(z))
        gradient = marginal.gradient @ jacobian + coordinates.prior_gradient(z)
        if not np.isfinite([value, *gradient]).all():
            return {}
        action = likelihood.actions(values)[0]
        of_effect = action.gradient @ jacobian[coordinates.of_effects[0]]
        total = np.append(action.total, of_effect)
        return vars(Evaluation(z, value, gradient, *marginal.moments, total))

    def return_to(self, point: Evaluation) -> bool:
        """Make the likelihood's last evaluation that of `point`, and say if that worked."""
        return self.likelihood.is_at(point.mode) or bool(self._evaluate(point.z, point))

    def information(self, point: Evaluation) -> Floats:
        """A cheap estimate of minus the Hessian. It also improves Newton's later starts."""
        z = point.z
        if not len(z):
            return np.eye(0)

        def compute() -> Record:
            if not self.return_to(point):
                return {}
            try:
                found = self.likelihood.information(self.coordinates.values(z))
            except (NotPositiveDefinite, np.linalg.LinAlgError):
                return {}
            return found._asdict() if np.isfinite(found.matrix).all() else {}

        with np.errstate(all="ignore"):
            record = self.runtime.recall(lambda: self._key("information", z), compute)
        if not record:
            return np.eye(len(z))
        self.likelihood.mode_derivatives = record["mode_derivatives"]
        jacobian = differentiate(self.coordinates.working, z)
        return jacobian.T @ record["matrix"] @ jacobian + self.coordinates.prior_information(z)

    def coefficient_derivatives(self, point: Evaluation) -> Floats:
        """Those of the latent coefficients' mode, as (coefficient, z), after `information`."""
        moves = self.likelihood.mode_derivatives
        free = len(point.covariance)
        if moves is None:
            return np.zeros((free, len(point.z)))
        of_coefficients = moves[:, moves.shape[1] - free :].T
        return np.asarray(of_coefficients @ differentiate(self.coordinates.working, point.z))

    def log_prior(self, z: Numbers) -> Numbers:
        return self.coordinates.log_prior(z)

    def sharpen(self, point: Evaluation, criterion: Criterion) -> bool:
        """Refine the rules if their error at `point` is above the tolerance, and say if so."""
        likelihood = self.likelihood
        if not likelihood.refinable:
            return False
        problem = likelihood.problem
        events = max(map(len, compress(problem.catalogues, problem.refinable)))
        tolerance = allowed_error(events, criterion)

        def compute() -> Record:
            splits = likelihood.splits(tolerance) if self.return_to(point) else {}
            cells = {f"cells{k}": own[0] for k, own in splits.items()}
            return cells | {f"steps{k}": own[1] for k, own in splits.items()}

        record = self.runtime.recall(lambda: self._key(("splits", tolerance), point.z), compute)
        numbers = [k for k in range(len(problem.parts)) if f"cells{k}" in record]
        if numbers:
            likelihood.split({k: (record[f"cells{k}"], record[f"steps{k}"]) for k in numbers})
        return bool(numbers)

    def refined(self, point: Evaluation | None, criterion: Criterion) -> Evaluation | None:
        """The point again, on rules that are refined for it. None where it cannot be computed."""

        def finer(_: MarginalLikelihood) -> MarginalLikelihood | None:
            nonlocal point
            if point is None or not self.sharpen(point, criterion):
                return None
            point = self(point.z, point)
            return self.likelihood

        refine(self.likelihood, finer, criterion)
        return point

    def adapt(self, point: Evaluation) -> Evaluation:
        """Refine the integral to suit the point just evaluated, and evaluate it again if need be.

        A steep field makes the rule fall short, and the search would then steepen it further.
        """
        if self.sharpen(point, SEARCH) | self.follow(point.z):
            return self(point.z, point) or point
        return point

    def far_from(self, places: Sequence[Floats], near: Evaluation) -> list[Evaluation | None]:
        """Evaluate in the tails, on the executor if there is one."""
        runtime = self.runtime
        keys = [self._key("far", z) for z in places]
        journal = {} if runtime.journal is None else runtime.journal
        records = [journal.get(key) for key in keys]
        missing = [k for k, record in enumerate(records) if record is None]
        plain = replace(self, runtime=Runtime(), corrections=(), subgrid=None, finer=None)
        shared = plain, near, self.finer is None
        for number, record in runtime.farm_out(_far, shared, [places[k] for k in missing]):
            records[missing[number]] = journal[keys[missing[number]]] = record
            runtime.progress(self.stage)
        points: list[Evaluation | None] = []
        unsuited = []
        for key, z, record in zip(keys, places, records, strict=True):
            if record is None:
                record = journal[key] = _far(shared, z)
                runtime.progress(self.stage)
            if not record:
                unsuited.append(len(points))
            points.append(self._corrected(record))
        if self.finer and unsuited:
            redone = self.finer.far_from([places[k] for k in unsuited], near)
            for k, point in zip(unsuited, redone, strict=True):
                points[k] = point
        return points

    def follow(self, z: Floats) -> bool:
        """Fit the effect's lattice to z, and say whether that changed the objective."""
        return self.likelihood.follow(self.coordinates.values(z))


def _far(shared: tuple[Objective, Evaluation, bool], z: Floats) -> Record:
    """A wilder field or another effect may need a finer integral, for this z alone. If it does and
    that is not allowed, the record is empty."""
    objective, near, may_refine = shared
    aside = replace(objective, likelihood=objective.likelihood.aside())
    aside.follow(z)
    point = aside(z, near)
    if may_refine:
        point = aside.refined(point, TAILS)
    elif point and aside.sharpen(point, TAILS):
        point = None
    objective.likelihood.inherit(aside.likelihood)
    return vars(point) if point else {}
