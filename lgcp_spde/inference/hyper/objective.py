"""The log posterior of the outer parameters, as a function of their coordinates."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.history.allowance import subgrid_at
from lgcp_spde.history.kernel import BETA, ETA, WIDTH
from lgcp_spde.inference.hyper.coordinates import Coordinates, differentiate
from lgcp_spde.inference.laplace.approximation import NoMode
from lgcp_spde.inference.laplace.marginal import Likelihood
from lgcp_spde.inference.runtime.work import Record, Work, digest
from lgcp_spde.latent.subgrid import Subgrid
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

_LINEAR = 0.5  # the longest step in z over which the mode is extrapolated


@dataclass(frozen=True)
class Point:
    """The objective at z, with the moments of the latent vector there.

    `history` is the sum of D over the events, followed by its gradient.
    """

    z: Floats
    value: float
    gradient: Floats
    mode: Floats
    mean: Floats
    variance: Floats
    covariance: Floats
    history: Floats


@dataclass(frozen=True)
class Correction:
    """What a more accurate objective adds at `z`, to be carried to points nearby.

    `slope` is that of the value. It differs from `gradient` only where errors are random.
    """

    z: Floats
    value: float
    slope: Floats
    gradient: Floats
    mean: Floats
    variance: Floats = 0.0
    least_variance: Floats = -np.inf

    def apply(self, point: Point) -> Point:
        return replace(
            point,
            value=point.value + self.value + self.slope @ (point.z - self.z),
            gradient=point.gradient + self.gradient,
            mean=point.mean + self.mean,
            variance=np.maximum(point.variance + self.variance, self.least_variance),
        )


@dataclass(frozen=True)
class Objective:
    """`batch` numbers the iterative solver's probes. `stage` names the work in progress.

    With a `subgrid`, the history's sum over the events is discounted for it.
    """

    likelihood: Likelihood
    coordinates: Coordinates
    work: Work = field(default_factory=Work)
    stage: str = "maximising"
    batch: int = 0
    corrections: tuple[Correction, ...] = ()
    subgrid: Subgrid | None = None

    @property
    def exact(self) -> bool:
        """Whether the gradient is the value's derivative. If not, each has a random error."""
        return not self.likelihood.problem.iterative

    def __call__(self, z: Floats, near: Point | None = None) -> Point | None:
        """None where the likelihood cannot be computed. `near` gives Newton's method its start."""
        self.work.progress(self.stage)
        with np.errstate(all="ignore"):
            if not np.isfinite(self.coordinates.working(z)).all():
                return None
            if self.likelihood.lattice is None:
                self.follow(z)
        record = self.work.recall(lambda: self._key("point", z), lambda: self._evaluate(z, near))
        return self._point(record)

    def _key(self, kind: object, z: Floats) -> str:
        # Rounding lets another machine's last digits differ.
        values = self.coordinates.values(z.round(9) + 0.0)
        setting = [f"{value:.8g}" for value in values.values()]
        return digest(kind, z.round(9) + 0.0, setting, self.batch, *self.likelihood.resolution)

    def _point(self, record: Record) -> Point | None:
        if not record:
            return None
        point = Point(**{**record, "value": float(record["value"])})
        point = _plus(point, -discount(self.subgrid, self.coordinates, point))
        for correction in self.corrections:
            point = correction.apply(point)
        return point

    def allowing(self, point: Point) -> tuple["Objective", Point]:
        """The objective with the subgrid field that the fit at `point` implies, and its point."""
        other = replace(self, subgrid=subgrid_of(self.coordinates, point))
        old, new = (discount(o.subgrid, self.coordinates, point) for o in (self, other))
        return other, _plus(point, old - new)

    def corrected(self, correction: Correction) -> "Objective":
        return replace(self, corrections=(*self.corrections, correction))

    def _evaluate(self, z: Floats, near: Point | None) -> Record:
        coordinates, likelihood = self.coordinates, self.likelihood
        with np.errstate(all="ignore"):
            if near is not None:
                likelihood.laplace.start = near.mode
                if likelihood.moves is not None and 0 < np.abs(z - near.z).max() < _LINEAR:
                    step = coordinates.working(z) - coordinates.working(near.z)
                    likelihood.laplace.start = near.mode + step @ likelihood.moves
            values = coordinates.values(z)
            kernel = coordinates.problem.spec.kernel(values)
            coefficients = None if coordinates.bayesian else z[: coordinates.coefficients]
            try:
                value, by_working, latent = likelihood(values, kernel, coefficients, self.batch)
            except (NoMode, NotPositiveDefinite):
                return {}
            value += float(coordinates.log_prior(z))
            chain, history = differentiate(coordinates.working, z), np.zeros(len(z) + 1)
            if kernel:
                found = likelihood.history(kernel)
                history = np.append(found.total, found.gradient @ chain[-kernel.slopes :])
            gradient = by_working @ chain
            gradient += differentiate(coordinates.log_prior, z)
        if not np.isfinite([value, *gradient]).all():
            return {}
        moments = latent.mode, latent.mean, latent.variance, latent.covariance
        return vars(Point(z, value, gradient, *moments, history))

    def return_to(self, point: Point) -> bool:
        """Make the likelihood's last evaluation that of `point`, and say if that worked."""
        laplace = self.likelihood.laplace
        return (laplace.current and laplace.start is point.mode) or bool(
            self._evaluate(point.z, point)
        )

    def information(self, point: Point) -> Floats:
        """A cheap estimate of minus the Hessian. It also improves Newton's later starts."""
        coordinates, z = self.coordinates, point.z
        if not len(z):
            return np.eye(0)

        def compute() -> Record:
            values = coordinates.values(z)
            kernel = coordinates.problem.spec.kernel(values)
            if not self.return_to(point):
                return {}
            try:
                matrix, moves = self.likelihood.information(
                    values, kernel, not coordinates.bayesian
                )
            except (NotPositiveDefinite, np.linalg.LinAlgError):
                return {}
            return {"matrix": matrix, "moves": moves} if np.isfinite(matrix).all() else {}

        with np.errstate(all="ignore"):
            record = self.work.recall(lambda: self._key("information", z), compute)
        if not record:
            return np.eye(len(z))
        self.likelihood.moves = record["moves"]
        chain = differentiate(coordinates.working, z)
        slopes = np.array([differentiate(self.log_prior, z + 1e-5 * u) for u in np.eye(len(z))])
        prior = (differentiate(self.log_prior, z) - slopes) / 1e-5
        return chain.T @ record["matrix"] @ chain + (prior + prior.T) / 2

    def log_prior(self, z: Floats) -> Floats:
        return self.coordinates.log_prior(z)

    def sharpen(self, point: Point, tolerance: float) -> bool:
        """Refine the rule if its error at `point` is above `tolerance`, and say if so."""
        likelihood = self.likelihood

        def compute() -> Record:
            splits = likelihood.splits(tolerance) if self.return_to(point) else None
            return {"cells": splits[0], "steps": splits[1]} if splits else {}

        if not likelihood.refinable:
            return False
        record = self.work.recall(lambda: self._key(("splits", tolerance), point.z), compute)
        if record:
            likelihood.split(record["cells"], record["steps"])
        return bool(record)

    def adapt(self, point: Point) -> Point:
        """Refine the integral to suit the point just evaluated, and evaluate it again if need be.

        A steep field makes the rule fall short, and the search would then steepen it further.
        """
        if self.sharpen(point, self._tolerance) | self.follow(point.z):
            return self(point.z, point) or point
        return point

    def far_from(self, places: Sequence[Floats], near: Point) -> list[Point | None]:
        """Evaluate in the tails, on the executor if there is one."""
        work, keys = self.work, [self._key("far", z) for z in places]
        journal = {} if work.journal is None else work.journal
        records = [journal.get(key) for key in keys]
        missing = [k for k, record in enumerate(records) if record is None]
        shared = replace(self, work=Work(), corrections=(), subgrid=None), near
        for number, record in work.farm_out(_far, shared, [places[k] for k in missing]):
            records[missing[number]] = journal[keys[missing[number]]] = record
            work.progress(self.stage)
        points = []
        for key, z, record in zip(keys, places, records, strict=True):
            if record is None:
                record = journal[key] = _far(shared, z)
                work.progress(self.stage)
            points.append(self._point(record))
        return points

    @property
    def _tolerance(self) -> float:
        """The error allowed in the integral, in events."""
        return 0.05 * np.sqrt(len(self.likelihood.problem.catalogue) + 10)

    def follow(self, z: Floats) -> bool:
        """Fit the history's lattice to z, and say whether that changed the objective."""
        kernel = self.coordinates.problem.spec.kernel(self.coordinates.values(z))
        return kernel is not None and self.likelihood.follow(kernel)


