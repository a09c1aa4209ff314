"""The effect of past events, as far as it is the same under both links."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.rounding import significant
from lgcp_spde.core.effect import Effect
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.findings import Check, Estimates, Picture
from lgcp_spde.core.neighbours import Standing
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.sizes import FARTHEST_MARK
from lgcp_spde.geometry.units import length_name, one_time, time_name
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import checks
from lgcp_spde.history.decays import DECAYS
from lgcp_spde.history.hawkes import FoundDelays, Hawkes, parameters_of, shapes_of
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.names import ALPHA, CENTRE, ETA, GAMMA, JUMP, RECOVERY, SATURATION, WIDENING
from lgcp_spde.history.rotation import Frames, check_frames
from lgcp_spde.history.shapes import Spread
from lgcp_spde.history.spreads import SPREADS, OwnSequence
from lgcp_spde.history.uncertain.blur import surviving
from lgcp_spde.parameters.hyperparameters import Parameter
from lgcp_spde.parameters.priors import LogNormal, Normal, Prior

_CLEAR = 3.0  # sds of the strength
_DIRECTIONS = np.cos(np.pi * (np.arange(12) + 0.5) / 12)  # sin 2φ, over evenly spaced angles φ


class History(Effect):
    """`term` on a window. Its state is a `Kernel`. `frames` follow any rotation."""

    frames: Frames | None
    grid_name = RECOVERY
    strength = ALPHA
    arrays = 5
    pictures = (
        Picture(
            "The effect of one event",
            "Above zero, an event raises the rate of later ones. Below zero, it lowers it. "
            "Any black lines go round the parts that are clearly not zero, allowing for all the "
            "distances and lags that were looked at.",
            "kernel",
        ),
    )
    remarks = ("Whether the history's effect is real is for test_history() to say.",)

    def __init__(self, term: Hawkes, window: Window, frames: Frames | None) -> None:
        self.term = term
        self.window = window
        self.frames = frames
        self.grid = term.recoveries
        self.column = term.mark
        self._open_choices = term.open_choices(window)
        self.decay, self.spread = shapes_of(term, window)
        self.parameters = tuple(
            each.given(term.setting(each.short_name)) for each in parameters_of(term, window)
        )

    @property
    def named(self) -> dict[str, Parameter]:
        return {each.name: each for each in self.parameters}

    def scaled_to(self, catalogue: Catalogue) -> "History":
        """A mark that is one sd larger may multiply the effect by about e, and the width by √e,
        whatever its unit. A width is not expected to be under the places' cells."""
        term = self.term
        priors: dict[str, Prior] = {}
        if catalogue.sizes is not None and term.mark:
            sd = catalogue.sizes.std() if np.ptp(catalogue.sizes) else 0.5  # as of magnitudes
            if abs(centre := catalogue.sizes.mean()) > FARTHEST_MARK * sd:
                raise InputError(
                    f"alpha is the effect of an event whose {term.mark!r} is 0, but that column "
                    f"lies within about {sd:.3g} of {centre:.7g}. Subtract a typical value from it."
                )
            if term.gamma is None:
                priors["gamma"] = Normal(0.0, 1 / sd)
            if term.widening is True:
                priors["widening"] = Normal(0.0, 0.5 / sd)
        if term.sigma is None and catalogue.reading.cell > self.window.size / 100:
            priors["sigma"] = LogNormal(max(catalogue.reading.cell / 4, self.window.size / 30), 1.0)
        return self.changed(**priors) if priors else self

    def changed(self, **arguments: Any) -> "History":
        """With other arguments of `Hawkes`, under the same link."""
        return self._as(type(self), arguments)

    def _as(self, kind: type["History"], arguments: Mapping[str, Any]) -> "History":
        other = kind(replace(self.term, **arguments), self.window, self.frames)
        other._open_choices = self._open_choices
        return other

    @property
    def open_choices(self) -> tuple[str, ...]:
        return self._open_choices

    def settled(self) -> "History":
        other = copy(self)
        other._open_choices = ()
        return other

    def as_term(self, found_delay: bool) -> Hawkes:
        recovery: Any = FoundDelays(self.grid) if found_delay else self.grid
        link = "additive" if self.additive else "log"
        return replace(self.term, link=link, recovery=recovery if self.grid[1:] else self.grid[0])

    def is_clear(self, standing: Standing) -> bool:
        """An additive strength has the log of the branching ratio as its entry, so 1 for its
        size."""
        if ALPHA not in standing.entries:
            return bool(standing.values[ALPHA])
        size = 1.0 if self.additive else abs(standing.entries[ALPHA])
        return bool(size > _CLEAR * standing.sds[ALPHA])

    def on_grid(self, grid: Sequence[float]) -> "History":
        return self.changed(recovery=list(grid))

    def surviving(self, values: Values, catalogue: Catalogue, rng: np.random.Generator) -> float:
        return surviving(catalogue, self.window, self.at(values), rng)

    def half_life(self, values: Values) -> float:
        return float(self.decay.at(values).age_at(0.5))

    @property
    def has_compiled_spread(self) -> bool:
        centres = {each.name: each.centre for each in self.parameters}
        return self.spread.at(centres).power is not None

    def spread_at(self, values: Values) -> Spread:
        """That of an event whose mark is the centre."""
        spread = self.spread.at(values)
        if WIDENING not in values:
            return spread
        scale = np.exp(values[WIDENING] * values.get(CENTRE, 0.0))
        return replace(spread, sigma=spread.sigma * scale)

    def log_alpha_per_jump(self, values: Values) -> Numbers:
        """alpha multiplies the decay from the event's own time, a φ of unit mass, and
        exp(gamma mark). So this is log_fall + log area - gamma centre."""
        log_area = np.log(self.spread_at(values).area)
        of_mark = values.get(GAMMA, 0.0) * values.get(CENTRE, 0.0)
        return self.decay.log_fall(values) + log_area - of_mark

    def jump_from(self, values: Values) -> float:
        return float(values[ALPHA] * np.exp(-self.log_alpha_per_jump(values)))

    def at(self, values: Values) -> Kernel:
        """`values` may hold the jump in place of alpha."""
        return Kernel(
            jump=values[JUMP] if JUMP in values else self.jump_from(values),
            decay=self.decay.at(values),
            spread=self.spread_at(values),
            recovery=values[RECOVERY],
            frames=self.frames,
            gamma=values.get(GAMMA),
            centre=values.get(CENTRE, 0.0),
            saturation=values.get(SATURATION),
            additive=self.additive,
            widening=values.get(WIDENING),
        )

    def validate(self, values: Values) -> None:
        if self.term.rotation and values[ETA]:
            raise InputError("A rotating disc has no fixed diagonal, so leave out history.eta.")

    def during(self, window: Window) -> "History":
        if self.frames:
            check_frames(self.frames, window.duration)
        other = copy(self)
        other.window = window
        return other

    def derived(self, values: Values) -> dict[str, Numbers]:
        return self.decay.derived(values)

    @abstractmethod
    def _growth_checks(self, estimates: Estimates) -> Iterator[Check]:
        """Whether the fitted process can run away."""

    def checks(self, estimates: Estimates, field: Field) -> Iterator[Check]:
        yield from checks.repeats(estimates.catalogue, estimates.window)
        if estimates.time_errors:
            yield checks.time_errors(estimates.time_errors)
        yield from self._growth_checks(estimates)
        if estimates.subgrid_shift:
            yield checks.alpha_against_mesh(estimates, field)
        elif field.has_subgrid and not self.corrects_for_subgrid:
            yield checks.uncorrected(estimates, field)
        if len(self.grid) > 1:
            yield checks.recovery_grid(self.grid, estimates.mode[RECOVERY])

    def kernel_axes(self, draws: Values, count: int) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore"):
            span = np.median(draws[RECOVERY] + self.decay.at(draws).age_at(0.02))
        reach = 4 * float(np.median(self.spread_at(draws).sigma))
        return np.linspace(0, reach, count), np.linspace(0, min(span, self.window.duration), count)

    def kernels(self, draws: Values, distances: Floats, lags: Floats) -> dict[str, Floats]:
        """For an event of the mean mark. A spread that is stretched is averaged over directions."""
        draws = {name: np.reshape(column, (-1, 1)) for name, column in draws.items()}
        ages = lags - draws[RECOVERY]
        in_time = self.decay.at(draws).value(ages.clip(0)) * (ages >= 0)
        spread = self.spread_at(draws)
        stretches = [(1 - spread.eta * each) / (1 - spread.eta**2) for each in _DIRECTIONS]
        squares = (distances / spread.sigma) ** 2
        in_space = np.mean([spread.value(squares * each) for each in stretches], axis=0)
        heights = (draws[JUMP] * in_space)[:, :, None] * in_time[:, None]
        if SATURATION in draws:
            bound = draws[SATURATION][..., None]
            heights = bound * np.tanh(heights / bound)
        return {"": heights}

    @property
    def _sum_in_symbols(self) -> str:
        factors = ["α"]
        if self.term.mark:
            factors.append("exp(γ mᵢ)")
        factors.append(self.decay.in_symbols)
        if self.window.spatial:
            factors.append("φ(s − sᵢ)")
        return f"Σᵢ {' '.join(factors)}"

    @property
    def _sources_in_words(self) -> str:
        return "earlier events i"

    def _delay_in_words(self, found: bool | None) -> str:
        if found is None and self.term.finds_recovery:
            return "The fit will take the delay ρ from the data."
        unit = f" {time_name(self.window)}".rstrip()
        low, high = significant(self.grid[0]), significant(self.grid[-1])
        if len(self.grid) > 1:
            source = "taken from the data" if found else "given"
            values = f"{len(self.grid)} values from {low} to {high}{unit}"
            return f"The delay ρ is estimated on {values}, {source}."
        if not self.grid[0]:
            return "There is no delay: ρ = 0."
        return f"The delay ρ is fixed at {low}{unit}."

    def strength_unit(self) -> str:
        if self.additive:
            return f"per {one_time(self.window)}"
        return f"{length_name(self.window) or 'length'}²" if self.window.spatial else ""

    def legend(self, found_delay: bool | None) -> Iterator[str]:
        term = self.term
        yield (
            f"D is the history. Its sum is over the {self._sources_in_words} whose lag uᵢ = t − tᵢ "
            f"is over ρ. {self._delay_in_words(found_delay)}"
        )
        if term.mark:
            yield f"mᵢ is an event's {term.mark}."
        if self.window.spatial and self.spread.legend:
            grows = "" if term.widening is None else " Each event's σ is multiplied by exp(δ mᵢ)."
            yield self.spread.legend + grows
        if term.rotation:
            yield "Distances are as they were at the later event, under the disc's rotation."

    def methods(self, found_delay: bool) -> Iterator[str]:
        in_space = f", and as {self.spread.in_words} in distance" if self.window.spatial else ""
        yield f"One event's effect fell off as {self.decay.in_words} in time{in_space}."
        yield self._delay_in_words(found_delay).replace(" is ", " was ")

    @property
    def unsaved_classes(self) -> list[type]:
        known = *DECAYS.values(), *SPREADS.values(), OwnSequence
        return [kind for kind in (self.decay, self.spread) if kind not in known]

    def saved(self) -> Tree:
        term = self.term
        rotation = None
        if term.rotation:
            rotation = {k: getattr(term.rotation, k) for k in ("radius", "speed", "now", "centre")}
        return {
            "recovery": term.recoveries,
            "frame_length": self.frames.length if self.frames else None,
            "rotation": rotation,
            "link": "additive" if self.additive else "log",
            "decay": "power" if term.decay == "tapered" else self.decay.name,  # with history.tau
            "spread": self.spread.name,
            "mark": term.mark,
            "sources": term.sources,
        }
