"""Data for all the models of a joint one, from one draw of its fields."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.history import simulate_types
from lgcp_spde.simulation.background import Background


def typed_parts(spec: Specification) -> list[Part]:
    """Those that act on another, or are acted on."""
    acting = {name for part in spec.parts for name in part.effect.sources}
    return [part for part in spec.parts if part.name in acting or part.effect.sources]


def simulate_typed(
    specs: Mapping[str, Part],
    values: Mapping[str, Values],
    fields: Mapping[str, Floats],
    budget: int,
    rng: np.random.Generator,
    past: Mapping[str, Floats] | None = None,
) -> dict[str, Floats]:
    """Rows of x, y and t for each type, from each one's own model, values and field."""
    backgrounds = {k: Background(spec, values[k], rng, fields[k]) for k, spec in specs.items()}
    kernels = {name: spec.effect.at(values[name]) for name, spec in specs.items() if spec.effect}
    earlier = {name: past[name] if past else np.zeros((0, 3)) for name in specs}
    return simulate_types(backgrounds, kernels, earlier, budget) if specs else {}


def simulate_together(
    spec: Specification, values: Values, field: Floats, budget: int, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    own = {part.name: part.local(values) for part in spec.parts}
    fields = {part.name: spec.field_of(part, field, values) for part in spec.parts}
    typed = {part.name: part for part in typed_parts(spec)}
    rows = simulate_typed(typed, own, fields, budget, rng)
    return {
        part.name: pd.DataFrame(rows[part.name], columns=["x", "y", "t"])
        if part.name in rows
        else part.observation.simulate(part, own[part.name], budget, rng, fields[part.name])
        for part in spec.parts
    }
