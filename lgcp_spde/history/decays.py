"""The decays in time."""

from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde.history.names import BETA, RECOVERY, TAU, P
from lgcp_spde.history.shapes import Decay
from lgcp_spde.history.sums.neighbours import DEPTH
from lgcp_spde.parameters.hyperparameters import Parameter, log_limits
from lgcp_spde.parameters.priors import LogNormal, Prior

# The incomplete gamma function: where its series gives way, its terms, and its fraction's depth.
_KNEE = 2.0
_TERMS = 23
_DEPTH = 36


def _beta(prior: Prior, duration: float) -> Parameter:
    return Parameter(BETA, prior, limits=log_limits(1e-2 / duration, 1e9 / duration))


def _exponential_quantile(share: Floats, rate: float, first: Floats, last: Floats) -> Floats:
    """Of the density ∝ exp(-rate x), for x from `first` to `last`."""
    return first - np.log1p(share * np.expm1(-rate * (last - first))) / rate


def _growth(rate: Numbers, span: Numbers) -> Numbers:
    """∫ exp(rate c) dc from 0 to `span`, written so that it is smooth through a rate of 0."""
    x = rate * span
    small = np.abs(x) < 1e-4
    return span * np.where(small, 1 + x / 2 + x * x / 6, np.expm1(x) / np.where(small, 1, x))


@dataclass(frozen=True)
class Exponential(Decay):
    """exp(-β lag), which is h(a) = exp(-rate a) with rate = β."""

    name = "exponential"
    in_words = "an exponential"
    in_symbols = "exp(−β uᵢ)"

    @classmethod
    def parameters(cls, duration: float, bursty: bool) -> list[Parameter]:
        prior = LogNormal(100 / duration, 3.0) if bursty else LogNormal(10 / duration, 1.25)
        return [_beta(prior, duration)]

    @classmethod
    def at(cls, values: Values) -> "Exponential":
        return cls(values[BETA])

    @classmethod
    def log_fall(cls, values: Values) -> Numbers:
        return values[BETA] * values[RECOVERY]

    def value(self, age: Numbers) -> Numbers:
        return np.exp(-self.rate * age)

    def integral(self, young: Numbers, old: Numbers) -> Numbers:
        return -np.exp(-self.rate * young) * np.expm1(-self.rate * (old - young)) / self.rate

    @property
    def power(self) -> float:
        return 0.0

    @property
    def reach(self) -> float:
        return DEPTH / self.rate

    def total(self, duration: float) -> Numbers:
        """It is finite, so all of it counts."""
        return 1 / self.rate

    def age_at(self, level: float) -> Numbers:
        return -np.log(level) / self.rate

    def quantile(self, share: Floats, young: Floats, old: Floats) -> Floats:
        return _exponential_quantile(share, 1.0, self.rate * young, self.rate * old) / self.rate


@dataclass(frozen=True)
class Omori(Decay):
    """(1 + β lag)^-p, which is h(a) = (1 + rate a)^-p with rate = β / (1 + β ρ).

    >>> print(Omori(2.0, 2.0).integral(0, 4.5), round(Omori(1.0, 1.0).integral(0, np.e - 1), 9))
    0.45 1.0
    """

    name = "power"
    in_words = "a power law"
    in_symbols = "(1 + β uᵢ)⁻ᵖ"
    p: Numbers

    @classmethod
    def parameters(cls, duration: float, bursty: bool) -> list[Parameter]:
        return [
            _beta(LogNormal(1000 / duration, 4.0), duration),
            Parameter(P, LogNormal(1.3, 0.5), limits=log_limits(0.05, 30)),
        ]

    @classmethod
    def at(cls, values: Values) -> "Omori":
        return cls(values[BETA] / (1 + values[BETA] * values[RECOVERY]), values[P])

    @classmethod
    def log_fall(cls, values: Values) -> Numbers:
        return values[P] * np.log1p(values[BETA] * values[RECOVERY])

    def value(self, age: Numbers) -> Numbers:
        return (1 + self.rate * age) ** -self.p

    def integral(self, young: Numbers, old: Numbers) -> Numbers:
        """On the clock c = log(1 + rate a) it is ∫ exp((1 - p) c) dc / rate."""
        first = np.log1p(self.rate * young)
        span = np.log1p(self.rate * (old - young) / (1 + self.rate * young))
        return np.exp((1 - self.p) * first) * _growth(1 - self.p, span) / self.rate

    @property
    def power(self) -> float:
        return float(self.p)

    @property
    def steepness(self) -> Numbers:
        return self.rate * self.p

    def broadened(self) -> "Omori":
        return replace(self, p=0.85 * self.p)

    def age_at(self, level: float) -> Numbers:
        return np.expm1(-np.log(level) / self.p) / self.rate

    def quantile(self, share: Floats, young: Floats, old: Floats) -> Floats:
        first = np.log1p(self.rate * young)
        last = np.log1p(self.rate * old)
        return np.expm1(_exponential_quantile(share, self.p - 1 or 1e-12, first, last)) / self.rate

    @classmethod
    def derived(cls, values: Values) -> dict[str, Numbers]:
        """c is the time scale as seismologists write it, in (c + lag)^-p."""
        return super().derived(values) | {"history.c": 1 / values[BETA]}


