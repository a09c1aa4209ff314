"""The marks of a model's events, where their law is a regression on place and time.

Marks with a field, a smooth or columns of the events are a model of measurements instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.columns import as_table
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.design import Mean


class Marking:
    """This one is that of events without marks, and is false.

    names: those of its parameters.
    columns: those of the events that it models.
    """

    term: Marks | None = None

    def __bool__(self) -> bool:
        return self.term is not None

    @property
    def names(self) -> list[str]:
        return []

    @property
    def columns(self) -> list[str]:
        return []

    @property
    def means(self) -> list[Mean]:
        return []

    def over(self, window: Window) -> "Marking":
        return self

    def for_events(self, events: Any) -> "Marking":
        """With any levels or threshold that were left to the data."""
        return self

    def read(self, events: pd.DataFrame) -> Floats | None:
        return None

    def design(self, places: Floats, times: Floats) -> Floats:
        return np.zeros((len(times), 0))

    def log_density(
        self, values: Values, catalogue: Catalogue, places: Floats, times: Floats
    ) -> Floats:
        """That of each of the catalogue's marks, if its event were at that place and time."""
        return np.zeros(len(times))

    def draw(
        self, columns: Sequence[str], values: Values, events: Floats, rng: np.random.Generator
    ) -> list[Floats]:
        """Those of the `columns` that it models, for rows of x, y and t."""
        return []

    def labelled(self, events: pd.DataFrame) -> pd.DataFrame:
        """With each category's label in place of its number."""
        return events

    def sizes(self, catalogue: Catalogue) -> Floats | None:
        """The best measure of each event's size, if the catalogue has any."""
        return catalogue.magnitudes if catalogue.sizes is None else catalogue.sizes

    def legend(self) -> list[str]:
        return []

    def tail(self) -> tuple[Marks, Mean]:
        """The law of their excess over a threshold, and the formula of its log scale."""
        raise InputError(
            "This needs marks=Marks(column, 'pareto', threshold=...), with no field, smooth or "
            "column of their own."
        )


@dataclass(frozen=True, eq=False)
class MarkRegression(Marking):
    """Each linear predictor of the `term` has its own coefficients on the terms of the `mean`."""

    term: Marks = field()
    mean: Mean = field()

    @property
    def names(self) -> list[str]:
        return self.term.names(self.mean.names)

    @property
    def columns(self) -> list[str]:
        return [self.term.column]

    @property
    def means(self) -> list[Mean]:
        return [self.mean]

    def over(self, window: Window) -> Marking:
        return replace(self, mean=self.mean.over(window))

    def for_events(self, events: Any) -> Marking:
        return replace(self, term=self.term.for_events(as_table(events, [], "events")))

    def read(self, events: pd.DataFrame) -> Floats:
        return self.term.read(events)

    def design(self, places: Floats, times: Floats) -> Floats:
        return self.mean.design(places, times)

    def _predictors(self, values: Values, places: Floats, times: Floats) -> tuple[Floats, float]:
        """The linear predictors, as (predictor, point), and the sd or shape."""
        rows = [
            [values[prefix + name] for name in self.mean.names] for prefix in self.term.prefixes
        ]
        extra = values[self.term.extra] if self.term.extra else 0.0
        return np.array(rows) @ self.design(places, times).T, extra

    def log_density(
        self, values: Values, catalogue: Catalogue, places: Floats, times: Floats
    ) -> Floats:
        assert catalogue.marks is not None
        return self.term.log_density(catalogue.marks, *self._predictors(values, places, times))

    def draw(
        self, columns: Sequence[str], values: Values, events: Floats, rng: np.random.Generator
    ) -> list[Floats]:
        if self.term.column not in columns:
            return []
        return [self.term.draw(*self._predictors(values, events[:, :2], events[:, 2]), rng)]

    def labelled(self, events: pd.DataFrame) -> pd.DataFrame:
        return self.term.labelled(events)

    def sizes(self, catalogue: Catalogue) -> Floats | None:
        if catalogue.sizes is None and self.term.family != "categorical":
            return catalogue.marks
        return super().sizes(catalogue)

    def legend(self) -> list[str]:
        term = self.term
        return [f"The mark {term.column} is {term.family}, with the formula {term.formula}."]

    def tail(self) -> tuple[Marks, Mean]:
        return (self.term, self.mean) if self.term.excess else super().tail()
