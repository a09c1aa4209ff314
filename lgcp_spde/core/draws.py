"""Joint draws of the parameters and the field, and what an observation needs beside them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Integers, Values
from lgcp_spde.core.influence import Influence
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells


@dataclass(frozen=True)
class Group:
    """The draws in `rows` share the events' times, and an `influence` from which each lies at
    `steps` in the effect's working parameters."""

    rows: Integers
    catalogue: Catalogue
    influence: Influence
    steps: Floats


class Pivot(NamedTuple):
    """The draws in `rows` have the noise of the normal at the `design_point`, where the field has
    that `mean`. They were then moved to first order, to the values `moved`."""

    rows: Integers
    design_point: Values
    mean: Floats
    moved: Values


@dataclass(frozen=True)
class Draws:
    """`field` is (unknown, draw). `values` holds the parameters, and `matched` those that the
    field matches beyond first order, which are the ones to simulate from.

    The draws of a whole model have their groups `by_part`, and `pivots` for any loadings. Those
    of one part have `groups`.
    """

    values: dict[str, Floats]
    matched: dict[str, Floats]
    coefficients: Floats
    field: Floats
    groups: list[Group]
    by_part: tuple[list[Group], ...] = ()
    pivots: tuple[Pivot, ...] = ()

    def __len__(self) -> int:
        return len(self.coefficients)

    @cached_property
    def field_variance(self) -> Floats:
        """Each unknown's variance over the draws, taken in blocks to spare memory."""
        blocks = np.array_split(self.field, len(self.field) // 8000 + 1)
        return np.concatenate([block.var(axis=1) for block in blocks])

    def one(self, number: int) -> tuple[dict[str, float], Floats]:
        """The parameters and the field of one draw."""
        values = {name: float(column[number]) for name, column in self.matched.items()}
        return values, self.field[:, number].astype(float)

    def until(self, time: float) -> "Draws":
        """The same, had no event come after `time`."""
        groups = [replace(each, influence=each.influence.until(time)) for each in self.groups]
        return replace(self, groups=groups)

    def without_history(self) -> "Draws":
        groups = [replace(each, influence=Influence(each.influence.past)) for each in self.groups]
        return replace(self, groups=groups)


class Fitted(NamedTuple):
    """One model with its data and `draws`. Its predictor is known at the data's `points`, and on
    the `integrand`. `spec` is its Part, which holds the observation and so lies above it.
    """

    part: Any
    catalogue: Catalogue
    points: Sites | Total
    integrand: Integrand
    draws: Draws


class Scorer(NamedTuple):
    """What it takes to score data that a fit has not seen.

    values, coefficients: the estimates of the hyperparameters and the marks', and of the mean's.
    fitted: gives the fit with its draws, which are costly.
    log_likelihood: for a part, its catalogue, values and a tolerance. The field is integrated out.
    """

    part: Any
    catalogue: Catalogue
    values: Values
    coefficients: Floats
    fitted: Callable[[], Fitted]
    log_likelihood: Callable[[Any, Catalogue, Values, float], float]


class RegionTotal(NamedTuple):
    """The events that each draw expects in a region, and the area times the time that they fill.
    `beside` has any further columns for its row of a table."""

    counts: Floats
    volume: float
    beside: dict[str, int]


class Tables(NamedTuple):
    """A row for each event or measurement, for each tile, and for each of a few periods."""

    events: pd.DataFrame
    tiles: pd.DataFrame
    periods: pd.DataFrame | None


class Rescaled(Protocol):
    """The data under the draw of any `number`. `rng` breaks ties, alike in both methods."""

    @property
    def cells(self) -> Cells | None:
        """Those of a map of the residuals, unless each row is its own tile."""

    @property
    def owners(self) -> Integers | None:
        """The tile of each cell."""

    @property
    def variance(self) -> float:
        """The relative variance of the rate over a gap, which the model has and no draw shows."""

    def gaps(self, number: int, rng: np.random.Generator) -> Floats:
        """Values that are unit exponential if the model is right."""

    def tables(self, number: int, rng: np.random.Generator) -> Tables: ...
