"""A line that names a fit's stage, and estimates the time that is left."""

import math
import sys
import time
from collections import Counter

from tqdm import tqdm

from lgcp_spde.core.parts.specification import Specification

_RECENT = 15  # evaluations, whose median time is the pace
_SETTLING = 5  # evaluations, before the pace means anything
_FIRST_LINE = 15.0  # seconds before a line is written to a file, and at least between two


def expected_stages(spec: Specification, method: str, fits: int) -> dict[str, float]:
    """The evaluations that each stage usually takes, in order, for that many `fits`."""
    count = len(spec.estimated) + (len(spec.coefficient_names) if method == "ml" else 0)
    stages = {"maximising": 8.0 + 2 * count, "checking the integral": 4.0 + count}
    if method == "bayes":
        stages["integrating"] = 5.0 * count
    return {name: fits * each for name, each in stages.items()}


class Progress:
    """It is called with the stage at each evaluation. Until the model is `settled`, the fit may
    still refine its field, so the estimate is only a lower bound.

    Unless it is told whether to be `shown`, it is a bar in a terminal, and elsewhere a line now and
    then.
    """

    def __init__(self, shown: bool | None) -> None:
        self.bar = tqdm(
            disable=None if shown is None else not shown,
            delay=0 if shown else 2,
            desc="Fitting",
            bar_format="{desc} [{elapsed}]",
            leave=False,
        )
        self._began = time.monotonic()
        self._next_line = _FIRST_LINE if shown is None and self.bar.disable else math.inf
        self._expected: dict[str, float] = {}
        self._settled = False
        self._done: Counter[str] = Counter()
        self._paces: list[float] = []
        self._last: float | None = None

    def expect(self, stages: dict[str, float], settled: bool) -> None:
        self._expected = stages
        self._settled = settled

    def __call__(self, stage: str) -> None:
        now = time.monotonic()
        if self._last is not None:
            self._paces = [*self._paces[1 - _RECENT :], now - self._last]
        # A starting value costs far less than an evaluation.
        self._last = None if stage == "starting" else now
        self._done[stage] += 1
        line = f"Fitting: {stage}{self._time_left()}"
        self.bar.set_description_str(line, refresh=False)
        self.bar.update()
        if (elapsed := now - self._began) > self._next_line:
            print(f"{line} [{in_words(elapsed)}]", file=sys.stderr, flush=True)
            self._next_line = elapsed + max(_FIRST_LINE, elapsed / 10)

    def _evaluations_left(self) -> float:
        """A stage that has overrun is taken to need a fifth as much again."""
        names = list(self._expected)
        begun = max((k for k, name in enumerate(names) if self._done[name]), default=0)
        return sum(
            max(self._expected[name] - self._done[name], self._done[name] / 5)
            for name in names[begun:]
        )

    def _time_left(self) -> str:
        if len(self._paces) < _SETTLING:
            return ""
        seconds = self._evaluations_left() * sorted(self._paces)[len(self._paces) // 2]
        return f", {'about' if self._settled else 'at least'} {in_words(seconds)} left"


def in_words(seconds: float) -> str:
    """
    >>> in_words(3.2), in_words(48), in_words(200), in_words(9000)
    ('3 s', '50 s', '3 min', '2.5 h')
    """
    if seconds < 90:
        return f"{max(round(seconds, 0 if seconds < 20 else -1), 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
