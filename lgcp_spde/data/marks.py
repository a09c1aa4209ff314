"""The distribution of a value that each event carries."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import exprel, softmax

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.validation import choice, listing, number
from lgcp_spde.data.rounded_values import rounding_step
from lgcp_spde.geometry.columns import COORDINATES, column

FAMILIES = ("categorical", "normal", "exponential", "pareto")
SD = "marks.sd"
SHAPE = "marks.shape"
_MOST_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Marks:
    """A model of a value that each event carries, such as a magnitude or a species.

    Args:
        column: The events' column that holds it.
        family: "categorical", where the formula gives the log odds of each level against the
            first; "normal", where it gives the mean; or "exponential" or "pareto" (generalised),
            where it gives the log of the scale of the excess over `threshold`.
        formula: Over place, time, the covariates and the events' own columns, with any `s()` and
            `iid()`.
        threshold: The least value that could be recorded. By default it is 0, or if the marks all
            lie far above that, where they begin. Rounded marks begin half a step below the least.
        levels: The categories in order. By default they are those of the fitted events.
        field: A field of the marks' own, or a list of them, which is added to the formula.

    Examples:
        >>> magnitudes = ls.Marks("magnitude", "exponential", threshold=1.95)
    """

    column: str
    family: str
    formula: str = "1"
    _: KW_ONLY
    threshold: Any = None
    levels: Sequence[Any] | None = None
    field: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or self.column in COORDINATES:
            raise InputError(f"Marks needs a further column of the events, not {self.column!r}.")
        choice("family", self.family, FAMILIES)
        vars(self)["_threshold_given"] = self.threshold is not None
        vars(self)["threshold"] = 0.0 if self.threshold is None else self.threshold
        if number("threshold", self.threshold) and not self.excess:
            raise InputError("threshold is for the families 'exponential' and 'pareto'.")
        if self.levels is not None:
            levels = pd.Index(self.levels).tolist() if np.ndim(self.levels) == 1 else []
            if self.family != "categorical":
                raise InputError("levels is for the family 'categorical'.")
            if not 2 <= len(levels) <= _MOST_LEVELS or len(set(map(str, levels))) < len(levels):
                raise InputError(
                    f"Categorical marks need 2 to {_MOST_LEVELS} different levels, and "
                    f"{self.column!r} has {len(levels)}: {listing(levels)}. Merge rare ones."
                )
            vars(self)["levels"] = tuple(levels)

    @property
    def excess(self) -> bool:
        return self.family in ("exponential", "pareto")

    @property
    def extra(self) -> str | None:
        """The parameter beside the coefficients."""
        return {"normal": SD, "pareto": SHAPE}.get(self.family)

    @property
    def prefixes(self) -> list[str]:
        """Those of the coefficients' names, one for each linear predictor."""
        if self.family != "categorical":
            return ["marks."]
        if self.levels is None:
            raise InputError("Without events to fit, the marks' levels are unknown: give levels=.")
        return [f"marks[{level}]." for level in self.levels[1:]]

    def begin_far_above(self, values: Floats) -> bool:
        """Whether the gap under the least value is too wide to be chance. Of n exponential
        excesses, the least passes 10 / n of their mean once in 20,000 times."""
        excess = values - self.threshold
        return bool(excess.min() > max(0.25, 10 / len(excess)) * excess.mean())

    def with_threshold_for(self, table: pd.DataFrame) -> tuple["Marks", str]:
        """The term whose threshold is where those events' marks begin, and the reason for any
        change. Marks that cannot be read are left for `read` to refuse."""
        if not self.excess:
            return self, ""
        values = pd.to_numeric(self.labels(table), errors="coerce").to_numpy(float, na_value=np.nan)
        values = values[np.isfinite(values)]
        if len(np.unique(values)) < 2:
            return self, ""
        least = values.min()
        step = rounding_step(values)
        if step and abs(least - self.threshold) < 1e-3 * step:
            reason = f"is rounded to {step:.4g}"
        elif not vars(self)["_threshold_given"] and self.begin_far_above(values):
            reason = f"begins at {least:.7g}, far above 0"
        else:
            return self, ""
        # Without rounding, the least of n lies about 1 / n of the mean excess above the threshold.
        threshold = float(least - (step / 2 or (values.mean() - least) / (len(values) - 1)))
        said = f"{self.column!r} {reason}, so its threshold is taken as {threshold:.7g}."
        return replace(self, threshold=threshold), f"{said} Give Marks another to override that."

    def for_events(self, events: pd.DataFrame) -> "Marks":
        """With the levels, or the threshold, that the events show. A moved threshold is said."""
        if self.family == "categorical" and self.levels is None:
            labels = pd.Categorical(self.labels(events)).remove_unused_categories()
            return replace(self, levels=labels.categories)
        marks, change = self.with_threshold_for(events)
        if change:
            warnings.warn(change, DataWarning, stacklevel=4)
        return marks

    def labelled(self, events: pd.DataFrame) -> pd.DataFrame:
        """With each level in place of its number."""
        if not self.levels:
            return events
        codes = events[self.column].fillna(-1).astype(int)
        return events.assign(**{self.column: pd.Categorical.from_codes(codes, list(self.levels))})

    def names(self, terms: Sequence[str]) -> list[str]:
        names = [prefix + term for prefix in self.prefixes for term in terms]
        if self.extra in names:
            raise InputError(f"{self.extra} is a parameter already. Rename that covariate.")
        return names + [self.extra] if self.extra else names

    def read(self, table: pd.DataFrame) -> Floats:
        """The marks as numbers. A level's number is its place among the levels."""
        if self.family != "categorical":
            values = column(table, self.column)
            bad = self.excess & (values < self.threshold)
            fault = f"below {self.threshold:g}"
        else:
            values = pd.Index(self.levels).get_indexer(self.labels(table)).astype(float)
            bad = values < 0
            fault = f"missing, or not among {listing(self.levels or ())},"
        if bad.any():
            raise InputError(
                f"Column {self.column!r} is {fault} in {bad.sum()} row(s): "
                f"{listing(table.index[bad])}. Remove those events, or change the Marks."
            )
        return values

    def labels(self, table: pd.DataFrame) -> pd.Series:
        if list(table.columns).count(self.column) != 1:
            column(table, self.column)  # for its error
        return table[self.column]

    def log_density(self, values: Floats, predictors: Any, extra: Any) -> Any:
        """`predictors` is (..., predictor, event). It and `extra` may have a complex step."""
        if self.family == "categorical":
            logits = np.concatenate([0 * predictors[..., :1, :], predictors], axis=-2)
            logits = logits - logits.real.max(axis=-2, keepdims=True)
            own = logits[..., values.astype(int), np.arange(len(values))]
            return own - np.log(np.exp(logits).sum(axis=-2))
        linear = predictors[..., 0, :]
        if self.family == "normal":
            return -(((values - linear) / extra) ** 2) / 2 - np.log(extra * np.sqrt(2 * np.pi))
        scaled = (values - self.threshold) * np.exp(-linear)
        if self.family == "exponential":
            return -linear - scaled
        x = extra * scaled
        small = np.abs(x) < 1e-4
        possible = x.real > -1
        safe = np.where(small | ~possible, 1, x)
        ratio = np.where(small, 1 - x / 2 + x * x / 3, np.log1p(safe) / safe)
        return np.where(possible, -linear - (1 + extra) * scaled * ratio, -np.inf)

    def draw(self, predictors: Floats, extra: float, rng: np.random.Generator) -> Floats:
        count = predictors.shape[1]
        if self.family == "categorical":
            chances = softmax(np.vstack([np.zeros(count), predictors]), axis=0).cumsum(axis=0)
            return (chances[:-1] < rng.random(count)).sum(axis=0).astype(float)
        if self.family == "normal":
            return rng.normal(predictors[0], extra)
        return self.level(rng.standard_exponential(size=(count,)), predictors[0], extra)

    def level(self, rarity: Floats, log_scale: Floats, shape: Floats | float) -> Floats:
        """The value that a share exp(-`rarity`) of the marks exceed."""
        return self.threshold + np.exp(log_scale) * rarity * exprel(shape * rarity)
