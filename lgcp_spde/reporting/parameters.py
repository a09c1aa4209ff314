"""Each parameter's meaning, unit and prior, and its estimate, as tables to read."""

import re
from collections.abc import Callable

import pandas as pd

from lgcp_spde._util.rounding import significant, to_error
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.geometry.units import length_name, one_time, time_name
from lgcp_spde.geometry.window import Window
from lgcp_spde.parameters import priors
from lgcp_spde.parameters.hyperparameters import Parameter

# By the last words of a name: the meaning, and the unit in L for length and T for time.
_KNOWN = {
    "history.alpha": ("α, the strength of one event's effect", "alpha"),
    "history.beta": ("β, the rate at which that effect decays", "per T"),
    "history.sigma": ("σ, the width of that effect", "L"),
    "history.eta": ("η, its stretch along a diagonal", ""),
    "history.p": ("p, the power of its decay in time", ""),
    "history.tau": ("τ, the time after which it dies away", "T"),
    "history.q": ("q, the power of its decay in space", ""),
    "history.gamma": ("γ, the growth of the log of its strength", "per unit of the mark"),
    "history.widening": ("δ, the growth of the log of its width", "per unit of the mark"),
    "history.saturation": ("L, the most that it changes the log rate", ""),
    "history.recovery": ("ρ, the delay before an event acts", "T"),
    "history.half_life": ("The time in which one event's effect halves", "T"),
    "history.c": ("Omori's c, which is 1 / β", "T"),
    "history.peak_jump": ("The change in the log rate beside an event", ""),
    "history.peak_multiplier": ("The factor on the rate beside an event", ""),
    "history.branching_ratio": ("The events that one triggers directly", ""),
    "history.sd": ("The prior sd of the free kernel, where it is largest", ""),
    "history.net_effect": ("The events that one adds, less those that it prevents", ""),
    "history.hole_radius": ("The distance at which the deficit is half its deepest", "L"),
    "history.rim_radius": ("The distance of the excess's crest", "L"),
    "history.speed": ("The speed at which that crest moves outwards", "L per T"),
    "detection.scale": ("The scale of the chance of detection", "that of the distance"),
    "detection.shape": ("The shape of the chance of detection", ""),
    "detection.share": ("The share of events within the width that is seen", ""),
    "response.sd": ("The sd of the scatter about the mean", ""),
    "response.size": ("The size: a smaller one means more scatter", ""),
    "response.shape": ("The shape: a smaller one means more scatter", ""),
    "response.phi": ("φ, in the variance φ μᵖ", ""),
    "response.power": ("p, in the variance φ μᵖ", ""),
    "marks.sd": ("The sd of the marks", ""),
    "marks.shape": ("The shape of the marks' tail", ""),
    "sigma": ("The term's sd", ""),
    "range": ("The distance at which the correlation is 0.14", "L"),
    "range_along": ("The longest range", "L"),
    "range_across": ("The shortest range", "L"),
    "phi": ("1 / κ: the range over √(8ν), as some packages give it", "L"),
    "theta": ("θ, the rate at which the field changes", "per T"),
    "correlation_time": ("1 / θ", "T"),
    "step_sd": ("The sd of the change in one unit of time", ""),
    "ratio": ("The longest range over the shortest", ""),
    "angle": ("The direction of the longest range", "degrees"),
    "loading": ("The factor on another model's field", ""),
}


def _known(name: str, spec: Specification) -> tuple[str, str]:
    """Of a term that the user wrote, nothing is known."""
    foreign = [(part, term) for part in spec.parts for term in part.terms if not term.usual_names]
    unknown = [
        own + k.name for part, term in foreign for own in ("", part.prefix) for k in term.parameters
    ]
    words = re.sub(r"\[[^.]*\]$", "", name).split(".")
    if len(words) == 1 or name in unknown:
        return "", ""
    return _KNOWN.get(".".join(words[-2:])) or _KNOWN.get(words[-1], ("", ""))


