"""The effect of one term on the log-intensity, as a table."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import number
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.fields.component import Component, Shown
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.parts.part import Part
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.formula.syntax import has_calls, read_call, split_formula
from lgcp_spde.mean.design import FixedTerm, Mean
from lgcp_spde.mean.variables import label_text
from lgcp_spde.posterior.prediction import grid_points
from lgcp_spde.posterior.summary import LEVELS
from lgcp_spde.posterior.views import PartPosterior

COLUMNS = ["mean", "sd", "q025", "q500", "q975"]
_POINTS = 100
_PIXELS = 30  # across the window, for a slope that varies
_MOST_LEVELS = 12  # a number with more values than this is drawn as a curve


def effect_names(part: Part) -> list[str]:
    """The formula's terms, other than the intercept and what its smooths put there."""
    calls = split_formula(part.mean.written)[1]
    lines = [part.mean.term(text) for call in calls for text in call.fixed_terms]
    fixed = [term for term in part.mean.terms() if term not in lines]
    latent = [each.name for each in part.field.of_formula]
    return [term.name for term in fixed] + latent


def effect(posterior: PartPosterior, draws: Any, term: Any, at: Any) -> pd.DataFrame:
    """`draws` gives the joint draws, if they are needed."""
    part = posterior.part
    if components := _components(part, term, at):
        component = components[0][0]
        if at is None and slopes_on(part, term):
            at = _spanning_points(part.window, [pair[0] for pair in components])
        parts = [pair[0].effect(at) for pair in components]
        parts[0] = _with_fixed_slope(parts[0], component, part.mean)
        pairs = zip(parts, components, strict=True)
        values: Any = sum(_drawn(piece, *pair, draws()) for piece, pair in pairs)
        shown = max(parts, key=lambda piece: piece.table.shape[1])
        summary = [values.mean(axis=1), values.std(axis=1), *np.quantile(values, LEVELS, axis=1)]
    elif isinstance(term, str) and (fixed := part.mean.term(term)):
        shown = _of_fixed(part.mean, fixed, at)
        assert shown.coefficients is not None
        mean = shown.coefficients @ posterior.coefficients
        spread = shown.coefficients @ posterior.coefficient_covariance * shown.coefficients
        sd = np.sqrt(spread.sum(axis=1).clip(0))
        summary = [mean, sd, *(mean + score * sd for score in ndtri(LEVELS))]
    else:
        known = effect_names(part) + [each.name for each in part.field.hidden]
        raise InputError(f"This model has no term {term!r}. It has {known or 'only an intercept'}.")
    for doubt in shown.doubts:
        warnings.warn(doubt, DataWarning, stacklevel=3)
    table = shown.table.rename(columns={name: f"{name}_value" for name in COLUMNS})
    return table.assign(**dict(zip(COLUMNS, summary, strict=True)))


def has_effect(part: Part, term: Any) -> bool:
    return isinstance(term, str) and bool(_components(part, term, None) or part.mean.term(term))


def slopes_on(part: Part, covariate: str) -> list[tuple[Component, slice]]:
    """The fields that it multiplies, whatever their names."""
    slopes = [(pair, pair[0].slope_on) for pair in part.field]
    return [pair for pair, slope in slopes if slope and _unspaced(slope) == _unspaced(covariate)]


def _unspaced(text: str) -> str:
    return re.sub(r"\s", "", text)


def _components(part: Part, term: Any, at: Any) -> list[tuple[Component, slice]]:
    """Those whose sum is the effect: the slopes on a covariate, or else one component. That is
    known by its name, as it was written, or without its options if only one is like that.

    Fields may go by the name of a linear term. They are what is meant if `at` has places.
    """
    if not isinstance(term, str):
        return []
    if has_calls(term):
        with suppress(InputError):
            term = read_call(term).name
    named = [pair for pair in part.field if term in (pair[0].name, _unprefixed(pair[0]))]
    fields = slopes_on(part, term) or [pair for pair in named if pair[0] in part.field.hidden]
    if fields and part.mean.term(term):
        if isinstance(at, Mapping | pd.DataFrame):
            return fields if set(at) - {term} else []
        return fields if np.ndim(at) == 2 else []
    if slopes_on(part, term):
        return fields
    named = named or [
        pair for pair in part.field if _unprefixed(pair[0]).startswith(f"{term[:-1]}, ")
    ]
    return named if len(named) == 1 else []


def _spanning_points(window: Window, fields: list[Component]) -> pd.DataFrame:
    """Pixels across the window at each knot, as far as the fields vary in space and in time."""
    if not window.spatial:
        return grid_points(window, _POINTS, None)
    knots = np.concatenate([[], *(field.knots for field in fields if len(field.knots) > 1)])
    times = np.unique(knots.clip(*window.period)) if len(knots) else None
    points = grid_points(window, _PIXELS, times)
    if Field(tuple(fields)).mapped:
        return points
    return points.drop_duplicates("t", ignore_index=True)


