"""The delay before an event acts, from the lags of close pairs and without a fit.

Pairs within 1.6 widths are near, and those 2.5 to 5 widths apart are far. The mean, a smooth field
and the window's edges change both alike with the lag u, and a history changes only the near ones:

    logit P(near | u) = c + A exp(-β (u - ρ)) [u > ρ]

This is fitted at each delay ρ, for the best β. A field's own clustering fits best with no delay,
and is strongest at wide widths. So the width is the one at which a delay gains the most over none.
In time only, the far pairs are those that a constant rate would give.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from lgcp_spde._util.arrays import Floats
from lgcp_spde.evidence.neighbours import Neighbours

_NEAR = 1.6  # widths
_FAR = 2.5, 5.0
_SHORTEST = 1e-4  # of the period
_BIN_RATIO = 1.06
_FEWEST_PAIRS = 30
_JUMP_SD = 2.0  # a ridge on A
_LIKELY_DELAY = 7.0
#: A gain in log likelihood that the search seldom finds by chance.
CLEAR_DELAY = 12.0
_POINTS = 5
_LEAST_REACH = 0.12  # of the best delay, on each side


@dataclass(frozen=True)
class DelayProfile:
    """The `gains` in log likelihood over no history, at `delays` that rise from 0."""

    delays: Floats
    gains: Floats

    @property
    def best(self) -> float:
        return float(self.delays[self.gains.argmax()])

    def gain_over(self, delay: float) -> float:
        return float(self.gains.max() - np.interp(delay, self.delays, self.gains))

    def grid(self) -> list[float]:
        """The delays at which to fit. It is only 0 if no delay is likely.

        This profile is cruder than the fit's, so the grid spans its likelihood to the power 0.7.
        """
        if self.gain_over(0.0) < _LIKELY_DELAY:
            return [0.0]
        chances = softmax(0.7 * self.gains + np.log(np.gradient(self.delays)))
        low, high = self.delays[np.searchsorted(chances.cumsum(), [0.005, 0.995])]
        low = min(low, self.best * (1 - _LEAST_REACH))
        high = max(high, self.best * (1 + _LEAST_REACH))
        grid = {float(f"{delay:.3g}") for delay in np.linspace(low, high, _POINTS)}
        return sorted(grid if self.gain_over(0.0) >= CLEAR_DELAY else grid | {0.0})


def delay_profile(events: Neighbours) -> DelayProfile:
    found = DelayProfile(np.zeros(1), np.zeros(1))
    if len(events.times) < _FEWEST_PAIRS:
        return found
    duration = events.window.duration
    for width in events.widths():
        longest = min(duration / 2, events.affordable_lag(_FAR[1] * width, events.times))
        count = int(np.log(max(longest / duration, _SHORTEST) / _SHORTEST) / np.log(_BIN_RATIO))
        if count < 40:
            continue
        edges = np.append(0, duration * _SHORTEST * _BIN_RATIO ** np.arange(count))
        near, far = _count(events, width, edges)
        if near.sum() < _FEWEST_PAIRS:
            break
        profile = _profile(near, far, edges)
        if profile.gain_over(0.0) > found.gain_over(0.0):
            found = profile
    return found


def _count(events: Neighbours, width: float, edges: Floats) -> tuple[Floats, Floats]:
    """The near and the far pairs in each bin of the lag."""
    near = np.zeros(len(edges) - 1)
    far = np.zeros(len(edges) - 1)
    for earlier, later, squares in events.pairs(_FAR[1] * width, events.times, edges[-1]):
        lags = events.times[later] - events.times[earlier]
        near += np.histogram(lags[squares < (_NEAR * width) ** 2], edges)[0]
        far += np.histogram(lags[squares > (_FAR[0] * width) ** 2], edges)[0]
    if not events.window.spatial:
        far = -np.diff((events.window.duration - edges) ** 2)
        far *= 100 * near.sum() / far.sum()
    return near, far


def _profile(near: Floats, far: Floats, edges: Floats) -> DelayProfile:
    """Newton's method, for every β and delay at once. Arrays are (β, delay, bin).

    Pairs that share an event are not independent, so the gains are divided by Pearson's dispersion.
    """
    total = near + far
    delays = edges[edges <= edges[-1] / 4]
    rates = 2 / edges[-1] * 2.5 ** np.arange(8)
    ages = (edges[1:] + edges[:-1]) / 2 - delays[:, None]
    shapes = np.exp(-rates[:, None, None] * ages.clip(0)) * (ages > 0)
    plain = np.log((near.sum() + 0.5) / (far.sum() + 0.5))
    level = np.full((len(rates), len(delays), 1), plain)
    jump = np.zeros(level.shape)

    def over_bins(values: Floats) -> Floats:
        return values.sum(axis=-1, keepdims=True)

    for _ in range(8):
        chances = expit(level + jump * shapes)
        weights = total * chances * (1 - chances) + 1e-12
        residuals = near - total * chances
        centre = over_bins(weights * shapes) / over_bins(weights)
        gradient = over_bins(residuals * (shapes - centre)) - jump / _JUMP_SD**2
        curvature = over_bins(weights * (shapes - centre) ** 2) + 1 / _JUMP_SD**2
        change = (gradient / curvature).clip(-1, 1)
        jump += change
        level += (over_bins(residuals) / over_bins(weights)).clip(-1, 1) - centre * change
    logits = level + jump * shapes
    gains = (near * (logits - plain) - total * np.logaddexp(0, logits)).sum(axis=-1)
    gains += total.sum() * np.logaddexp(0, plain) - jump[..., 0] ** 2 / (2 * _JUMP_SD**2)
    best = np.unravel_index(gains.argmax(), gains.shape)
    chances = expit(logits[best])
    variances = total * chances * (1 - chances)
    dispersion = 1.0
    if (filled := variances > 1).sum() > 5:
        dispersion = np.mean((near - total * chances)[filled] ** 2 / variances[filled])
    return DelayProfile(delays, gains.max(axis=0) / max(dispersion, 1))
