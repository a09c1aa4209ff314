"""A window and the terms of the log-intensity on it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lgcp_spde.arrays import Floats
from lgcp_spde.errors import InputError
from lgcp_spde.geometry.cells import Cells, clip_mesh, plain_cells
from lgcp_spde.geometry.fem import time_projector
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.terms.hawkes import Hawkes
from lgcp_spde.terms.kernel import Kernel, log_alpha_per_jump
from lgcp_spde.terms.matern import Matern
from lgcp_spde.terms.mean import Mean
from lgcp_spde.terms.priors import JumpPrior, LogNormal, Normal, PCRange, PCSigma, PCTime, Prior
from lgcp_spde.terms.rotation import Frames, frames_for
from lgcp_spde.validation import non_negative, number

FIELD = ("field.sigma", "field.range", "field.theta")
HISTORY = ("history.alpha", "history.beta", "history.sigma", "history.eta")
RECOVERY, JUMP = "history.recovery", "history.jump"

JUMP_PRIOR = JumpPrior(0.0, 2.0)
_MOST_KNOTS = 2000


@dataclass(frozen=True, eq=False)
class Specification:
    window: Window
    mean: Mean
    field: Matern | None
    history: Hawkes | None

    @cached_property
    def cells(self) -> Cells:
        return clip_mesh(self.field.mesh, self.window) if self.field else plain_cells(self.window)

    @cached_property
    def knots(self) -> Floats:
        start = self.window.period[0]
        return self.field.knot_times(self.window) if self.field else np.array([start])

    @cached_property
    def steps(self) -> Floats:
        """The window's period, cut at the knots and gaps."""
        start, end = self.window.period
        slack = 1e-9 * self.window.duration
        cuts = np.union1d(self.knots, self.window.gaps)
        inner = cuts[(cuts > start + slack) & (cuts < end - slack)]
        return np.concatenate([[start], inner, [end]])

    @cached_property
    def settings(self) -> dict[str, float | Prior]:
        """Each field and history parameter's fixed value or prior, with defaults filled in."""
        size, duration = self.window.size, self.window.duration
        defaults: dict[str, float | Prior] = {}
        if self.field:
            defaults["field.sigma"] = PCSigma(2.0, 0.05)
            defaults["field.range"] = PCRange(size / 20, 0.05)
            if len(self.knots) > 1:
                defaults["field.theta"] = PCTime(duration / 20, 0.05)
        if self.history:
            defaults["history.alpha"] = JUMP_PRIOR
            defaults["history.beta"] = LogNormal(10 / duration, 1.25)
            defaults["history.sigma"] = LogNormal(size / 30, 1.0)
            defaults["history.eta"] = 0.0 if self.history.rotation else Normal(0.0, 0.5)
        settings: dict[str, float | Prior] = {}
        for name, default in defaults.items():
            term, _, attribute = name.partition(".")
            given = getattr(getattr(self, term), attribute)
            settings[name] = default if given is None else given
        return settings

    @cached_property
    def frames(self) -> Frames | None:
        if not (self.history and self.history.rotation):
            return None
        return frames_for(self.history.rotation, self.mean.probes[0], self.window.duration)

    def kernel(self, values: Mapping[str, float]) -> Kernel | None:
        """The history's kernel. `values` may hold its jump in place of alpha."""
        if not self.history:
            return None
        beta, sigma, eta, recovery = (float(values[name]) for name in (*HISTORY[1:], RECOVERY))
        jump = values[JUMP] if JUMP in values else kernel_from(values).jump
        return Kernel(float(jump), beta, sigma, eta, recovery, self.frames)

    def field_at(self, field: Floats, places: Floats, times: Floats) -> Floats:
        """Interpolate a (node, knot) array."""
        return self.projector(places, times) @ field.ravel()

    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        """The matrix that interpolates the flattened field."""
        in_space, in_time = self.projectors(places, times)
        count, knots, each = len(times), len(self.knots), min(len(self.knots), 2)
        columns = knots * in_space.indices.reshape(count, 3, 1).astype(np.int64)
        columns = columns + in_time.indices.reshape(count, 1, each)
        weights = in_space.data.reshape(count, 3, 1) * in_time.data.reshape(count, 1, each)
        arrays = weights.ravel(), columns.ravel(), 3 * each * np.arange(count + 1)
        return sparse.csr_matrix(arrays, shape=(count, in_space.shape[1] * knots))

    def during(self, start: float, end: float) -> "Specification":
        """The same model over another period. Its knots go on at their last spacing."""
        window, field = altered(self.window, time=(start, end)), self.field
        if field and field.knots is not None:
            last, step = self.knots[-1], self.knots[-1] - self.knots[-2]
            if (end - last) / step > _MOST_KNOTS:
                raise InputError(
                    f"The time {end:.7g} is over {_MOST_KNOTS} knot steps past the last knot, "
                    f"{last:.7g}. Check its unit, or ask for a nearer time."
                )
            knots = np.append(self.knots, last + step * np.arange(1, (end - last) / step + 2))
            first = max(np.searchsorted(knots, min(start, last), "right") - 1, 0)
            stop = max(np.searchsorted(knots, end - 1e-9 * step), first + 1) + 1
            field = replace(field, knots=knots[first:stop])
        return Specification(window, self.mean.over(window), field, self.history)

    def projectors(
        self, places: Floats, times: Floats
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        assert self.field is not None
        return self.field.mesh.projector(places), time_projector(self.knots, times)

    def complete(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """Check a user's parameter values, and add those that the model fixes."""
        if not hasattr(parameters, "items"):
            raise InputError("parameters must be a dict from the summary's row names to numbers.")
        fixed = {k: v for k, v in self.settings.items() if not isinstance(v, Prior)}
        names = [*self.mean.names, *self.settings]
        if self.history:
            names.append(RECOVERY)
            if len(self.history.recoveries) == 1:
                fixed[RECOVERY] = self.history.recoveries[0]
        given = dict(parameters.items())
        if self.field and given.get("nu") == self.field.nu:
            del given["nu"]
        values = fixed | given
        unknown = [name for name in values if name not in names]
        missing = [name for name in names if name not in values]
        if unknown or missing:
            faults = [f"lacks {missing}"] * bool(missing) + [f"has {unknown}"] * bool(unknown)
            raise InputError(f"parameters {' and '.join(faults)}. This model's are {names}.")
        limits = dict.fromkeys([*FIELD, "history.beta", "history.sigma"], (0.0, np.inf))
        limits["history.eta"] = (-1.0, 1.0)
        non_negative(RECOVERY, values.get(RECOVERY, 0))
        if self.history and self.history.rotation and values["history.eta"]:
            raise InputError("A rotating disc has no fixed diagonal, so leave out history.eta.")
        return {name: number(name, values[name], *limits.get(name, ())) for name in names}


def kernel_from(values: Mapping[str, float]) -> Kernel:
    """The kernel with the given alpha, beta, sigma, eta and recovery."""
    alpha, beta, sigma, eta, recovery = (values[name] for name in (*HISTORY, RECOVERY))
    jump = alpha * np.exp(-log_alpha_per_jump(beta, sigma, eta, recovery))
    return Kernel(float(jump), beta, sigma, eta, recovery)
