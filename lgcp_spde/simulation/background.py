"""The intensity without history, and the events that it gives."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import ExplosionError, InputError
from lgcp_spde.core.fields.field import FieldPrecision
from lgcp_spde.core.process import Process

BATCH = 1_000_000


class BoundExceeded(Exception):
    """The intensity was found above its ceiling, which has now been raised."""


def most_proposals(budget: int) -> float:
    return 500 * max(budget, 40_000)


def over_budget(what: str, budget: int) -> ExplosionError:
    return ExplosionError(
        f"{what}, over the budget of {budget:,}. Lower the Intercept or history.alpha, or raise "
        "max_events if so many are intended."
    )


def in_order(events: Floats) -> Floats:
    return events[np.argsort(events[:, 2], kind="stable")]


class Background:
    """The intensity without history, for one draw of the field."""

    def __init__(
        self,
        process: Process,
        values: Mapping[str, float],
        rng: np.random.Generator,
        field: Floats | None,
        sizes: Floats | None = None,
    ) -> None:
        """Without a distribution of their own, the history's marks are drawn from `sizes`."""
        self.process = process
        self.rng = rng
        self.period = process.window.period
        self._today: Callable[[Floats], Floats] = np.asarray
        self._values = values
        self._sizes = sizes
        self._coefficients = np.array([values[name] for name in process.mean.names])
        self._field = FieldPrecision(process.field).draw(values, rng) if field is None else field
        self._field_tops = process.field.ceiling(self._field, process.cells, process.steps)
        # A function has no known maximum, so its ceiling is probed, and checked at every use.
        probed = self._mean(*process.mean.probes)
        self._mean_top = probed.max() + (0 if process.mean.constant else 0.25)

    @contextmanager
    def during(self, start: float, end: float, today: Callable[[Floats], Floats]) -> Iterator[None]:
        """Take places as they stood in that period, from which `today` moves them to the window."""
        self._today = today
        self.period = (start, end)
        try:
            yield
        finally:
            self._today = np.asarray
            self.period = self.process.window.period

    @property
    def log_ceiling(self) -> float:
        return float(self._mean_top + self._field_tops.max())

    def _mean(self, places: Floats, times: Floats) -> Floats:
        mean = self.process.mean
        return mean.design(places, times) @ self._coefficients + mean.offset(places, times)

    def log_intensity(self, events: Floats) -> Floats:
        places = self._today(events[:, :2])
        times = events[:, 2]
        values = self._mean(places, times)
        if values.max(initial=-np.inf) > self._mean_top:
            self._mean_top = values.max() + 0.5
            raise BoundExceeded
        values[~self.process.window.follows(places, times)] = -np.inf
        values += self.process.field.at(self._field, places, times)
        self._keep_below(values - self.log_ceiling)
        return values

    def _keep_below(self, excesses: Floats) -> None:
        if (excess := excesses.max(initial=0)) > 1e-6:
            self._field_tops += excess + 0.5
            raise BoundExceeded

    def draw(self, most: float, budget: int, multiple: float = 1.0) -> Floats:
        """At that `multiple` of its rate."""
        cells = self.process.cells
        steps = self.process.steps
        rng = self.rng
        tops = self._mean_top + self._field_tops
        rates = multiple * np.exp(np.minimum(tops, 300)) * np.outer(cells.areas, np.diff(steps))
        total = rates.sum()
        if not total < most_proposals(budget):
            raise over_budget(f"The background could have {total:.3g} events", budget)
        batches = int(total // BATCH) + 1
        kept = []
        count = 0
        for _ in range(batches):
            boxes = np.repeat(np.arange(rates.size), rng.poisson(rates.ravel() / batches))
            cell, step = np.divmod(boxes, rates.shape[1])
            uniforms = rng.random((len(boxes), 4))
            times = steps[step] + uniforms[:, 2] * np.diff(steps)[step]
            events = np.column_stack([cells.place(uniforms, cell), times])
            excesses = self.log_intensity(events) - tops[cell, step]
            self._keep_below(excesses)
            kept.append(events[uniforms[:, 3] < np.exp(excesses)])
            if (count := count + len(kept[-1])) > most:
                about = count * batches / len(kept)
                raise over_budget(f"The background has about {about:,.0f} events", budget)
        return np.concatenate(kept)

    def marked(self, events: Floats) -> Floats:
        """The events, each with the mark that scales its effect, if the history has one."""
        process = self.process
        if not process.effect.column:
            return events
        drawn = self.marks_at(events, [process.effect.column])
        return np.column_stack([events, *(drawn or [self._resampled_sizes(len(events))])])

    def marks_at(self, events: Floats, columns: list[str]) -> list[Floats]:
        return self.process.marks.draw(columns, self._values, events, self.rng)

    def _resampled_sizes(self, count: int) -> Floats:
        if self._sizes is None:
            raise InputError(
                f"To simulate, the history's mark needs a distribution: give the model "
                f"marks=Marks({self.process.effect.column!r}, family)."
            )
        return self.rng.choice(self._sizes, count)

    def holds(self, events: Floats) -> Integers:
        early = np.flatnonzero(events[:, 2] <= self.period[1])
        return early[self.process.window.contains(*self._today(events[early, :2]).T)]
