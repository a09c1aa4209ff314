"""A window and the terms of the model on it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import non_negative, number
from lgcp_spde.core.field import Field, Part, as_field, parts_of, projector
from lgcp_spde.core.priors import PCRange, PCSigma, PCTime, Prior
from lgcp_spde.data.marks import SD, Marks
from lgcp_spde.geometry.cells import Cells, clip_mesh, plain_cells
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.kernel import (
    ALPHA,
    CENTRE,
    ETA,
    GAMMA,
    JUMP,
    RECOVERY,
    SATURATION,
    WIDTH,
    Kernel,
    P,
    Q,
    log_alpha_per_jump,
    rate_of,
)
from lgcp_spde.history.rotation import Frames, frames_for
from lgcp_spde.latent.matern import Matern
from lgcp_spde.mean.design import Mean
from lgcp_spde.observations.counts import Counts

_MOST_KNOTS = 2000


@dataclass(frozen=True, eq=False)
class Specification:
    """`mark_mean` is the formula of the `marks`."""

    window: Window
    mean: Mean
    field: Field | None
    history: Hawkes | None
    marks: Marks | None = None
    mark_mean: Mean | None = None
    counts: Counts | None = None

    def check(self) -> None:
        """Refuse terms that miss the window, or cannot go together."""
        _ = self.settings, self.cells, self.frames, self.counts and self.counts.edges(self.window)
        if self.counts and (self.history or self.marks or self.window.first_event):
            raise InputError(
                "Counts lack the single events that a history, marks and first_event need. Leave "
                "those out, or give a row for each event, with its bin as t_low and t_high."
            )
        if self.history and self.window.first_event:
            raise InputError(
                "A sequence that ends at its first event has no history: leave it out."
            )
        if self.marks and self.marks.family == "categorical" and self.mark == self.marks.column:
            raise InputError("A history's mark must be a number, and not a category.")

    @cached_property
    def parts(self) -> list[Part]:
        return parts_of(self.field, self.window)

    @cached_property
    def matern(self) -> Part | None:
        """The part on a mesh. Of two, the one that changes with time."""
        on_mesh = [part for part in self.parts if part.mesh]
        return max(on_mesh, key=lambda part: len(part.knots), default=None)

    @property
    def mesh(self) -> Mesh | None:
        return self.matern.mesh if self.matern else None

    @property
    def shape(self) -> tuple[int, int]:
        """That of the field: (node, knot), or one column for a sum of parts."""
        if len(self.parts) > 1:
            return self.parts[-1].rows.stop, 1
        return self.parts[0].shape if self.parts else (0, 0)

    @property
    def mark(self) -> str | None:
        """The column that scales the history."""
        return self.history.mark if self.history else None

    @property
    def additive(self) -> bool:
        return bool(self.history and self.history.additive)

    @property
    def subgrid_nu(self) -> float | None:
        """The smoothness of a field that goes on varying below its mesh, if there is one."""
        term = self.matern and self.matern.term
        return term.nu if isinstance(term, Matern) and term.subgrid else None

    @cached_property
    def cells(self) -> Cells:
        return clip_mesh(self.mesh, self.window) if self.mesh else plain_cells(self.window)

    @cached_property
    def knots(self) -> Floats:
        """Those of all the parts. If none changes with time, the window's start."""
        moving = [part.knots for part in self.parts if len(part.knots) > 1]
        return np.unique(np.concatenate(moving or [self.window.period[:1]]))

    @cached_property
    def steps(self) -> Floats:
        """The window's period, cut at the knots, the gaps and the mean's jumps."""
        start, end = self.window.period
        slack = 1e-9 * self.window.duration
        cuts = np.union1d(self.knots, np.append(self.window.gaps, list(self.mean.cuts)))
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > 1e-3 * slack]
        return np.concatenate([[start], cuts[(cuts > start + slack) & (cuts < end - slack)], [end]])

    @cached_property
    def field_parameters(self) -> list[str]:
        return [name for part in self.parts for name in part.parameters]

    @cached_property
    def settings(self) -> dict[str, float | Prior]:
        """Each field and history parameter's fixed value or prior, with defaults filled in."""
        usual: dict[str, float | Prior] = {
            "sigma": PCSigma(2.0, 0.05),
            "range": PCRange(self.window.size / 20, 0.05),
            "theta": PCTime(self.window.duration / 20, 0.05),
        }
        terms: dict[str, Any] = {part.name: part.term for part in self.parts}
        defaults = {name: usual[name.partition(".")[2]] for name in self.field_parameters}
        if history := self.history:
            terms["history"] = history
            defaults |= {f"history.{k}": v for k, v in history.defaults(self.window).items()}
        settings: dict[str, float | Prior] = {}
        for name, default in defaults.items():
            term, _, attribute = name.partition(".")
            given = getattr(terms[term], attribute)
            settings[name] = default if given is None else given
        return settings

    @property
    def estimated(self) -> list[str]:
        return [name for name, given in self.settings.items() if isinstance(given, Prior)]

    def holding(self, name: str, value: float) -> "Specification":
        """The same model with one parameter fixed."""
        term, _, attribute = name.partition(".")
        change: Any = {attribute: value}
        if term == "history" and self.history:
            return replace(self, history=replace(self.history, **change))
        terms = [replace(p.term, **change) if p.name == term else p.term for p in self.parts]
        return replace(self, field=as_field(terms))

    @cached_property
    def frames(self) -> Frames | None:
        if not (self.history and self.history.rotation):
            return None
        return frames_for(self.history.rotation, self.mean.probes[0], self.window.duration)

    def kernel(self, values: Mapping[str, float]) -> Kernel | None:
        """The history's kernel. `values` may hold its jump in place of alpha."""
        if not self.history:
            return None
        p, q, gamma, bound = (
            float(values[name]) if name in values else None for name in (P, Q, GAMMA, SATURATION)
        )
        return Kernel(
            float(values[JUMP] if JUMP in values else jump_from(values)),
            float(rate_of(values)),
            float(values.get(WIDTH, 1)),
            float(values.get(ETA, 0)),
            float(values[RECOVERY]),
            self.frames,
            *(p, q, gamma, bound),
            centre=float(values.get(CENTRE, 0)),
            additive=self.additive,
            spatial=self.window.spatial,
        )

    def log_background(
        self, coefficients: Floats, field: Floats, places: Floats, times: Floats
    ) -> Floats:
        """The mean, the offset and any field."""
        total = self.mean.design(places, times) @ coefficients + self.mean.offset(places, times)
        return total + self.field_at(field, places, times) if self.field else total

    def intensity(self, log_background: Floats, history: Floats) -> Floats:
        return (
            np.exp(log_background) + history if self.additive else np.exp(log_background + history)
        )

    def field_at(self, field: Floats, places: Floats, times: Floats) -> Floats:
        return self.projector(places, times) @ field.ravel()

    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        """The matrix that interpolates the flattened field."""
        return projector(self.parts, places, times)

    def mark_predictors(
        self, values: Mapping[str, float], places: Floats, times: Floats
    ) -> tuple[Floats, float]:
        """The marks' linear predictors, as (predictor, point), and their sd or shape."""
        assert self.marks and self.mark_mean
        terms = self.mark_mean.names
        rows = [[values[prefix + term] for term in terms] for prefix in self.marks.prefixes]
        extra = values[self.marks.extra] if self.marks.extra else 0.0
        return np.array(rows) @ self.mark_mean.design(places, times).T, extra

    def warn_if_extrapolated(self) -> None:
        for mean in filter(None, (self.mean, self.mark_mean)):
            mean.warn_if_extrapolated()

    def during(self, start: float, end: float) -> "Specification":
        """The same model over another period. Its knots go on at their last spacing."""
        window, counts = altered(self.window, time=(start, end)), self.counts
        terms = [
            replace(part.term, knots=_knots_during(part.knots, start, end))
            if len(part.knots) > 1
            else part.term
            for part in self.parts
        ]
        if counts and counts.length(self.window):
            longer = altered(window, time=(self.window.period[0], end))
            counts = replace(counts, time=counts.edges(longer))
        mean, mark_mean = self.mean.over(window), self.mark_mean and self.mark_mean.over(window)
        return replace(
            self,
            window=window,
            mean=mean,
            field=as_field(terms),
            mark_mean=mark_mean,
            counts=counts,
        )

    def complete(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """Check a user's parameter values, and add those that the model fixes."""
        if not hasattr(parameters, "items"):
            raise InputError("parameters must be a dict from the summary's row names to numbers.")
        fixed = {k: v for k, v in self.settings.items() if not isinstance(v, Prior)}
        names = [*self.mean.names, *self.settings]
        limits = dict.fromkeys([*self.field_parameters, SD], (0.0, np.inf))
        if self.history:
            names.append(RECOVERY)
            limits |= {f"history.{name}": ends for name, ends in self.history.limits.items()}
            if len(self.history.recoveries) == 1:
                fixed[RECOVERY] = self.history.recoveries[0]
        if self.marks and self.mark_mean:
            names += self.marks.names(self.mark_mean.names)
        given = dict(parameters.items())
        if self.matern and given.get("nu") == getattr(self.matern.term, "nu", np.nan):
            del given["nu"]
        values = fixed | given
        unknown = [name for name in values if name not in names]
        missing = [name for name in names if name not in values]
        if unknown or missing:
            faults = [f"lacks {missing}"] * bool(missing) + [f"has {unknown}"] * bool(unknown)
            raise InputError(f"parameters {' and '.join(faults)}. This model's are {names}.")
        non_negative(RECOVERY, values.get(RECOVERY, 0))
        if self.history and number(ALPHA, values[ALPHA]) == 0:
            del limits[ALPHA]
        if self.history and self.history.rotation and values[ETA]:
            raise InputError("A rotating disc has no fixed diagonal, so leave out history.eta.")
        return {name: number(name, values[name], *limits.get(name, ())) for name in names}


def jump_from(values: Mapping[str, float]) -> float:
    return float(values[ALPHA] * np.exp(-log_alpha_per_jump(values)))


def _knots_during(knots: Floats, start: float, end: float) -> Floats:
    last, step = knots[-1], knots[-1] - knots[-2]
    if (end - last) / step > _MOST_KNOTS:
        raise InputError(
            f"The time {end:.7g} is over {_MOST_KNOTS} knot steps past the last knot, "
            f"{last:.7g}. Check its unit, or ask for a nearer time."
        )
    knots = np.append(knots, last + step * np.arange(1, (end - last) / step + 2))
    first = max(np.searchsorted(knots, min(start, last), "right") - 1, 0)
    return knots[first : max(np.searchsorted(knots, end - 1e-9 * step), first + 1) + 1]