def unit_of(name: str, spec: Specification) -> str:
    part = next((each for each in spec.parts if name.startswith(each.prefix)), spec.leader)
    window = part.window
    units = {
        "L": length_name(window) or "length",
        "T": time_name(window) or "time",
        "per T": f"per {one_time(window)}",
    }
    units["L per T"] = f"{units['L']} {units['per T']}"
    units["alpha"] = part.effect.strength_unit()
    unit = _known(name, spec)[1]
    return units.get(unit, unit)


def prior_in_words(parameter: Parameter) -> str:
    """
    >>> prior_in_words(Parameter("field.range", priors.PCRange(0.70711, 0.05)))
    'Penalised complexity, with P(range < 0.707) = 0.05'
    """
    prior = parameter.prior
    if prior is None:
        return f"Fixed at {significant(parameter.centre)}"
    given = [significant(value) for value in vars(prior).values() if isinstance(value, int | float)]
    tail = "Penalised complexity, with P({} {{}}) = {{}}"
    forms: dict[type, str] = {
        priors.PCRange: tail.format("range <"),
        priors.PCSigma: tail.format(f"{parameter.short_name} >"),
        priors.PCTime: tail.format("1 / θ <"),
        priors.BranchingPrior: "Exponential on the branching ratio, with P(ratio > {}) = {}",
        priors.LogNormal: "Log-normal, with median {} and a log sd of {}",
        priors.Normal: "Normal, with mean {} and sd {}",
        priors.JumpPrior: "Normal on the peak jump, with mean {} and sd {}",
        priors.Stretch: "Rayleigh on its logarithm, with scale {}",
        priors.AnyDirection: "Uniform",
    }
    text = forms[type(prior)].format(*given) if type(prior) in forms else repr(prior)
    low, high = parameter.scale.support
    bounded = low not in (0, -float("inf")) or high < float("inf")
    cut = bounded and type(prior) in (priors.Normal, priors.LogNormal)
    return text + (f", cut to between {significant(low)} and {significant(high)}" if cut else "")


def settings_table(
    spec: Specification, shown: Callable[[str], str], with_priors: bool
) -> pd.DataFrame:
    """The hyperparameters. `shown` gives the user's name for each."""
    rows = [
        (
            shown(name),
            _known(name, spec)[0],
            unit_of(name, spec),
            prior_in_words(each) if with_priors or not each.prior else "None",
        )
        for name, each in spec.parameters.items()
    ]
    return pd.DataFrame(rows, columns=["Parameter", "Meaning", "Unit", "Prior"])


def _sides(row: pd.Series) -> list[float]:
    return [k for k in (row["q500"] - row["q025"], row["q975"] - row["q500"]) if k > 0] or [0.0]


def rounded(row: pd.Series) -> tuple[str, str, str]:
    """The median and the interval's ends, to suit the nearer end."""
    error = min(_sides(row)) / 2
    high = to_error(row["q975"], max(error, max(_sides(row)) / 20))
    return to_error(row["q500"], error), to_error(row["q025"], error), high


def estimates_table(summary: pd.DataFrame, spec: Specification, meanings: bool) -> pd.DataFrame:
    rows = []
    for name, row in summary.iterrows():
        middle, low, high = rounded(row)
        own = not any(name in (k, part.prefix + k) for part in spec.parts for k in part.mean.names)
        cells = {"Parameter": name, "Median": middle, "95% interval": f"{low} to {high}"}
        cells["Unit"] = unit_of(str(name), spec) * own
        if meanings:
            cells["Meaning"] = _known(str(name), spec)[0]
        else:
            cells["Mean"] = to_error(row["mean"], max(min(_sides(row)) / 2, row["sd"] / 10))
            cells["sd"] = significant(row["sd"], 2)
        rows.append(cells)
    return pd.DataFrame(rows)


def units_in_words(window: Window) -> str:
    names = {"Lengths": length_name(window)} if window.spatial else {}
    names |= {"Times": time_name(window)} if window.time else {}
    return " ".join(
        f"{what} are in {name or 'the unit of the data'}." for what, name in names.items()
    )
