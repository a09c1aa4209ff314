"""One variable that a latent component reads: a covariate, or an expression in the covariates."""

import ast
from collections.abc import Mapping
from copy import copy
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.cells import plain_cells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.mean.design import Mean, uses
from lgcp_spde.mean.maps.layers import Layer, TimeSeries
from lgcp_spde.mean.spelling import masked

#: The variable that is each sequence's own label.
SEQUENCE = "sequence"
_PROBES_PER_LEVEL = 30
_MOST_PROBES = 2_000_000
_MOST_CUTS = 2000
_TICKS = 50_000


def is_name(expression: str) -> bool:
    """As in R, a name may have dots in it."""
    return all(part.isidentifier() for part in expression.split("."))


def crossed_parts(expression: str) -> list[str]:
    """Those whose every combination is a level.

    >>> crossed_parts("site:np.floor(t)"), crossed_parts("t // 10")
    (['site', 'np.floor(t)'], ['t // 10'])
    """
    colons = [place for place, mark in enumerate(masked(expression)) if mark == ":"]
    ends = zip([-1, *colons], [*colons, len(expression)], strict=True)
    return [expression[first + 1 : last].strip() for first, last in ends]


def as_factor(expression: str) -> str:
    """As a formula must have it: arithmetic is wrapped in I().

    >>> [as_factor(each) for each in ("x", "np.log(x)", "x / 2")]
    ['x', 'np.log(x)', 'I(x / 2)']
    """
    plain = is_name(expression) or isinstance(ast.parse(expression, mode="eval").body, ast.Call)
    return expression if plain else f"I({expression})"


def formula_of(expression: str) -> str:
    """That of a variable's own `Mean`. The term of a plain name is never run."""
    terms = [f"C({k})" if is_name(k) else as_factor(k) for k in crossed_parts(expression)]
    return " + ".join(["0", *terms])


def label_text(label: Any) -> str:
    """So that 3, 3.0 and "3" are one level."""
    return f"{label:.15g}" if isinstance(label, float | np.floating) else str(label)


def _coded(values: Any) -> tuple[Any, list[str]]:
    """Each value's place in a sorted list of the labels that occur."""
    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:
        codes, labels = pd.factorize(values)
    return codes, [label_text(label) for label in labels]


def _crossed(parts: list[Any]) -> Any:
    """A colon within a label is escaped, so that no two combinations have one text."""
    texts = []
    for values in parts:
        codes, labels = _coded(values)
        texts.append(np.array([label.replace(":", "\\:") for label in labels], object)[codes])
    return reduce(lambda first, second: first + ":" + second, texts)


