"""Starting values, from the data."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.priors import Prior
from lgcp_spde.core.specification import Specification, jump_from
from lgcp_spde.history.hawkes import JUMP_PRIOR
from lgcp_spde.history.kernel import (
    ALPHA,
    BETA,
    CENTRE,
    ETA,
    GAMMA,
    JUMP,
    RECOVERY,
    SATURATION,
    WIDTH,
    P,
    Q,
    decay_mass,
)
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.inference.hyper.coordinates import stated_on
from lgcp_spde.inference.problem import Integrand, Problem
from lgcp_spde.inference.runtime.work import Record

_SAMPLE = 3000
_PATCH = 25_000
_LARGEST_D = 4.0
_BOTH = np.array([-2, 2])


def field_start(problem: Problem) -> dict[str, float]:
    """Moment estimates from counts in boxes, drawn towards any prior that the user gave."""
    spec = problem.spec
    guesses = {"sigma": 0.7, "theta": 0.0} | (_field_moments(problem) if spec.mesh else {})
    found = {}
    for part in spec.parts:
        own = guesses | {"sigma": guesses["sigma"] / np.sqrt(len(spec.parts))}
        if not part.mesh:
            own["theta"] = np.sqrt(len(part.knots)) / spec.window.duration
        for name in part.parameters:
            found[name] = _allowed(spec.settings[name], own[name.partition(".")[2]])
            if name.endswith("range") and isinstance(spec.settings[name], Prior):
                found[name] = min(found[name], 30 * spec.window.size)  # or it cannot be factored
    return found


def _field_moments(problem: Problem) -> dict[str, float]:
    spec, catalogue = problem.spec, problem.catalogue
    rng = np.random.default_rng(0)
    uniforms = rng.random((max(20_000, 2 * len(catalogue.times)), 4))
    even = spec.cells.place(uniforms), spec.window.period[0] + uniforms[:, 3] * spec.window.duration
    if spec.counts:
        chances = catalogue.volumes / catalogue.volumes.sum()
        bins = rng.choice(len(chances), len(uniforms), p=chances)
        even = catalogue.places[bins], catalogue.times[bins]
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
    return {
        "sigma": float(np.clip(np.sqrt(variance), 0.3, 2.0)),
        "range": 1.5 * width / in_space,
        "theta": in_time * periods / spec.window.duration,
    }


def _moments(
    problem: Problem, even: tuple[Floats, Floats], width: float, periods: int
) -> tuple[float, float, float]:
    """The variance of the log rate between boxes, and its correlation between neighbours in space
    and in time. `even` holds points spread evenly over the window."""
    window, catalogue = problem.spec.window, problem.catalogue
    origin = np.array(window.outline.bounds[:2])
    shape = (*((window.outline.bounds[2:] - origin) / width + 1.5).astype(int), periods)

    def boxed(places: Floats, times: Floats, repeats: Floats = None) -> Floats:
        period = (times - window.period[0]) / window.duration * periods
        index = np.column_stack([(places - origin) / width + 0.123, period]).astype(int)
        flat = np.ravel_multi_index(tuple(index.T), shape, mode="clip")
        return np.bincount(flat, repeats, np.prod(shape)).reshape(shape).astype(float)

    counts, flat = boxed(catalogue.places, catalogue.times, catalogue.counts), boxed(*even)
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
    problem: Problem, plain: Record, recovery: float, tick: Callable[[], object]
) -> tuple[dict[str, float], float]:
    """The best kernel on a grid, and a jump that changes D by at most 1 at any event.

    Each kernel is scored by how well its sum over past events tells real events from the dummies
    of the `plain` fit, in a logistic regression. An additive one is scored by how much it adds to
    that fit's likelihood.
    """
    spec, catalogue = problem.spec, problem.catalogue
    settings, window = spec.settings, spec.window
    centre, radius = _patch(problem)
    near = np.hypot(*(catalogue.past[0] - centre).T) <= 1.5 * radius
    past = tuple(part[near] for part in catalogue.past)
    inner = np.flatnonzero(np.hypot(*(catalogue.places - centre).T) <= radius)
    chosen = np.random.default_rng(0).permutation(inner)[:_SAMPLE]
    places, times = catalogue.places[chosen], catalogue.times[chosen]
    if spec.additive:
        field, standardised = np.split(plain["mode"], [problem.counts.size])
        log_rates = problem.at_events[chosen] @ np.append(problem.transform @ standardised, 1)
        rates = np.exp(log_rates + (spec.field_at(field, places, times) if spec.field else 0))
    else:
        places, times = np.vstack([places, plain["places"]]), np.append(times, plain["times"])
    real = (np.arange(len(times)) < len(chosen)).astype(float)
    shape = {k: v.centre if isinstance(v, Prior) else v for k, v in settings.items()}
    shape = {k: shape[k] for k in (ETA, P, Q, GAMMA, SATURATION) if k in shape}
    shape |= {RECOVERY: recovery} | ({CENTRE: float(catalogue.sizes.mean())} if spec.mark else {})
    fastest = 3 * (len(inner) + 10) / window.duration
    ladders = {BETA: ladder(settings[BETA], 1.5 / window.duration, fastest * _haste(spec), 4)}
    if window.spatial:
        spacing, size = float(np.median(catalogue.gaps)), min(window.size, 2 * radius)
        ladders = {
            WIDTH: ladder(settings[WIDTH], min(spacing / 6, size / 100), size / 16, 2.2)
        } | ladders
    best: tuple[float, dict[str, float], float] | None = None
    for rung in itertools.product(*ladders.values()):
        tick()
        values = shape | dict(zip(ladders, rung, strict=True))
        kernel = spec.kernel(values | {JUMP: 1.0})
        assert kernel is not None
        sums = kernel_sums(kernel, past, places, times)[:, 0]
        unit, alpha = 1 / max(1.0, sums.max()), settings[ALPHA]
        limits = (0.0, np.inf) if spec.additive else (-2.0, _LARGEST_D * unit)
        if stated_on(ALPHA, alpha) == ALPHA:
            middle, spread = (
                (alpha.centre, alpha.spread) if isinstance(alpha, Prior) else (alpha, 0)
            )
            ends = middle * np.exp(spread * _BOTH) if spec.additive else middle + spread * _BOTH
            low, high = (jump_from(values | {ALPHA: end}) for end in ends)
            limits = min(max(limits[0], low), high), max(min(limits[1], high), low)
            unit = min(unit, max(high - low, 1e-100)) if spread else unit
            values[ALPHA] = middle
        if spec.additive:
            ages = kernel.ages(past[1], *window.period)
            masses = kernel.area * kernel.weights(past) * decay_mass(kernel.beta, kernel.p, *ages)
            values[JUMP], score = _mixture(sums.clip(0) / rates, masses.sum() / len(masses), limits)
        else:
            values[JUMP], score = _logistic(sums, real, limits)
        score *= len(catalogue) / real.sum()
        for name in ladders:
            if isinstance(prior := settings[name], Prior):
                score += prior.log_density(values[name]) + np.log(values[name])
        if best is None or score > best[0]:
            best = score, values, unit
    assert best is not None
    return best[1], max(best[2], abs(best[1][JUMP]) / 2)


def _haste(spec: Specification) -> float:
    """In time only the kernel may be far faster, since nothing else sets events apart."""
    return 1.0 if spec.window.spatial else 30 / np.sqrt(spec.window.area)


def _mixture(ratios: Floats, mass: float, limits: tuple[float, float]) -> tuple[float, float]:
    """The jump, and the log-likelihood gained, if a kernel of `mass` replaces part of a rate.

    `ratios` holds the kernel's sum over that rate, at events.
    """
    jumps = np.clip(np.linspace(0.02, 0.9, 23) / (mass + 1e-300), *limits)[:, None]
    shares = np.minimum(jumps * mass, 0.95)
    gains = (np.log(1 - shares + jumps * ratios) + shares - jumps * mass).sum(axis=1)
    return float(jumps[gains.argmax(), 0]), float(gains.max())


def ladder(setting: float | Prior, low: float, high: float, ratio: float) -> list[float]:
    """Values from `low` to `high`, about `ratio` apart, that a setting allows."""
    if not isinstance(setting, Prior):
        return [float(setting)]
    rungs = np.geomspace(low, high, min(9, int(np.log(high / low) / np.log(ratio)) + 2))
    return sorted({_allowed(setting, rung) if setting.spread < 1 else rung for rung in rungs})


def _patch(problem: Problem) -> tuple[Floats, float]:
    """The centre and radius of a disc that holds enough of a large catalogue to start from."""
    catalogue = problem.catalogue
    centre = catalogue.places[len(catalogue) // 2]
    if len(catalogue) < 2 * _PATCH:
        return centre, np.inf
    distances = np.hypot(*(catalogue.places - centre).T)
    return centre, float(np.partition(distances, _PATCH)[_PATCH]) or np.inf


def start_dummies(problem: Problem, expected: Floats) -> tuple[Floats, Floats]:
    """The dummy points for `history_start`, which lie in its patch."""
    rng = np.random.default_rng(1)
    return dummy_points(problem, problem.integrand, expected, _SAMPLE, rng, _patch(problem))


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
    places = rule.cells.place(rng.random((count, 3)), point // rule.cells.each)
    low, high = rule.bins[instant], rule.bins[instant + 1]
    if (spans := rule.cells.spans) is not None:
        low, high = (end.clip(*spans[point].T) for end in (low, high))
    return places, low + rng.random(count) * (high - low)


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
