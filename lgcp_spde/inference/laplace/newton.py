"""Newton's method for the latent mode. It is the only one, for every kind of block."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.inference.laplace.hessian import Factor, Hessian
from lgcp_spde.inference.laplace.joint import JointDensity, Quadratic
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

# Newton's decrement at the mode. Differences of estimated gradients take longer steps.
_EXACT = 1e-12
_ESTIMATED = 1e-6
_MOST_STEPS = 100


class NoMode(ArithmeticError):
    """Newton's method did not find the latent mode."""


class Mode(NamedTuple):
    """The density about its maximum, and a factor of H there."""

    quadratic: Quadratic
    factor: Factor


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def find_mode(joint: JointDensity, start: Floats, factor: Factor | None) -> Mode:
    """Step by H⁻¹ g, with a line search, until the decrement gᵀ H⁻¹ g is negligible.

    An old `factor`, of any earlier H, preconditions conjugate gradients for as long as that is
    cheaper than a new one. The mode is accepted only on a new factor of the true H.
    """
    solver = joint.layout.solver
    count = max(sum(len(each.catalogue) for each in joint.layout.problem.parts), 1000)
    exact = solver is None or solver.exact
    # A warm start finds the mode as closely as the direct solver, which then need factor H only
    # once.
    closely = exact or joint.layout.problem.numerics.warm_started
    floor = _EXACT * count / 1000 if closely else _ESTIMATED
    latent = start.copy()
    previous = np.inf
    undamped = True
    stale = solver is None or solver.system is None
    for _ in range(_MOST_STEPS):
        here = joint.expand(latent)
        gradient = here.gradient
        if not np.isfinite(gradient).all():
            break
        hessian = here.hessian()

        fresh = stale or factor is None
        if factor is not None and not fresh:
            step = factor.precondition(gradient[None])[0]
            fresh = _negligible(gradient @ step, floor, previous)
        if factor is None or fresh:
            factor, undamped = _factor(here, hessian, factor)
            step = factor.precondition(gradient[None])[0]
            if _negligible(gradient @ step, floor, previous):
                if not undamped:  # a saddle
                    break
                return Mode(here, factor)

        previous = decrement = gradient @ step
        stale = solver is None or not undamped
        if undamped and not (fresh and exact):
            # Solve no more closely than the step's own error, which is of second order.
            wanted = min(0.01, max(decrement / count, floor / decrement / 20))
            try:
                step, in_good_time = factor.newton(hessian, gradient, np.sqrt(wanted))
                stale = not in_good_time
            except NotPositiveDefinite:
                if here.concave:
                    raise
                stale = True  # the old factor's own step still leads uphill
        latent = latent + step * _line_search(here, step)
        del here, hessian  # before the next, which are as large
    raise NoMode


def _negligible(decrement: float, floor: float, previous: float) -> bool:
    """Rounding in Q x puts a floor under the decrement when Q is ill-conditioned."""
    return decrement < floor or previous / 2 < decrement < 1e-6


def _factor(here: Quadratic, hessian: Hessian, old: Factor | None) -> tuple[Factor, bool]:
    """A factor of H, and True; or where H is indefinite, that of a damped one, and False."""
    solver = here.joint.layout.solver
    if here.concave:
        return Factor(hessian, solver, old), True
    with suppress(NotPositiveDefinite):
        return Factor(hessian, solver, old), True
    with suppress(NotPositiveDefinite):
        return Factor(here.hessian(damping=0.2), solver, old), False
    return Factor(here.hessian(damping=1.0), solver, old), False


def _line_search(here: Quadratic, step: Floats) -> float:
    """The length that about maximises the density along a step.

    The quadratic's own is taken if it hardly moves η. Otherwise it is halved or doubled for as
    long as the true density gains.
    """
    lines = [each.along(step) for each in here.curved]
    slope = float(here.gradient @ step)
    of_prior = float(step @ here.joint.prior_times(step))
    curvature = of_prior + sum(line.curvature for line in lines)
    definite = of_prior + sum(max(line.curvature, 0) for line in lines)
    if not definite > 0:
        return 0.0
    length = slope / max(curvature, 1e-3 * definite)
    reach = max((line.reach for line in lines), default=0.0)
    if not reach * length > 0.1:
        return length if np.isfinite(length) else 0.0
    pairs = list(zip(here.curved, lines, strict=True))
    value = sum(each.value for each in here.curved)
    of_rest = slope - sum(np.vdot(each.score, line.change) for each, line in pairs)

    def gain(length: float) -> float:
        moved = sum(each.value_at(each.eta + length * line.change) for each, line in pairs)
        return moved - value + length * of_rest - length**2 * of_prior / 2

    length = min(length, 20 / reach)
    best = gain(length)
    for factor in (0.5, 2.0):
        while (trial := gain(length * factor)) > best and length * factor * reach < 50:
            length *= factor
            best = trial
    return length
