"""The coordinates in which a history's parameters are searched for.

alpha is tangled with the kernel's shape, since the data fix the height of one event's effect, or
the number of its offspring. So alpha's entry in z is one of those, and the rest have their own.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Numbers, Values
from lgcp_spde._util.complex_step import capped_exp
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.history.effect import History
from lgcp_spde.history.names import (
    ALPHA,
    BRANCHING,
    CENTRE,
    GAMMA,
    JUMP,
    MARK_UNIT,
    RECOVERY,
    UNIT,
    WIDENING,
    WIDTH,
)
from lgcp_spde.parameters.hyperparameters import Linear, Parameter, Parameterisation, log_limits


class _ByStrength(Parameterisation):
    def __init__(self, history: History, catalogue: Catalogue, start: Mapping[str, float]) -> None:
        parameters = [_limited(each, catalogue, history.window.size) for each in history.parameters]
        per_mark = Linear(1 / start.get(MARK_UNIT, 1.0))
        parameters = [
            replace(each, scale=per_mark) if each.name in (GAMMA, WIDENING) else each
            for each in parameters
        ]
        super().__init__(parameters, start)
        self._history = history
        self._alpha = history.named[ALPHA]
        self._shape = Parameterisation([each for each in parameters if each.name != ALPHA], start)
        self._held = {name: start[name] for name in (RECOVERY, CENTRE) if name in start}

    @abstractmethod
    def _jump(self, entry: Numbers, values: Values) -> Numbers:
        """From alpha's entry."""

    @abstractmethod
    def _first_entry(self) -> float: ...

    @abstractmethod
    def _log_prior_of_entry(self, values: Values) -> Numbers: ...

    def _alpha_per_jump(self, values: Values) -> Numbers:
        return capped_exp(self._history.log_alpha_per_jump(values))

    def initial(self) -> list[float]:
        strength = [self._first_entry()] if self._alpha.prior else []
        return strength + self._shape.initial()

    def values(self, entries: Values) -> dict[str, Numbers]:
        """The jump is among them."""
        values = self._held | self._shape.values(entries)
        if self._alpha.prior:
            values[JUMP] = self._jump(entries[ALPHA], values)
            values[ALPHA] = values[JUMP] * self._alpha_per_jump(values)
        else:
            values[ALPHA] = self.start[ALPHA]
            values[JUMP] = values[ALPHA] / self._alpha_per_jump(values)
        return values

    def working(self, values: Values) -> list[Numbers]:
        return self._history.at(values).working

    def log_prior(self, values: Values) -> Numbers:
        of_strength = self._log_prior_of_entry(values) if self._alpha.prior else 0.0
        return of_strength + self._shape.log_prior(values)


def _limited(parameter: Parameter, catalogue: Catalogue, size: float) -> Parameter:
    """With repeated places, the likelihood grows without bound as the kernel narrows."""
    if parameter.name == WIDTH and catalogue.reading.narrowest:
        return replace(
            parameter, limits=log_limits(min(catalogue.reading.narrowest, size / 4), size)
        )
    if parameter.name != WIDTH or not 1 < len(catalogue.spacings) < len(catalogue):
        return parameter
    narrowest = min(float(np.quantile(catalogue.spacings, 0.005)), size / 100)
    return replace(parameter, limits=log_limits(narrowest, size))


class ByJump(_ByStrength):
    """Under the log link: the entry is the jump over its rough standard error,

        jump = entry × unit × √(I(start) / I(shape)),

    where I is about the jump's precision. The data fix that nearly independently of the shape.
    """

    def __init__(
        self, history: History, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> None:
        super().__init__(history, catalogue, start)
        self._events = len(catalogue)
        self._unit = start.get(UNIT, max(abs(start[JUMP]) / 2, 0.1))
        self._prior_is_on_alpha = bayesian and self._alpha.stated_on == ALPHA

    def _precision(self, values: Values) -> Numbers:
        """I: the prior's precision, plus the pairs of events that the kernel spans."""
        window = self._history.window
        spread = self._history.spread_at(values)
        span = np.pi / (2 * self._history.decay.at(values).steepness * window.duration + 2)
        if spread.spatial:
            for width in spread.core:
                span = span / np.sqrt(np.pi + window.area / width**2)
        else:
            span = span / (np.pi * window.area)
        of_prior = 1.0
        if self._prior_is_on_alpha and self._alpha.prior:
            of_prior = (self._alpha_per_jump(values) / self._alpha.prior.spread) ** 2
        return of_prior + self._events**2 * span

    def _jump(self, entry: Numbers, values: Values) -> Numbers:
        return entry * (self._unit * np.sqrt(self._precision(self.start) / self._precision(values)))

    def _first_entry(self) -> float:
        return self.start[JUMP] / self._unit

    def _log_prior_of_entry(self, values: Values) -> Numbers:
        log_jacobian = np.log(self._jump(1.0, values))
        if self._alpha.stated_on == ALPHA:
            log_jacobian = log_jacobian + np.log(self._alpha_per_jump(values))
        return self._alpha.log_prior(values[self._alpha.stated_on]) + log_jacobian


class ByBranchingRatio(_ByStrength):
    """Under the additive link: the entry is the log of the events that each event triggers,

    branching ratio = jump × ∫ decay × ∫ spread × the mean of exp(gamma (mark - centre)).
    """

    def __init__(self, history: History, catalogue: Catalogue, start: Mapping[str, float]) -> None:
        super().__init__(history, catalogue, start)
        #: Narrow bins of the marks stand for them in the mean: each one's mark and share.
        self._marks = self._shares = np.zeros(0)
        if (sizes := catalogue.sizes) is not None:
            edges = np.linspace(sizes.min(), sizes.max(), 200)
            owners = np.unique(np.searchsorted(edges, sizes), return_inverse=True)[1]
            counts = np.bincount(owners)
            self._marks = np.bincount(owners, sizes) / counts
            self._shares = counts / counts.sum()

    def _offspring_per_jump(self, values: Values) -> Numbers:
        history = self._history
        total = history.spread_at(values).area
        if GAMMA in values:
            gamma = values[GAMMA]
            centre = values.get(CENTRE, 0)
            total = total * (
                capped_exp(np.multiply.outer(gamma, self._marks - centre)) @ self._shares
            )
        return total * history.decay.at(values).total(history.window.duration)

    def _jump(self, entry: Numbers, values: Values) -> Numbers:
        return np.exp(entry) / self._offspring_per_jump(values)

    def _first_entry(self) -> float:
        return float(np.log(max(self.start[JUMP] * self._offspring_per_jump(self.start), 1e-6)))

    def values(self, entries: Values) -> dict[str, Numbers]:
        values = super().values(entries)
        return values | {BRANCHING: values[JUMP] * self._offspring_per_jump(values)}

    def _log_prior_of_entry(self, values: Values) -> Numbers:
        return self._alpha.log_prior(values[self._alpha.stated_on])
