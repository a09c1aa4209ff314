"""A model as equations and sentences."""

from collections.abc import Iterator

from lgcp_spde._util.rounding import significant
from lgcp_spde.core.component import Component
from lgcp_spde.core.specification import Part, Specification
from lgcp_spde.geometry.units import has_dates, length_name, rate_unit, time_in_words, time_name
from lgcp_spde.history.effect import History
from lgcp_spde.history.links import history_of
from lgcp_spde.history.types import sources_of
from lgcp_spde.latent.matern import MaternField
from lgcp_spde.latent.separable import Separable
from lgcp_spde.observations.binned import bins_of
from lgcp_spde.posterior.measured import measured_by
from lgcp_spde.posterior.prediction import mean_name

_DECAYS = {
    "exponential": "exp(−β uᵢ)",
    "power": "(1 + β uᵢ)⁻ᵖ",
    "tapered": "(1 + β uᵢ)⁻ᵖ exp(−uᵢ / τ)",
}
_SPREADS = {
    "gaussian": "φ is the normal density with the covariance Σ",
    "power": "φ(r) is the density in proportion to (1 + rᵀ Σ⁻¹ r)^−q, with Σ",
}
_DYNAMICS = {"ar1": "AR(1)", "random_walk": "a random walk", "independent": "drawn anew"}


def link_of(spec: Specification) -> str:
    observation = measured_by(spec)
    if not (observation and mean_name(spec) == "response"):
        return "log"
    response = observation.response
    return response.link or {"normal": "identity", "binomial": "logit"}.get(response.family, "log")


def _symbol(field: Component, spec: Specification) -> str:
    return "Y" if field.name == "field" or len(spec.field.hidden) == 1 else f"Y[{field.name}]"


def _arguments(field: Component) -> str:
    if not isinstance(field, Separable):
        return ""
    return f"({', '.join(['s'] * bool(field.mesh) + ['t'] * (len(field.knots) > 1))})"


def equations(part: Part) -> list[str]:
    spec = part.spec
    at = f"({', '.join(['s'] * spec.window.spatial + ['t'] * bool(spec.window.time))})"
    terms = [f"μ{at}"]
    for each in spec.field.hidden:
        factors = ["loading"] * (each.name in part.loadings.fields)
        factors += [variable.expression for variable in each.variables]
        terms.append(" × ".join([*factors, _symbol(each, spec) + _arguments(each)]))
    predictor = " + ".join(terms)
    if observation := measured_by(spec):
        subject = f"E[{observation.response.column}]" if mean_name(spec) == "response" else f"λ{at}"
        return [f"{link_of(spec).replace('identity', '')} {subject} = {predictor}".strip()]
    if not (history := history_of(spec)):
        return [f"log λ{at} = {predictor}"]
    term = history.term
    factors = ["α"] + ["exp(γ mᵢ)"] * bool(term.mark) + [_DECAYS.get(history.decay.name, "h(uᵢ)")]
    total = f"D{at} = Σᵢ {' '.join(factors + ['φ(s − sᵢ)'] * spec.window.spatial)}"
    if history.additive:
        return [f"λ{at} = exp({predictor}) + D{at}", total]
    return [
        f"log λ{at} = {predictor} + " + (f"L tanh(D{at} / L)" if term.saturation else f"D{at}"),
        total,
    ]


def data_in_words(spec: Specification) -> str:
    """What one row of the data is."""
    if observation := measured_by(spec):
        response = observation.response
        family = response.family.replace("_", " ")
        if mean_name(spec) == "response":
            return f"measurements of {response.column}, in the {family} family"
        return f"counts in polygons, in the {family} family"
    return "Poisson counts in bins" if bins_of(spec.observation) else "events"


def mean_in_words(spec: Specification, formula: str) -> str:
    text = "a constant" if formula.strip() == "1" else f"the formula {formula}"
    return text + " plus a known offset" * (spec.mean.given_offset is not None)


def window_in_words(spec: Specification) -> str:
    window = spec.window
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


def field_in_words(field: Component, fitted: bool, timed: bool) -> str:
    if not isinstance(field, Separable):
        return f"a Gaussian component of {field.size:,} unknowns"
    unmade = () if fitted else field.open_axes
    text = "a Gaussian field in time alone"
    if isinstance(field, MaternField):
        text = f"a{'n anisotropic' * field.stretched} Matérn field with ν = {field.nu:g}"
        text += " and a barrier" * (field.land is not None)
        size = "that the fit will choose" if "mesh" in unmade else f"of {field.shape[0]:,} nodes"
        text += f", on a mesh {size}"
    if len(field.knots) == 1:
        return text + ", and constant in time" * timed
    knots = "knots that the fit will choose" if "knots" in unmade else f"{len(field.knots):,} knots"
    return f"{text}, and {_DYNAMICS[field.dynamics]} at {knots}"


def delay_in_words(history: History, found: bool) -> str:
    grid = history.grid
    unit = f" {time_name(history.window)}".rstrip()
    low, high = significant(grid[0]), significant(grid[-1])
    if len(grid) > 1:
        source = "taken from the data" if found else "given"
        return (
            f"The delay ρ is estimated on {len(grid)} values from {low} to {high}{unit}, {source}."
        )
    if not low.strip("0"):
        return "There is no delay: ρ = 0."
    return f"The delay ρ is fixed at {low}{unit}."


def _history_sentences(history: History, delay: str) -> Iterator[str]:
    term = history.term
    sources = sources_of(history)
    whose = (
        f"earlier events of {', '.join(sources)}, with an α for each,"
        if sources
        else "earlier events i"
    )
    yield f"D is the history. Its sum is over the {whose} whose lag uᵢ = t − tᵢ is over ρ. {delay}"
    if term.mark:
        yield f"mᵢ is an event's {term.mark}."
    if history.window.spatial and history.spread.name in _SPREADS:
        grows = " Each event's σ is multiplied by exp(δ mᵢ)." * (term.widening is not None)
        yield f"{_SPREADS[history.spread.name]} = σ² [[1, η], [η, 1]].{grows}"
    if term.rotation:
        yield "Distances are as they were at the later event, under the disc's rotation."


def sentences(part: Part, formula: str, found_delay: bool | None) -> Iterator[str]:
    """What each symbol means. `found_delay` is None before a fit."""
    spec = part.spec
    if mean_name(spec) != "response":
        given = ", given the past" * bool(spec.effect)
        yield f"λ is the intensity: the events expected per {rate_unit(spec.window)}{given}."
    yield f"μ is the mean: {mean_in_words(spec, formula)}."
    for each in spec.field.hidden:
        words = field_in_words(each, found_delay is not None, bool(spec.window.time))
        yield f"{_symbol(each, spec)} is {words}."
    if history := history_of(spec):
        delay = delay_in_words(history, bool(found_delay))
        if found_delay is None and history.term.finds_recovery:
            delay = "The fit will take the delay ρ from the data."
        yield from _history_sentences(history, delay)
    if marks := spec.marks:
        yield f"The mark {marks.column} is {marks.family}, with the formula {marks.formula}."
    if detection := getattr(spec.observation, "detection", None):
        function = detection.function.replace("_", "-")
        yield f"Events may be missed. The chance of detection is {function}."
