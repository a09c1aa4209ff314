"""A model as equations and sentences."""

from collections.abc import Iterator

from lgcp_spde._util.rounding import significant
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.parts.part import Part
from lgcp_spde.geometry.units import has_dates, length_name, time_in_words, time_name


def _symbol(field: Component, part: Part) -> str:
    return "Y" if field.name == "field" or len(part.field.hidden) == 1 else f"Y[{field.name}]"


def equations(part: Part) -> list[str]:
    at = f"({', '.join(['s'] * part.window.spatial + ['t'] * bool(part.window.time))})"
    terms = [f"μ{at}"]
    for each in part.field.hidden:
        factors = ["loading"] * (each.name in part.loadings.fields)
        factors += [variable.expression for variable in each.variables]
        terms.append(" × ".join([*factors, _symbol(each, part) + each.arguments]))
    return part.observation.equations(" + ".join(terms), at, part.effect)


def mean_in_words(part: Part, formula: str) -> str:
    text = "a constant" if formula.strip() == "1" else f"the formula {formula}"
    return text + " plus a known offset" * (part.mean.given_offset is not None)


def window_in_words(part: Part) -> str:
    window = part.window
    phrases = []
    if window.spatial:
        unit = f" {length_name(window)}²" * bool(length_name(window))
        phrases.append(f"in an area of {significant(window.area)}{unit}")
    elif window.sequences is not None:
        phrases.append(f"in {len(window.spans):,} sequences")
    if window.time:
        start, end = (time_in_words(window, each) for each in window.time)
        unit = f" {time_name(window)}".rstrip() * (not has_dates(window))
        gaps = f", less {len(window.gaps)} gap(s)" * bool(window.gaps)
        phrases.append(f"from {start} to {end}{unit}{gaps}")
    return " ".join(phrases)


def sentences(part: Part, formula: str, found_delay: bool | None) -> Iterator[str]:
    """What each symbol means. `found_delay` is None before a fit."""
    yield from part.observation.legend(part.window, part.effect)
    yield f"μ is the mean: {mean_in_words(part, formula)}."
    for field in part.field.hidden:
        words = field.describe_unfitted() if found_delay is None else field.describe()
        yield f"{_symbol(field, part)} is {words}."
    yield from part.effect.legend(found_delay)
    yield from part.marks.legend()