def subgrid_of(coordinates: Coordinates, point: Point) -> Subgrid:
    field, standardised = np.split(point.mean, [len(point.variance)])
    standardised = np.append(standardised, point.z[: coordinates.coefficients])
    return subgrid_at(coordinates.problem, coordinates.values(point.z), field, standardised)


def discount(subgrid: Subgrid | None, coordinates: Coordinates, point: Point) -> Floats:
    """The part of `point.history` that is owed to the subgrid field."""
    if subgrid is None:
        return np.zeros(len(point.history))

    def share(z: Floats) -> Floats:
        values = coordinates.values(z)
        return subgrid.share(values[BETA], values[WIDTH], values[ETA])

    slopes = point.history[0] * differentiate(share, point.z)
    return share(point.z) * point.history + np.append(0, slopes)


def _plus(point: Point, change: Floats) -> Point:
    return replace(point, value=point.value + change[0], gradient=point.gradient + change[1:])


def _far(shared: tuple[Objective, Point], z: Floats) -> Record:
    """A wilder field or another kernel may need a finer integral, for this z alone."""
    objective, near = shared
    aside = replace(objective, likelihood=copy(objective.likelihood))
    aside.follow(z)
    point = aside(z, near)
    for _ in range(6):
        if not (point and aside.sharpen(point, 3 * aside._tolerance)):
            break
        point = aside(z, point)
    return vars(point) if point else {}