@dataclass(frozen=True)
class TaperedOmori(Omori):
    """(1 + β lag)^-p exp(-lag / τ). Its integral is finite for every p.

    >>> print(round(float(TaperedOmori(1.0, 1.0, 1.0).integral(0, 50)), 9))  # Gompertz's constant
    0.596347362
    """

    name = "tapered"
    in_words = "a tapered power law"
    in_symbols = "(1 + β uᵢ)⁻ᵖ exp(−uᵢ / τ)"
    tau: Numbers

    @classmethod
    def parameters(cls, duration: float, bursty: bool) -> list[Parameter]:
        limits = log_limits(1e-5 * duration, 1e3 * duration)
        taper = Parameter(TAU, LogNormal(duration / 3, 2.0), limits=limits)
        return [*super().parameters(duration, bursty), taper]

    @classmethod
    def at(cls, values: Values) -> "TaperedOmori":
        return cls(Omori.at(values).rate, values[P], values[TAU])

    @classmethod
    def log_fall(cls, values: Values) -> Numbers:
        return Omori.log_fall(values) + values[RECOVERY] / values[TAU]

    def value(self, age: Numbers) -> Numbers:
        return np.exp(-self.p * np.log1p(self.rate * age) - age / self.tau)

    def integral(self, young: Numbers, old: Numbers) -> Numbers:
        """With x = (a + 1 / rate) / τ it is an incomplete gamma function, of order 1 - p. That
        has a series below x = 2, and a continued fraction above."""
        knee = _KNEE * self.tau - 1 / self.rate
        knee = np.where(np.real(knee) > 0, knee, 0)
        early = [np.where(np.real(age) < np.real(knee), age, knee) for age in (young, old)]
        late = [np.where(np.real(age) < np.real(knee), knee, age) for age in (young, old)]
        return self._by_series(*early) + (self._beyond(late[0]) - self._beyond(late[1]))

    def _by_series(self, young: Numbers, old: Numbers) -> Numbers:
        """τ x h(young) eˣ Σ_n (-x)ⁿ / n! ∫ exp((n + 1 - p) c) dc, with c the log of x's growth."""
        x = (young + 1 / self.rate) / self.tau
        x = np.where(np.real(x) < 2 * _KNEE, x, 0)  # beyond it the span is 0
        span = np.log1p((old - young) / (young + 1 / self.rate))
        # Once n + 1 - p is well above 0, the powers of x at the two ends can be taken apart.
        careful = min(int(np.max(np.real(self.p))) + 1, _TERMS)
        total = sum(
            (-x) ** n / factorial(n) * _growth(n + 1 - self.p, span) for n in range(careful)
        )
        end = x * np.exp(span)
        at_start = at_end = 0.0
        for n in range(_TERMS - 1, careful - 1, -1):
            coefficient = (-1) ** n / (factorial(n) * (n + 1 - self.p))
            at_start = at_start * x + coefficient
            at_end = at_end * end + coefficient
        total = total + at_end * end**careful * np.exp((1 - self.p) * span) - at_start * x**careful
        return np.where(span == 0, 0, self.tau * x * self.value(young) * np.exp(x) * total)

    def _beyond(self, age: Numbers) -> Numbers:
        """∫ h from an age past the knee: τ x h / (x + p - p / (x + p + 2 - 2 (p + 1) / ...))."""
        x = (age + 1 / self.rate) / self.tau
        if np.size(x) > 1 and np.ndim(self.p) == 0 and (np.ravel(x) == np.ravel(x)[0]).all():
            return np.broadcast_to(self._beyond(np.ravel(age)[0]), np.shape(x))
        fraction = 0.0
        for n in range(_DEPTH, 0, -1):
            fraction = n * (n - 1 + self.p) / (x + self.p + 2 * n - fraction)
        return self.tau * x * self.value(age) / (x + self.p - fraction)

    @property
    def taper(self) -> float:
        return 1 / float(self.tau)

    @property
    def steepness(self) -> Numbers:
        return self.rate * self.p + 1 / self.tau

    def broadened(self) -> "TaperedOmori":
        return replace(self, p=0.85 * self.p, tau=3 * self.tau)

    def age_at(self, level: float) -> Numbers:
        return Decay.age_at(self, level)

    def quantile(self, share: Floats, young: Floats, old: Floats) -> Floats:
        """By Newton's method on the clock c = log(1 + rate a), kept within a bracket."""
        old = np.minimum(old, young + 40 * self.tau)
        wanted = share * self.integral(young, old)
        low = np.log1p(self.rate * young) + np.zeros(np.shape(wanted))
        high = np.log1p(self.rate * super().quantile(share, young, old))  # the taper hastens it
        clock = np.minimum(high, np.log1p(self.rate * (young + self.tau)))
        for _ in range(60):
            age = np.expm1(clock) / self.rate
            excess = self.integral(young, age) - wanted
            low = np.where(excess < 0, clock, low)
            high = np.where(excess < 0, high, clock)
            step = excess / np.maximum(self.value(age) * (age + 1 / self.rate), 1e-300)
            if np.minimum(np.abs(step), high - low).max(initial=0) < 1e-12:
                break
            clock = clock - step
            clock = np.where((low <= clock) & (clock <= high), clock, (low + high) / 2)
        return age


DECAYS: dict[str, type[Decay]] = {kind.name: kind for kind in (Exponential, Omori, TaperedOmori)}
