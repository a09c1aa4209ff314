"""Calling the functions that users give as covariates and offsets, and checking their values."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.geometry.projections.distortion import source_of
from lgcp_spde.geometry.projections.projection import convert
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.maps.layers import Layer

Covariate = Any  # a function, a number, or data that `as_layer` takes
HOW = "as a function that works everywhere in the window: covariates={{{!r}: lambda x, y, t: ...}}"


@dataclass(frozen=True)
class Absent:
    """Stands in a loaded fit for a function, which no file can hold."""

    name: str

    def __call__(self, *points: Floats) -> None:
        how = "offset=..." if self.name == "offset" else f"covariates={{{self.name!r}: ...}}"
        raise InputError(
            f"This needs {self.name!r} at new points, and a saved fit holds no functions. Give it "
            f"again: load(path, {how})."
        )


def _arguments(window: Window, function: Any, x: Floats, y: Floats, t: Floats) -> tuple[Any, ...]:
    count = arity(function)
    sequences = window.sequences
    if window.spatial or count == 3:
        return (x, y, t)[: max(count, 2)]
    if count == 1:
        return (t,)
    if sequences is None:
        raise TypeError("the window has no sequences, so it gets t alone")
    return np.asarray(sequences.index[x.astype(int)]), t


def evaluate(window: Window, name: str, function: Covariate, places: Floats, times: Floats) -> Any:
    values: Any = function
    if callable(function):
        x, y = places[:, 0].copy(), places[:, 1].copy()
        source = source_of(window.crs)
        if source and not isinstance(function, Layer):  # it was written for the user's system
            x, y = convert(x, y, window.crs, source)
        arguments = x, y, times.copy()
        try:
            with np.errstate(all="ignore"):
                values = function(*_arguments(window, function, *arguments))
        except Exception as error:
            if isinstance(error, InputError):
                raise
            extent = window.time
            takes = "(t) or (sequence, t)"
            if window.spatial:
                extent = np.round(window.outline.bounds, 6).tolist()
                takes = "(x, y, t)"
            raise InputError(
                f"{name!r} raised {type(error).__name__}: {error}. It must take arrays "
                f"{takes} and return a value for any point in the window, {extent}."
            ) from error
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = pd.Categorical(values)
    else:
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
        values = np.asarray(values)
        if values.dtype == object and values.ndim == 1:  # nullable numbers, before pandas 2.2
            values = pd.Series(values).infer_objects().to_numpy()
        values = values.astype(object) if values.dtype.kind in "US" else values
        values = np.full(len(times), values) if values.ndim == 0 else values
    if values.shape != times.shape:
        raise InputError(
            f"{name!r} returned shape {values.shape} for {len(times)} points. Values at the "
            f"events alone are not enough: give it {HOW.format(name)}."
        )
    return values


def arity(function: Callable[..., Any]) -> int:
    """How many of its first three arguments are for coordinates, and not further options."""
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return 3
    if any(p.kind is p.VAR_POSITIONAL for p in parameters[:3]):
        return 3
    taken = [
        count
        for count, p in enumerate(parameters[:3], start=1)
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or p.name in ("t", "time"))
    ]
    return max(taken, default=1)


def check_callable(name: str, covariate: Any) -> None:
    if not callable(covariate) and not isinstance(covariate, int | float | np.number):
        how = "as offset=lambda x, y, t: ..." if name == "offset" else HOW.format(name)
        raise InputError(
            f"{name!r} is a {type(covariate).__name__}. Values at the events are not enough, "
            "because the likelihood also needs them where nothing happened. Give it "
            f"{how}, or as a Grid, Regions or TimeSeries."
        )


def refuse_missing(window: Window, what: str, bad: Any, places: Floats, times: Floats) -> None:
    if bad.any():
        first = np.flatnonzero(bad)[0]
        where = f"x={places[first, 0]:.7g}, y={places[first, 1]:.7g}, " * window.spatial
        if window.sequences is not None:
            where = f"sequence {window.sequences.index[int(places[first, 0])]}, "
        where += f"t={times[first]:.7g}" * bool(window.time)
        raise InputError(
            f"{what} is missing or infinite at {bad.sum()} of {len(bad)} points, first at "
            f"{where.rstrip(', ')}. It must "
            "be defined throughout the window: fill the gap, or cut it out of the window."
        )
