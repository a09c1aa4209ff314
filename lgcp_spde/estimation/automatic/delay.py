"""The delays that the data suggest: for `recovery="auto"`, and to check a delay that was given.

The lags of close pairs give a first delay without a fit. The likelihood is then scanned about it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.integrate import trapezoid

from lgcp_spde.core.findings import Check
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.ties import MOST_REPEATS
from lgcp_spde.estimation.automatic.record import PRICE, Attempt
from lgcp_spde.estimation.automatic.trials import Trial, Trials
from lgcp_spde.evidence.delay import CLEAR_DELAY, DelayProfile, delay_profile
from lgcp_spde.evidence.neighbours import Neighbours
from lgcp_spde.history import History, Patch, history_of, tied_share
from lgcp_spde.inference.hyper.nearby import Profile
from lgcp_spde.inference.problem import Problem

_GAPS = 5  # no gap within the peak is wider than its width over this
_DROP = 5.0  # in log likelihood, from the best delay to the ends of the grid
_MOST_SCANNED = 22
LONGEST_DELAY = 1 / 4  # of the period
_DELAY, _NONE = "a delay", "no delay"


def _is_tied(history: History, catalogue: Catalogue) -> bool:
    """Whether the times are on a grid, whose step would pass for a delay."""
    return tied_share(catalogue, history.window) > MOST_REPEATS


def _profile(history: History, catalogue: Catalogue) -> DelayProfile | None:
    if _is_tied(history, catalogue):
        return None
    rows = Patch(catalogue).rows
    events = catalogue.places[rows], catalogue.times[rows]
    return delay_profile(Neighbours(history.window, *events, history.frames))


def is_open(spec: Specification) -> bool:
    history = history_of(spec.leader)
    return bool(history and history.term.finds_recovery)


def is_a_peak(spec: Specification) -> bool:
    """Whether the grid is one that an earlier fit found."""
    history = history_of(spec.leader)
    return bool(history and history.term.spans_a_peak)


def can_scan(spec: Specification, catalogue: Catalogue) -> bool:
    history = history_of(spec.leader)
    return bool(history and is_open(spec) and not _is_tied(history, catalogue))


def held_on(problem: Problem, grid: Sequence[float]) -> Problem:
    return replace(problem, spec=problem.spec.on_grid(grid))


def from_pairs(spec: Specification, catalogue: Catalogue) -> Specification:
    """The model, with a grid of recovery times in place of "auto"."""
    history = history_of(spec.leader)
    if not (history and is_open(spec)):
        return spec
    profile = _profile(history, catalogue)
    return spec.on_grid(profile.grid() if profile else [0.0])


def at_middle(problem: Problem) -> Problem:
    """At the likeliest delay of a grid that came `from_pairs`."""
    grid = problem.spec.grid
    return held_on(problem, [grid[len(grid) // 2]])


def from_likelihood(
    first: Trial, rough: Sequence[float], trials: Trials
) -> tuple[Trial, list[float], Attempt]:
    """A trial at the best point of a grid that spans the likelihood's peak, that grid, and its
    record. The `first` is within the `rough` grid. If events have no clear effect, they have no
    delay to find."""
    problem = first.problem
    assert first.objective
    profile = Profile(first.objective, first.optimum, first.held)
    heights = _scan(first, profile, rough)
    best = max(heights, key=heights.__getitem__)
    gain = heights[best] - (heights[0.0] if 0.0 in heights else profile(0.0))
    note = f"{len(heights)} delays were tried, from {min(heights):g} to {max(heights):g}."

    def at(held: float) -> Trial:
        guess = replace(first.guess, held=held) if held == best else None
        there = held_on(problem, [held])
        return first if held == first.held else trials.run(there, guess, first.values, about=_DELAY)

    # The best of many delays shows some effect by chance. So unless the delay pays for the search,
    # the effect must be clear without one.
    longest = LONGEST_DELAY * problem.spec.leader.window.duration
    paid = bool(gain > PRICE + _log_tries(heights, longest))
    trial = at(best if paid else 0.0)
    if not is_clear(trial):
        note += " The effect was not clear at any."
        return at(0.0) if paid else trial, [0.0], Attempt("delay", _DELAY, _NONE, 1, note=note)
    option = f"a delay of about {best:.2g}" if paid else _DELAY
    note += " The intervals allow for those that fit about as well." * (not paid)
    return (
        trial if paid else at(best),
        _peak(heights),
        Attempt("delay", option, _NONE, 1, gain, paid, note),
    )


def _log_tries(heights: dict[float, float], longest: float) -> float:
    """Of the number of peaks like this one that would fit into the `longest` delay."""
    delays = np.array(sorted(heights))
    shares = np.exp([heights[each] - max(heights.values()) for each in delays])
    return float(np.log(max(longest / trapezoid(shares, delays), 1.0)))


def is_clear(trial: Trial) -> bool:
    return trial.problem.spec.leader.effect.is_clear(trial.standing())


def _scan(trial: Trial, profile: Profile, rough: Sequence[float]) -> dict[float, float]:
    """The log likelihood at each delay tried. The first span a half-life on each side."""
    history = history_of(trial.problem.spec.leader)
    assert history is not None
    longest = LONGEST_DELAY * history.window.duration
    half_life = min(history.half_life(trial.local), longest / 2)
    first = [*(trial.held + half_life * np.array([-1, -0.4, 0.4, 1])), rough[0], rough[-1]]
    return peak_of(profile, trial.held, first, longest)


def peak_of(
    height: Callable[[float], float], centre: float, first: Sequence[float], longest: float
) -> dict[float, float]:
    """Heights at enough delays to show a peak: the `first`, outwards from `centre`. Then go on
    past an end that is still high, and halve the widest gaps within the peak."""
    heights: dict[float, float] = {}
    wanted = [centre, *first]
    while len(heights) < _MOST_SCANNED:
        delays = {_rounded(np.clip(delay, 0, longest)) for delay in wanted} - set(heights)
        if not delays:
            break
        for delay in sorted(delays, key=lambda each: abs(each - centre)):
            heights[delay] = height(delay)
        peak = _peak(heights)
        floor = max(heights.values()) - _DROP
        width = peak[-1] - peak[0]
        if heights[peak[-1]] > floor and peak[-1] < _rounded(longest):
            wanted = [peak[-1] + width / 2]
        elif heights[peak[0]] > floor and peak[0] > 0:
            wanted = [peak[0] - width / 2]
        elif len(peak) == 2:  # a peak at 0 may be narrower by powers of ten
            wanted = [peak[0] + width / 8]
        else:
            gaps = np.diff(peak)
            wanted = list((np.array(peak[:-1]) + gaps / 2)[gaps > width / _GAPS])
    return heights


def _rounded(delay: float) -> float:
    return float(f"{delay:.3g}")


def _peak(heights: dict[float, float]) -> list[float]:
    """The delays that are near the best in height, and one more on each side."""
    delays = sorted(heights)
    floor = max(heights.values()) - _DROP
    high = [k for k, delay in enumerate(delays) if heights[delay] >= floor]
    return delays[max(high[0] - 1, 0) : high[-1] + 2]


def delay_check(part: Part, catalogue: Catalogue) -> Check | None:
    """For a history whose delay is held at one value."""
    history = None if part.effect.sources else history_of(part)
    if not (history and len(history.grid) == 1 and (profile := _profile(history, catalogue))):
        return None
    (held,) = history.grid
    # The profile cannot place a delay more closely than its own bins.
    gain = min(profile.gain_over(held * factor) for factor in (0.9, 1.0, 1.1))
    finding = f"The lags of close pairs show no delay that is clearly better than {held:g}."
    if gain >= CLEAR_DELAY:
        finding = (
            f"The lags of close pairs favour a delay of about {profile.best:.2g} over {held:g}, by "
            f"{gain:.0f} in log likelihood. With the wrong delay, alpha and beta are wrong too."
        )
    remedy = "Leave out recovery, or on the command line --recovery, so that it is found."
    return Check("delay", gain < CLEAR_DELAY, gain, finding, remedy)