class Variable(Mean):
    """Calling it gives its values, or for labels, their places in `levels`, with -1 for others.

    As a `Mean`, its design has the features that the rule of the integral must follow.

    steady, uniform: whether it is the same at all times, and at all places.
    """

    expression: str
    levels: list[str] | None
    steady: bool
    uniform: bool
    _known: tuple[tuple[Floats, Floats, Floats], ...] = ()

    def __init__(
        self,
        window: Window,
        expression: str,
        covariates: Mapping[str, Covariate] | None,
        rows: Rows | None = None,
        labels: bool = False,
        too_many: InputError | None = None,
    ) -> None:
        """`too_many` is the error for labels that differ everywhere."""
        self.expression = expression
        self.levels = [] if labels else None
        used = {name: each for name, each in (covariates or {}).items() if uses(expression, name)}
        super().__init__(window, formula_of(expression), used, None, rows)
        self.steady = self.uniform = True
        self._note_changes(*self.probes)
        if not labels:
            return
        count = len(self._labels(*self.probes)[1])
        most = 0.9 * len(self.sample)
        if window.sequences is None and not rows and count > most:
            raise too_many or InputError(
                f"{expression!r} has {count:,} levels at {len(self.sample):,} points across the "
                f"window, and the limit is {int(most):,}. It differs at nearly every point, so it "
                f"is no category. Use s({expression}), or round it, as in iid({expression} // 10)."
            )
        self._find_levels()

    def __repr__(self) -> str:
        return f"Variable({self.expression!r}, levels={self.levels})"

    def typical_size(self) -> float:
        """The root mean square over the window."""
        size = float(np.sqrt(np.mean(self(*self.probes) ** 2)))
        if not size:
            raise InputError(f"{self.expression!r} is 0 throughout the window, so leave it out.")
        return size

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """A little beyond the least and the largest that were seen across the window."""
        values = self(*self.probes)
        slack = 0.02 * np.ptp(values)
        return values.min() - slack, values.max() + slack

    @property
    def _computed(self) -> list[str]:
        """The parts that are more than a name. Each is a column of the `Mean`'s design."""
        return [part for part in crossed_parts(self.expression) if not is_name(part)]

    @property
    def _code(self) -> str:
        return self._in_python(" + ".join(["0", *map(as_factor, self._computed)]))

    def _learn(self, formula: Any) -> list[str]:
        for name in filter(is_name, crossed_parts(self.expression)):
            if name not in self.sample and not self._is_sequence(name):
                raise InputError(
                    f"{name!r} is not among {sorted(self.sample)}, or the covariates. "
                    + self._how_to_give(name)
                )
        if not self._computed:
            return [self.expression]
        names = super()._learn(formula)
        if len(names) != len(self._computed):
            raise InputError(f"{self.expression!r} must be one number at each point.")
        return names

    def _is_sequence(self, name: str) -> bool:
        return name == SEQUENCE and self.window.sequences is not None

    def _read(self, places: Floats, times: Floats) -> Any:
        """The numbers or labels themselves. Those of crossed parts are joined by colons."""
        parts = [self._read_part(part, places, times) for part in crossed_parts(self.expression)]
        return parts[0] if len(parts) == 1 else _crossed(parts)

    def _read_part(self, part: str, places: Floats, times: Floats) -> Any:
        if self._is_sequence(part):
            return self.window.sequences.index.to_numpy()[places[:, 0].astype(int)]
        if not is_name(part):
            return super().design(places, times)[:, self._computed.index(part)]
        values = self._frame(places, times)[part]
        if self.levels is None and not pd.api.types.is_numeric_dtype(values.dtype):
            raise InputError(
                f"{self.expression!r} has labels, and a number is needed here. For a category, "
                f"use iid({self.expression}), or s(..., by={self.expression})."
            )
        return values.to_numpy(float if self.levels is None else None)

    def _labels(self, places: Floats, times: Floats) -> tuple[Any, list[str]]:
        return _coded(self._read(places, times))

    def design(self, places: Floats, times: Floats) -> Floats:
        if self.levels is not None:
            codes, labels = self._labels(places, times)
            hashes = pd.util.hash_array(np.array(labels, object))
            return (np.column_stack([hashes % 1009, hashes % 1013]) / 1000)[codes]
        return self._read(places, times)[:, None]

    def __call__(self, places: Floats, times: Floats) -> Floats:
        if not len(times):
            return np.zeros(0)
        for known in self._known:
            if (values := self._recalled(places, times, *known)) is not None:
                return values
        if self.levels is None:
            return self._read(places, times)
        codes, labels = self._labels(places, times)
        return pd.Index(self.levels).get_indexer(pd.Index(labels))[codes].astype(float)

    def _recalled(
        self,
        places: Floats,
        times: Floats,
        known_places: Floats,
        known_times: Floats,
        values: Floats,
    ) -> Floats | None:
        """If the points are those that are known, or a grid that has them as one of its axes."""
        copies, left_over = divmod(len(times), max(len(values), 1))
        if left_over or not len(values):
            return None
        if self.steady:
            same = (places.reshape(-1, copies, 2) == known_places[:, None]).all()
            return values.repeat(copies) if same else None
        same = (times.reshape(copies, -1) == known_times).all()
        if same and (self.uniform or np.array_equal(places, known_places)):
            return np.tile(values, copies)
        return None

    def remember(self, places: Floats, times: Floats, values: Floats) -> None:
        """Values from a saved fit, which then needs no covariate at those points."""
        if len(values) != len(times):
            raise ValueError(f"the values of {self.expression!r} do not match their points")
        if self.levels is not None and not np.isin(values, np.arange(-1, len(self.levels))).all():
            raise ValueError(f"{self.expression!r} has levels that it does not list")
        self._known += ((places, times, values),)

    def on_grid(self, places: Floats, times: Floats) -> tuple[Floats, Floats]:
        """The points that stand for a grid: its places if steady, its times if uniform, or all."""
        if self.steady:
            return places, np.resize(times[:1], len(places))
        if self.uniform:
            return np.resize(places[:1], (len(times), 2)), times
        return places.repeat(len(times), axis=0), np.tile(times, len(places))

    def on_rule(self, rule: Quadrature) -> tuple[Floats, Floats]:
        """Points at which its values give all those on a rule. Measurements use no rule."""
        if self.rows:
            return rule.cells.points[:0], rule.times[:0]
        return self.on_grid(rule.cells.points, rule.times)

    def _note_changes(self, places: Floats, times: Floats) -> None:
        """Whether it changes with time or place, about these points."""
        if self.rows:  # no grid is ever needed
            self.steady = self.uniform = False
            return
        layers = [each for each in self.covariates.values() if isinstance(each, Layer)]
        self.steady &= all(layer.times is None for layer in layers)
        self.uniform &= all(isinstance(layer, TimeSeries) for layer in layers)
        here = self._read(places, times)
        other_places = np.resize(self.probes[0][1:], places.shape)
        other_times = np.resize(self.probes[1][1:], times.shape)
        self.steady = self.steady and np.array_equal(here, self._read(places, other_times))
        self.uniform = self.uniform and np.array_equal(here, self._read(other_places, times))

    def _find_levels(self) -> None:
        """Add those of the window, and cut the period where they change."""
        places, times = self.probes
        labels = self._labels(places, times)[1]
        window = self.window
        count = min(_PROBES_PER_LEVEL * max(len(labels), len(window.spans)), _MOST_PROBES)
        if count > len(times) and not self.rows:
            uniforms = np.random.default_rng(0).random((count, 4))
            places = plain_cells(window).place(uniforms)
            start, end = window.spans_at(places).T
            labels = self._labels(places, start + (end - start) * uniforms[:, 3])[1]
        self._add_levels(labels)
        if self.uniform and not self.steady:
            self.cuts = self.cuts | set(self._jumps())

    def _add_levels(self, labels: list[str]) -> None:
        self.levels = list(dict.fromkeys([*(self.levels or []), *labels]))

    def _jumps(self) -> list[float]:
        """The times at which the label changes, by bisection."""

        def at(times: Floats) -> Any:
            return self._read(np.resize(self.probes[0][:1], (len(times), 2)), times)

        start, end = self.window.period
        ticks = start + (end - start) * np.linspace(1e-9, 1 - 1e-9, _TICKS)
        labels = at(ticks)
        changes = np.flatnonzero(labels[1:] != labels[:-1])
        if not 0 < len(changes) <= _MOST_CUTS:
            return []
        low = ticks[changes]
        high = ticks[changes + 1]
        for _ in range(40):
            middle = (low + high) / 2
            same = at(middle) == labels[changes]
            low = np.where(same, middle, low)
            high = np.where(same, high, middle)
        return high.tolist()

    def covering(self, places: Floats, times: Floats) -> "Variable":
        """With any new levels at these points, after its own. It is itself if nothing is new."""
        if not len(times):
            return self
        other = copy(self)
        other._note_changes(places, times)
        if self.levels is not None:
            other._add_levels(self._labels(places, times)[1])
        same = all(getattr(self, k) == getattr(other, k) for k in ("levels", "steady", "uniform"))
        return self if same else other

    def during(self, window: Window) -> "Variable":
        """On another window, which may have levels that this one lacks."""
        other = copy(self)
        other.window = window
        other._known = ()
        for name in ("probes", "bounds"):
            vars(other).pop(name, None)
        other._note_changes(*other.probes)
        if self.levels is not None:
            other._find_levels()
        return other

    def at_rows(self, rows: Rows | None) -> "Variable":
        other = copy(self)
        other.rows = rows
        return other.during(self.window)


class FormulaScope(NamedTuple):
    """All that a formula can name: the coordinates, the covariates, and the columns of any rows."""

    window: Window
    covariates: Mapping[str, Covariate] | None = None
    rows: Rows | None = None

    def mean(self, formula: str, offset: Covariate | None = None) -> Mean:
        return Mean(self.window, formula, self.covariates, offset, self.rows)

    def variable(self, expression: str, **options: Any) -> Variable:
        return Variable(self.window, expression, self.covariates, self.rows, **options)
