"""A history's starting values: the best kernel on a grid of widths and decay rates."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.core.points import Integrand
from lgcp_spde.data.catalogue import Catalogue, Past
from lgcp_spde.history.effect import History
from lgcp_spde.history.hawkes import JUMP_PRIOR
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.names import ALPHA, BETA, CENTRE, JUMP, MARK_UNIT, RECOVERY, UNIT, WIDTH
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.parameters.hyperparameters import Parameter

SAMPLE = 3000
_PATCH = 25_000
_LARGEST_D = 4.0
Limits = tuple[float, float]
#: From a kernel of unit jump, its sums at some points, and limits: the best jump and its gain.
Score = Callable[[Kernel, Floats, Limits], tuple[float, float]]


class Patch:
    """A disc that holds enough of a large catalogue to start from, or all of a small one.

    It has `events` events, in `rows`, and `sample` numbers some. `past` is those that can act.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        self.centre = catalogue.places[len(catalogue) // 2]
        distances = np.hypot(*(catalogue.places - self.centre).T)
        self.radius = np.inf
        if len(catalogue) >= 2 * _PATCH:
            self.radius = float(np.partition(distances, _PATCH)[_PATCH]) or np.inf
        self.rows = np.flatnonzero(distances <= self.radius)
        self.events = len(self.rows)
        self.sample: Integers = np.random.default_rng(0).permutation(self.rows)[:SAMPLE]
        near = np.hypot(*(catalogue.past[0] - self.centre).T) <= 1.5 * self.radius
        self.past: Past = tuple(part[near] for part in catalogue.past)


def best_kernel(
    history: History,
    catalogue: Catalogue,
    patch: Patch,
    points: tuple[Floats, Floats],
    score: Score,
    recovery: float,
    tick: Callable[[], object],
) -> dict[str, float]:
    """Each kernel is summed at the `points`, given its `score`, and weighed by its prior."""
    named = history.named
    shape = {name: each.centre for name, each in named.items() if name not in (ALPHA, BETA, WIDTH)}
    shape[RECOVERY] = recovery
    if catalogue.sizes is not None:
        shape[CENTRE] = float(catalogue.sizes.mean())
        shape[MARK_UNIT] = 2 * float(catalogue.sizes.std()) or 1.0
    rungs = trial_values(history, catalogue, patch)
    candidates = []
    for point in itertools.product(*rungs.values()):
        tick()
        values = shape | dict(zip(rungs, point, strict=True))
        kernel = history.at(values | {JUMP: 1.0})
        sums = kernel_sums(kernel, patch.past, *points)[:, 0]
        limits, unit = _jump_limits(history, values, 1 / max(1.0, sums.max()))
        if named[ALPHA].stated_on == ALPHA:
            values[ALPHA] = named[ALPHA].centre
        values[JUMP], gain = score(kernel, sums, limits)
        values[UNIT] = max(unit, abs(values[JUMP]) / 2)
        gain *= len(catalogue) / len(patch.sample)
        gain += sum(named[name].log_prior(values[name]) for name in rungs if named[name].prior)
        candidates.append((gain, values))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def trial_values(history: History, catalogue: Catalogue, patch: Patch) -> dict[str, list[float]]:
    window = history.window
    found = {}
    fastest = 3 * (patch.events + 10) / window.duration
    if window.spatial:
        size = min(window.size, 2 * patch.radius)
        narrowest = min(float(np.median(catalogue.spacings)) / 6, size / 100)
        narrowest = max(narrowest, 2 * catalogue.reading.narrowest)
        found[WIDTH] = geometric_grid(
            history.named[WIDTH], narrowest, max(size / 16, narrowest), 2.2
        )
    else:  # the kernel may be far faster, since nothing else sets events apart
        fastest *= 30 / np.sqrt(window.area)
    found[BETA] = geometric_grid(history.named[BETA], 1.5 / window.duration, fastest, 4)
    return found


def geometric_grid(parameter: Parameter, low: float, high: float, ratio: float) -> list[float]:
    """Values from `low` to `high`, about `ratio` apart, that a parameter's setting allows."""
    if parameter.prior is None:
        return [float(parameter.centre)]
    rungs = np.geomspace(low, high, min(9, int(np.log(high / low) / np.log(ratio)) + 2))
    return sorted(
        {parameter.start(point) if parameter.prior.spread < 1 else point for point in rungs}
    )


def _jump_limits(history: History, values: dict[str, float], unit: float) -> tuple[Limits, float]:
    """The jumps to consider, and a typical one, if a jump of `unit` changes D by at most 1.

    A prior that is stated on alpha narrows both, to two of its sds.
    """
    least, most = (0.0, np.inf) if history.additive else (-2.0, _LARGEST_D * unit)
    alpha = history.named[ALPHA]
    if alpha.stated_on != ALPHA:
        return (least, most), unit
    reach = np.array([-2, 2]) * (alpha.prior.spread if alpha.prior else 0)
    ends = alpha.centre * np.exp(reach) if history.additive else alpha.centre + reach
    low, high = (history.jump_from(values | {ALPHA: end}) for end in ends)
    if alpha.prior:
        unit = min(unit, max(high - low, 1e-100))
    return (min(max(least, low), high), max(min(most, high), low)), unit


def mixture_jump(ratios: Floats, mass: float, limits: Limits) -> tuple[float, float]:
    """The jump, and the log likelihood gained, if a kernel of `mass` replaces part of a rate.

    `ratios` holds the kernel's sum over that rate, at events.
    """
    jumps = np.clip(np.linspace(0.02, 0.9, 23) / (mass + 1e-300), *limits)[:, None]
    shares = np.minimum(jumps * mass, 0.95)
    gains = (np.log(1 - shares + jumps * ratios) + shares - jumps * mass).sum(axis=1)
    return float(jumps[gains.argmax(), 0]), float(gains.max())


def logistic_jump(sums: Floats, real: Floats, limits: Limits) -> tuple[float, float]:
    """The slope of a logistic regression of `real` (1 or 0) on `sums`, and its log density."""
    intercept = np.log(real.sum() / (1 - real).sum())
    slope = float(np.clip(0, *limits))
    precision = JUMP_PRIOR.sd**-2
    for _ in range(12):
        chance = expit(intercept + slope * sums)
        weight = chance * (1 - chance) + 1e-9
        residual = real - chance
        centre = weight @ sums / weight.sum()
        gradient = residual @ (sums - centre) - precision * slope
        curvature = weight @ (sums - centre) ** 2 + precision
        change = np.clip(slope + gradient / curvature, *limits) - slope
        slope += change
        intercept += np.clip(residual.sum() / weight.sum(), -2, 2) - centre * change
    logit = intercept + slope * sums
    return slope, float(real @ logit - np.logaddexp(0, logit).sum() - precision * slope**2 / 2)


def dummy_points(
    integrand: Integrand,
    expected: Floats,
    count: int,
    rng: np.random.Generator,
    patch: Patch | None = None,
) -> tuple[Floats, Floats]:
    """Places and times drawn from a fit's `expected` events on the integrand's grid."""
    rule = integrand.rule
    if integrand.at_nodes:
        nearest = KDTree(integrand.places).query(rule.cells.points)[1]
        instants = np.abs(rule.times[:, None] - integrand.times).argmin(axis=1)
        rates = expected / np.maximum(integrand.weights, 1e-300)
        expected = rates[np.ix_(nearest, instants)] * rule.weights()
    if patch:
        distances = np.hypot(*(rule.cells.points - patch.centre).T)
        expected = expected * (distances <= max(patch.radius, distances.min()))[:, None]
    cumulative = np.cumsum(expected)
    drawn = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    point, instant = np.divmod(drawn, expected.shape[1])
    places = rule.cells.place(rng.random((count, 3)), point // rule.cells.each)
    low = rule.bins[instant]
    high = rule.bins[instant + 1]
    if (spans := rule.cells.spans) is not None:
        low = low.clip(*spans[point].T)
        high = high.clip(*spans[point].T)
    return places, low + rng.random(count) * (high - low)