def _unprefixed(component: Component) -> str:
    """In a joint model, its name begins with its own model's."""
    return re.sub(r"^\w+\.", "", component.name)


def _with_fixed_slope(shown: Shown, component: Component, mean: Mean) -> Shown:
    """A varying slope is the field plus the covariate's coefficient, if the formula has one."""
    line = component.slope_on and mean.term(component.slope_on)
    if not line:
        return shown
    coefficients = np.zeros((len(shown.table), len(mean.names)))
    coefficients[:, line.columns] = 1
    return shown._replace(coefficients=coefficients)


def _drawn(shown: Shown, component: Component, rows: slice, draws: Draws) -> Any:
    """As (row, draw)."""
    assert shown.weights is not None
    values = (shown.weights @ draws.field[rows]).astype(float)
    if shown.coefficients is not None:
        values += shown.coefficients @ draws.coefficients.T
    if shown.new is not None and (new := shown.new >= 0).any():
        # Even normal scores, in a random order, leave less error than random ones.
        scores = ndtri((np.arange(len(draws)) + 0.5) / len(draws))
        sigmas = draws.values[component.parameters[0].name]
        values[new] = sigmas * np.random.default_rng(0).permutation(scores)
    return values


def _is_discrete(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column.dtype) or column.nunique() <= _MOST_LEVELS


def _is_category(mean: Mean, term: FixedTerm) -> bool:
    return all(_is_discrete(mean.sample[name]) for name in term.variables)


def _of_fixed(mean: Mean, term: FixedTerm, at: Any) -> Shown:
    """Categories are against their baseline, and other terms about their window's average."""
    table = _usual_values(mean, term) if at is None else _given_values(mean, term, at)
    frame = mean.sample.iloc[np.zeros(len(table), int)].reset_index(drop=True)
    doubts = []
    for name in term.variables:
        known = mean.sample[name]
        frame[name] = table[name].to_numpy()
        if not _is_discrete(known):
            reach = (frame[name] - frame[name].clip(known.min(), known.max())).abs().max()
            text = f"In the window, {name} runs only from {known.min():.6g} to {known.max():.6g}."
            doubts += [text] * bool(reach > 0.02 * (known.max() - known.min()))
    design = mean.design_of(frame)
    if not _is_category(mean, term):
        design = design - mean.design_of(mean.sample.copy()).mean(axis=0)
    coefficients = np.zeros(design.shape)
    coefficients[:, term.columns] = design[:, term.columns]
    if not np.isfinite(coefficients).all():
        raise InputError(f"{term.name} is not defined at all of those values. Leave those out.")
    return Shown(table, None, coefficients, doubts=tuple(doubts))


def _usual_values(mean: Mean, term: FixedTerm) -> pd.DataFrame:
    """The span of the first number, by the quartiles of any other, and each level."""
    axes = {}
    spanned = None
    for name in term.variables:
        column = mean.sample[name]
        if _is_discrete(column):
            axes[name] = list(
                column.astype("category").cat.remove_unused_categories().cat.categories
            )
        elif spanned:
            axes[name] = [float(f"{each:.3g}") for each in column.quantile([0.25, 0.75])]
        else:
            spanned = name
    if spanned:
        column = mean.sample[spanned]
        axes[spanned] = list(np.linspace(column.min(), column.max(), _POINTS))
    table = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    return table[sorted(axes, key=lambda name: name != spanned)]


def _given_values(mean: Mean, term: FixedTerm, at: Any) -> pd.DataFrame:
    if not hasattr(at, "keys"):
        at = {term.variables[0]: at}
    if any(name not in at for name in term.variables):
        raise InputError(f"For {term.name}, at must be a table of {' and '.join(term.variables)}.")
    columns = {}
    for name in term.variables:
        given = in_unit(at[name], mean.window.time_unit, "at") if name == "t" else at[name]
        values = np.ravel(given).tolist()
        known = mean.sample[name]
        if pd.api.types.is_bool_dtype(known.dtype):
            columns[name] = values
        elif pd.api.types.is_numeric_dtype(known.dtype):
            columns[name] = [number(f"Each value of {name}", each) for each in values]
        else:
            levels = {label_text(level): level for level in known.dropna().unique()}
            if unknown := [each for each in values if label_text(each) not in levels]:
                raise InputError(f"{name} has no level {unknown[0]!r}. It has {list(levels)[:20]}.")
            columns[name] = [levels[label_text(each)] for each in values]
    if len(lengths := {len(values) for values in columns.values()}) > 1 or not min(lengths):
        raise InputError("at must have one or more values, and equally many for each variable.")
    return pd.DataFrame(columns)
