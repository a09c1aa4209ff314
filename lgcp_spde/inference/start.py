"""Starting values, from the data."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from lgcp_spde.arrays import Floats
from lgcp_spde.inference.catalogue import Catalogue
from lgcp_spde.inference.parameters import ALPHA, BETA, ETA, JUMP, WIDTH
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.terms.kernel import Kernel
from lgcp_spde.terms.priors import JumpPrior, Prior
from lgcp_spde.terms.specification import JUMP_PRIOR, RECOVERY, kernel_from
from lgcp_spde.terms.sums import kernel_sums

_SAMPLE = 3000
_PATCH = 25_000
_LARGEST_D = 4.0


def field_start(problem: Problem) -> dict[str, float]:
    """Moment estimates from counts in boxes, drawn towards any prior that the user gave."""
    spec, catalogue = problem.spec, problem.catalogue
    if not spec.field:
        return {}
    rng = np.random.default_rng(0)
    uniforms = rng.random((max(20_000, 2 * len(catalogue)), 4))
    even = spec.cells.place(uniforms), spec.window.period[0] + uniforms[:, 3] * spec.window.duration
    width, periods = spec.window.size / 8, min(4, len(spec.knots))
    finest = 2 * np.sqrt(spec.window.area / len(spec.cells))
    variance, in_space, in_time = _moments(problem, even, width, periods)
    # Boxes far wider than the range, or longer than the field's memory, average the field away.
    while spec.window.area / width**2 * periods < len(catalogue) / 40:
        if in_space < 0.4 and width > 2 * finest:
            width /= 2
        elif in_time < 0.6 and 2 * periods < len(spec.knots):
            periods *= 2
        else:
            break
        variance, in_space, in_time = _moments(problem, even, width, periods)
    in_space, in_time = -np.log(np.clip([in_space, in_time], 0.2, 0.8))
    guesses = {
        "field.sigma": float(np.clip(np.sqrt(variance), 0.3, 2.0)),
        "field.range": 1.5 * width / in_space,
        "field.theta": in_time * periods / spec.window.duration,
    }
    found = {k: _allowed(spec.settings[k], v) for k, v in guesses.items() if k in spec.settings}
    if isinstance(spec.settings["field.range"], Prior):  # a far longer one cannot be factored
        found["field.range"] = min(found["field.range"], 30 * spec.window.size)
    return found


def _moments(
    problem: Problem, even: tuple[Floats, Floats], width: float, periods: int
) -> tuple[float, float, float]:
    """The variance of the log rate between boxes, and its correlation between neighbours in space
    and in time. `even` holds points spread evenly over the window."""
    window, catalogue = problem.spec.window, problem.catalogue
    origin = np.array(window.outline.bounds[:2])
    shape = (*((window.outline.bounds[2:] - origin) / width + 1.5).astype(int), periods)

    def boxed(places: Floats, times: Floats) -> Floats:
        period = (times - window.period[0]) / window.duration * periods
        index = np.column_stack([(places - origin) / width + 0.123, period]).astype(int)
        flat = np.ravel_multi_index(tuple(index.T), shape, mode="clip")
        return np.bincount(flat, minlength=np.prod(shape)).reshape(shape).astype(float)

    counts, flat = boxed(catalogue.places, catalogue.times), boxed(*even)
    scale = (counts.sum() / flat.sum()) ** 2

    def covariance(products: Floats, expected: Floats) -> float:
        return float(np.log(max(products.sum() / max(scale * expected.sum(), 1e-9), 1.0)))

    def correlation(axis: int) -> float:
        a, b = np.moveaxis(counts, axis, 0), np.moveaxis(flat, axis, 0)
        return covariance(a[1:] * a[:-1], b[1:] * b[:-1]) / variance

    variance = max(covariance(counts * (counts - 1), flat * (flat - 1)), 0.02)
    return variance, (correlation(0) + correlation(1)) / 2, correlation(2)


def _allowed(setting: float | Prior, guess: float) -> float:
    """The fixed value, or the guess moved to within three sds of a narrow prior."""
    if not isinstance(setting, Prior):
        return float(setting)
    if setting.spread > 1.1:
        return guess
    reach = np.exp(3 * setting.spread)
    return float(np.clip(guess, setting.centre / reach, setting.centre * reach))


def history_start(
    problem: Problem, dummies: tuple[Floats, Floats], recovery: float, tick: Callable[[], object]
) -> tuple[dict[str, float], float]:
    """The best kernel on a grid, and a jump that changes D by at most 1 at any event.

    Each kernel is scored by how well its sum over past events tells real events from `dummies`,
    in a logistic regression.
    """
    spec, catalogue = problem.spec, problem.catalogue
    settings, window = spec.settings, spec.window
    centre, radius = _patch(catalogue)
    near = np.hypot(*(catalogue.past[0] - centre).T) <= 1.5 * radius
    past = catalogue.past[0][near], catalogue.past[1][near]
    inner = np.flatnonzero(np.hypot(*(catalogue.places - centre).T) <= radius)
    chosen = np.random.default_rng(0).permutation(inner)[:_SAMPLE]
    places = np.concatenate([catalogue.places[chosen], dummies[0]])
    times = np.concatenate([catalogue.times[chosen], dummies[1]])
    real = np.repeat([1.0, 0.0], [len(chosen), len(dummies[1])])
    eta = setting.centre if isinstance(setting := settings[ETA], Prior) else setting
    spacing = float(np.median(catalogue.gaps))
    size = min(window.size, 2 * radius)
    widths = ladder(settings[WIDTH], min(spacing / 6, size / 100), size / 16, 2.2)
    betas = ladder(
        settings[BETA], 1.5 / window.duration, 3 * (len(inner) + 10) / window.duration, 4
    )
    best: tuple[float, dict[str, float], float] | None = None
    for width, beta in itertools.product(widths, betas):
        tick()
        values = {BETA: beta, WIDTH: width, ETA: eta, RECOVERY: recovery}
        kernel = Kernel(1.0, beta, width, eta, recovery, spec.frames)
        sums = kernel_sums(kernel, *past, places, times)[:, 0]
        unit, alpha = 1 / max(1.0, sums.max()), settings[ALPHA]
        limits = -2.0, _LARGEST_D * unit
        if not isinstance(alpha, JumpPrior):
            centre, spread = (
                (alpha.centre, alpha.spread) if isinstance(alpha, Prior) else (alpha, 0)
            )
            low, high = (kernel_from(values | {ALPHA: centre + k * spread}).jump for k in (-2, 2))
            limits = min(max(limits[0], low), high), max(min(limits[1], high), low)
            unit = min(unit, max(high - low, 1e-100)) if spread else unit
            values[ALPHA] = centre
        values[JUMP], score = _logistic(sums, real, limits)
        score *= len(catalogue) / real.sum()
        for name in (WIDTH, BETA):
            if isinstance(prior := settings[name], Prior):
                score += prior.log_density(values[name]) + np.log(values[name])
        if best is None or score > best[0]:
            best = score, values, unit
    assert best is not None
    return best[1], max(best[2], abs(best[1][JUMP]) / 2)


def ladder(setting: float | Prior, low: float, high: float, ratio: float) -> list[float]:
    """Values from `low` to `high`, about `ratio` apart, that a setting allows."""
    if not isinstance(setting, Prior):
        return [float(setting)]
    rungs = np.geomspace(low, high, min(9, int(np.log(high / low) / np.log(ratio)) + 2))
    return sorted({_allowed(setting, rung) if setting.spread < 1 else rung for rung in rungs})


def _patch(catalogue: Catalogue) -> tuple[Floats, float]:
    """The centre and radius of a disc that holds enough of a large catalogue to start from."""
    centre = catalogue.places[len(catalogue) // 2]
    if len(catalogue) < 2 * _PATCH:
        return centre, np.inf
    distances = np.hypot(*(catalogue.places - centre).T)
    return centre, float(np.partition(distances, _PATCH)[_PATCH]) or np.inf


def start_dummies(problem: Problem, expected: Floats) -> tuple[Floats, Floats]:
    """The dummy points for `history_start`, which lie in its patch."""
    rng = np.random.default_rng(1)
    return dummy_points(
        problem, problem.integrand, expected, _SAMPLE, rng, _patch(problem.catalogue)
    )


def dummy_points(
    problem: Problem,
    integrand: Integrand,
    expected: Floats,
    count: int,
    rng: np.random.Generator,
    disc: tuple[Floats, float] = (0.0, np.inf),
) -> tuple[Floats, Floats]:
    """Places and times drawn from a fit's `expected` events at the integrand's points."""
    rule, (centre, radius) = integrand.rule, disc
    if problem.at_nodes:
        nearest = KDTree(integrand.places).query(rule.cells.points)[1]
        instants = np.abs(rule.times[:, None] - integrand.times).argmin(axis=1)
        rates = expected / np.maximum(integrand.weights, 1e-300)
        expected = rates[np.ix_(nearest, instants)] * rule.weights()
    distances = np.hypot(*(rule.cells.points - centre).T)
    cumulative = np.cumsum(expected * (distances <= max(radius, distances.min()))[:, None])
    drawn = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    point, instant = np.divmod(drawn, expected.shape[1])
    places = rule.cells.place(rng.random((count, 3)), point // 3)
    times = rule.bins[instant] + rng.random(count) * np.diff(rule.bins)[instant]
    return places, times


def _logistic(sums: Floats, real: Floats, limits: tuple[float, float]) -> tuple[float, float]:
    """The slope within `limits` of a logistic regression on `sums`, and its log density."""
    intercept = np.log(real.sum() / (1 - real).sum())
    slope, precision = float(np.clip(0, *limits)), JUMP_PRIOR.sd**-2
    for _ in range(12):
        chance = expit(intercept + slope * sums)
        weight, residual = chance * (1 - chance) + 1e-9, real - chance
        centre = weight @ sums / weight.sum()
        change = (residual @ (sums - centre) - precision * slope) / (
            weight @ (sums - centre) ** 2 + precision
        )
        change = np.clip(slope + change, *limits) - slope
        slope += change
        intercept += np.clip(residual.sum() / weight.sum(), -2, 2) - centre * change
    logit = intercept + slope * sums
    return slope, float(real @ logit - np.logaddexp(0, logit).sum() - precision * slope**2 / 2)
