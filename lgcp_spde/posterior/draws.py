"""Joint draws of the parameters and the field.

Each draw of the hyperparameters is paired with one of the points at which the fit evaluated them,
its anchor. The latent vector is drawn from the normal there, and moved to first order to the
draw's own hyperparameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import memory_limit
from lgcp_spde.core.field import FieldPrecision
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.history.kernel import Kernel, Past
from lgcp_spde.inference.hyper.coordinates import differentiate
from lgcp_spde.inference.hyper.objective import Point
from lgcp_spde.inference.laplace.approximation import NoMode
from lgcp_spde.inference.laplace.marginal import Likelihood
from lgcp_spde.inference.solve import Branch
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.posterior.summary import Posterior

_NARROW = 0.25  # in z: a posterior within this of its mode needs no other anchor
_LONGEST = 3.0


@dataclass(frozen=True)
class Group:
    """The draws in `rows` share the events' times, and a `kernel` from which each lies at
    `steps` in its coordinates."""

    rows: Integers
    catalogue: Catalogue
    past: Past
    kernel: Kernel | None
    steps: Floats

    @property
    def lag_steps(self) -> Floats:
        """`steps` for the log of the kernel at a given lag, which under an exponential decay is
        linear in β and not in its log."""
        steps = self.steps.copy()
        if self.kernel and self.kernel.p is None:
            steps[:, 1] = np.expm1(steps[:, 1])
        return steps

    def until(self, time: float) -> "Group":
        """The same, had no event come after `time`."""
        return replace(self, past=tuple(part[self.past[1] <= time] for part in self.past))


@dataclass(frozen=True)
class Draws:
    """`field` is (unknown, draw). `values` holds the parameters, and `anchored` those that the
    field matches beyond first order, which are the ones to simulate from."""

    values: dict[str, Floats]
    anchored: dict[str, Floats]
    coefficients: Floats
    field: Floats
    groups: list[Group]

    def __len__(self) -> int:
        return len(self.coefficients)

    @cached_property
    def field_variance(self) -> Floats:
        """Each unknown's variance over the draws, taken in blocks to spare memory."""
        blocks = np.array_split(self.field, len(self.field) // 8000 + 1)
        return np.concatenate([block.var(axis=1) for block in blocks])

    def one(self, number: int) -> tuple[dict[str, float], Floats]:
        """The parameters and the field of one draw."""
        values = {name: float(column[number]) for name, column in self.anchored.items()}
        return values, self.field[:, number].astype(float)


def draw(posterior: Posterior, count: int, rng: np.random.Generator) -> Draws:
    problem, solution = posterior.problem, posterior.solution
    size, names = problem.counts.size, problem.spec.mean.names
    if 4 * count * (size + 100) > memory_limit() / 3:
        raise InputError(
            f"{count:,} draws of {size:,} unknowns would not fit in memory. Ask for at most "
            f"{int(memory_limit() / 12 / (size + 100)):,} at a time."
        )
    field, coefficients = np.empty((size, count), np.float32), np.empty((count, len(names)))
    values, anchored = ({name: np.empty(count) for name in posterior.mode} for _ in range(2))
    shares = np.array([share for _, share in posterior.parts])
    owners, groups = rng.choice(len(shares), count, p=shares / shares.sum()), []
    for number in np.unique(owners):
        branch, rows = posterior.parts[number][0], np.flatnonzero(owners == number)
        problem = branch.coordinates.problem
        assert branch.posterior is not None
        z = rng.choice(branch.posterior.draws, len(rows), p=branch.posterior.draw_weights)
        for name, column in posterior.quantities(branch, z.T).items():
            values[name][rows] = column
        likelihood = Likelihood(
            problem, branch.integrand, solution.method != "ml", problem.resolution
        )
        for anchor, some, exact in _pair(branch, z, rng):
            anchor, moves = _condition(likelihood, branch, anchor)
            steps = _steps(branch, z[some] - anchor.z, solution.method)
            at = anchor.z + steps * (not exact)
            for name, column in posterior.quantities(branch, at.T).items():
                anchored[name][rows[some]] = column
            working = steps @ differentiate(branch.coordinates.working, anchor.z).T
            fixed = (anchor.z + steps)[:, : branch.coordinates.coefficients]
            assert likelihood.laplace.factor is not None
            for part in np.array_split(np.arange(len(some)), len(some) // 64 + 1):
                latent = likelihood.laplace.factor.draw(len(part), rng)
                latent += anchor.mean + working[part] @ moves
                field[:, rows[some[part]]] = latent[:, :size].T
                standardised = np.hstack([latent[:, size:], fixed[part]])
                coefficients[rows[some[part]]] = standardised @ problem.transform.T
            kernel = problem.spec.kernel(branch.coordinates.values(anchor.z))
            own, events = working[:, -kernel.slopes :] if kernel else working, problem.catalogue
            groups.append(Group(rows[some], events, events.past, kernel, own))
    by_name = dict(zip(names, coefficients.T, strict=True))
    if solution.marks:
        picks = rng.integers(len(solution.marks.draws), size=count)
        by_name |= {name: column[picks] for name, column in posterior.mark_draws.items()}
    return Draws(by_name | values, by_name | anchored, coefficients, field, groups)


def _pair(
    branch: Branch, z: Floats, rng: np.random.Generator
) -> Iterator[tuple[Point, Integers, bool]]:
    """Each anchor, its draws, and whether the anchors alone span the posterior.

    The pairing is a blurred optimal transport, so draws go to near anchors, and each anchor gets
    its weight in the mixture.
    """
    assert branch.posterior is not None
    points, weights, top = branch.posterior.points, branch.posterior.point_weights, branch.optimum
    offsets = np.array([point.z - top.point.z for point in points])
    if np.abs(offsets).max(initial=0) < _NARROW:  # the first point is the maximum
        yield points[0], np.arange(len(z)), False
        return
    others = rng.choice(branch.posterior.draws, 1000, p=branch.posterior.draw_weights)
    used, scales = np.flatnonzero(weights > 1e-4), others.std(axis=0) + 1e-12
    costs = cdist((np.vstack([others, z]) - top.point.z) / scales, offsets[used] / scales) ** 2 / 2
    prices = np.zeros(len(used))
    for _ in range(150):
        logs = prices - costs[:1000]
        logs -= logsumexp(logs, axis=1, keepdims=True)
        prices += np.log(1000 * weights[used]) - logsumexp(logs, axis=0)
    chances = softmax(prices - costs[1000:], axis=1).cumsum(axis=1)
    picks = (chances[:, :-1] < rng.random((len(z), 1))).sum(axis=1)
    for pick in np.unique(picks):
        yield points[used[pick]], np.flatnonzero(picks == pick), True


def _steps(branch: Branch, steps: Floats, method: str) -> Floats:
    """The part of each draw's offset from its anchor that the latent vector follows."""
    hyper = steps[:, branch.coordinates.coefficients :]
    hyper.clip(-_LONGEST, _LONGEST, out=hyper)
    if method != "bayes":
        hyper *= [name.startswith("history.") for name in branch.coordinates.hyper]
    return steps


def _condition(likelihood: Likelihood, branch: Branch, anchor: Point) -> tuple[Point, Floats]:
    """Factor H at the anchor, and find the mode's derivatives. The branch's own maximum stands
    in for an anchor too wild for its rule."""
    coordinates = branch.coordinates
    values = coordinates.values(anchor.z)
    kernel = coordinates.problem.spec.kernel(values)
    if kernel:
        likelihood.follow(kernel)
    likelihood.laplace.start = anchor.mode
    try:
        with np.errstate(all="ignore"):
            fixed = None if coordinates.bayesian else anchor.z[: coordinates.coefficients]
            likelihood.mode(values, kernel, fixed)
            return anchor, likelihood.information(values, kernel, not coordinates.bayesian)[1]
    except (NoMode, NotPositiveDefinite):
        if anchor is branch.optimum.point:
            raise InputError("This fit is too wild to draw from: see its checks().") from None
        return _condition(likelihood, branch, branch.optimum.point)


def carried_on(
    draws: Draws, fitted: Specification, spec: Specification, rng: np.random.Generator
) -> Draws:
    """The draws for the same model over another period, with the field drawn at any new knots."""
    field = np.empty((spec.shape[0] * spec.shape[1], len(draws)), np.float32)
    for number, carried in enumerate(fields_during(draws, fitted, spec, rng) if spec.field else ()):
        field[:, number] = carried
    return replace(draws, field=field)


def fields_during(
    draws: Draws, fitted: Specification, spec: Specification, rng: np.random.Generator
) -> Iterator[Floats]:
    """One draw's field after another, on the knots of `spec`."""
    pairs = zip(fitted.parts, spec.parts, strict=True)
    shared = [np.isin(old.knots, new.knots) | (len(old.knots) == 1) for old, new in pairs]
    precision = FieldPrecision(spec.parts, spec.window) if spec.field else None
    for number in range(len(draws)):
        values, field = draws.one(number)
        known = [
            field[p.rows].reshape(p.shape)[:, s] for p, s in zip(fitted.parts, shared, strict=True)
        ]
        yield precision.draw(values, rng, known) if precision else None


def centred(posterior: Posterior, rng: np.random.Generator) -> Draws:
    """Draws for summaries. Their latent mean is exact, which leaves less Monte Carlo error."""
    draws = draw(posterior, int(np.clip(1e8 / (posterior.problem.counts.size + 1), 200, 1000)), rng)
    if len(draws.field):
        draws.field[:] += (posterior.field[0].ravel() - draws.field.mean(axis=1))[:, None]
    draws.coefficients[:] += posterior.coefficients - draws.coefficients.mean(axis=0)
    return draws
