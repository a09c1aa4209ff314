"""Draws of the field, carried on to later knots and to new levels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.fields.field import FieldPrecision
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.window import Window


def carried_on(draws: Draws, fitted: Part, part: Part, rng: np.random.Generator) -> Draws:
    """The draws for the same model over another period, with the field drawn at any new knots."""
    field = np.empty((part.field.size, len(draws)), np.float32)
    for number, carried in enumerate(fields_during(draws, fitted, part, rng) if part.field else ()):
        field[:, number] = carried
    return replace(draws, field=field)


def fields_during(
    draws: Draws, fitted: Part, part: Part, rng: np.random.Generator
) -> Iterator[Floats]:
    """One draw's field after another, on the knots of `part`."""
    precision = FieldPrecision(part.field)
    pairs = list(zip(fitted.field, part.field.components, strict=True))
    for number in range(len(draws)):
        values, field = draws.one(number)
        known = [later.carried_from(earlier, field[rows]) for (earlier, rows), later in pairs]
        yield precision.draw(values, rng, known)


def moved_to(part: Part, draws: Draws, window: Window, rows: Rows) -> tuple[Part, Draws]:
    """The model and its draws for other rows, which may have new levels or times."""
    other = part.over(window).at_rows(rows)
    pairs = zip(part.field.components, other.field.components, strict=True)
    if all(a.shape == b.shape and np.array_equal(a.knots, b.knots) for a, b in pairs):
        return other, draws
    return other, carried_on(draws, part, other, np.random.default_rng(0))
