"""What a term is told of a finished fit, and the checks and curves that it gives back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.times import TimeErrors
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.window import Window


class Check(NamedTuple):
    """One row of `Fit.checks`."""

    check: str
    passed: bool
    value: float
    finding: str
    remedy: str


class Tried(NamedTuple):
    """The checks that try something beyond the fit, and a sentence for each that was `unmade`."""

    checks: list[Check]
    unmade: list[str]


class Curve(NamedTuple):
    """One panel of a picture: `middle` against `x`, in a 95% band from `low` to `high`."""

    title: str
    xlabel: str
    ylabel: str
    label: str
    x: Floats
    low: Floats
    middle: Floats
    high: Floats


class Picture(NamedTuple):
    """The heading of a term's curves in the report, and the `kind` of plot that draws them."""

    title: str
    caption: str
    kind: str


class Marginals(NamedTuple):
    """The hyperparameters' `mode`, their `draws` with `weights`, and one component's `mean`."""

    mode: Mapping[str, float]
    draws: Mapping[str, Floats]
    weights: Floats
    mean: Floats


class SubgridShift(NamedTuple):
    """An effect's `strength`, and the `shift` in it that the field's variation below its mesh
    would cause, both in sds. If the correction is `applied`, the strength is net of the shift."""

    strength: float
    shift: float
    applied: bool


class Estimates(NamedTuple):
    """A finished fit.

    cells: the window, cut along the field's mesh.
    mode: every hyperparameter, fixed or estimated.
    measures: what `Observation.measure` found.
    """

    window: Window
    cells: Cells
    catalogue: Catalogue
    mode: Mapping[str, float]
    summary: pd.DataFrame
    derived: pd.DataFrame
    measures: Mapping[str, float]
    time_errors: TimeErrors | None
    subgrid_shift: SubgridShift | None


class Rim(NamedTuple):
    """An excess of pairs at about that `distance` and `lag`. Either is 0 if it peaks there.

    score: in sds, beyond the best account of it by holes and hidden causes.
    outright: the same, for causes of any strength, and only the holes that last.
    hole: the deficit before or within it, in sds.
    rise: the sds by which it stands well above the closest pairs, which breaks the Cox bound.
    width: the sd along each axis of the displacements in it.
    """

    score: float = 0.0
    distance: float = np.nan
    lag: float = np.nan
    hole: float = 0.0
    rise: float = 0.0
    width: float = np.nan
    outright: float = 0.0
