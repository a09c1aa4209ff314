"""The history term: what the user fixes, and what is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, non_negative
from lgcp_spde.core.priors import (
    BranchingPrior,
    JumpPrior,
    LogNormal,
    Normal,
    Prior,
    Setting,
    check_setting,
)
from lgcp_spde.geometry.columns import COORDINATES
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.rotation import Rotation

JUMP_PRIOR = JumpPrior(0.0, 2.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Hawkes:
    """Each event adds alpha exp(-beta lag) φ(distance) to the log-intensity once lag > recovery.

    φ is the normal density with sd `sigma` on both axes and correlation `eta`. Each parameter is
    a number (fixed), a prior, or None for a default prior scaled to the window. `recovery` is a
    number, or a sequence of them to profile over.

    link: "additive" adds to the intensity itself.
    decay: "power" is (1 + beta lag)^-p.
    spread: "power" makes φ proportional to (1 + (distance / sigma)²)^-q.
    mark: a column of the events. It multiplies each one's effect by exp(gamma × mark).
    saturation: the most that the history can change the log-intensity. None sets no bound.
    rotation: distances are as they were when the later event came, and the kernel is round.
    """

    alpha: Setting = None
    beta: Setting = None
    sigma: Setting = None
    eta: Setting = None
    recovery: float | Sequence[float] | Floats = 0.0
    rotation: Rotation | None = None
    link: str = "log"
    decay: str = "exponential"
    p: Setting = None
    spread: str = "gaussian"
    q: Setting = None
    mark: str | None = None
    gamma: Setting = None
    saturation: Setting = None

    def __post_init__(self) -> None:
        choice("link", self.link, ("log", "additive"))
        choice("decay", self.decay, ("exponential", "power"))
        choice("spread", self.spread, ("gaussian", "power"))
        if not isinstance(self.mark, str | None) or self.mark in COORDINATES:
            raise InputError(f"mark must name a further column of the events, not {self.mark!r}.")
        for name, (low, high) in self.limits.items():
            given = getattr(self, name)
            if name != "alpha" or isinstance(given, Prior) or given != 0:
                check_setting(f"history.{name}", given, low, high)
        for name, needs, present in (
            ("p", "decay='power'", self.decay == "power"),
            ("q", "spread='power'", self.spread == "power"),
            ("gamma", "a mark", self.mark is not None),
            ("saturation", "link='log'", not self.additive),
        ):
            if getattr(self, name) is not None and not present:
                raise InputError(f"{name} needs {needs}. Give that too, or leave out {name}.")
        if self.recovery is None or isinstance(self.recovery, Prior) or not self.recoveries:
            raise InputError("recovery must be a number, or a list of numbers to profile over.")
        if not isinstance(self.rotation, Rotation | None):
            raise InputError(f"rotation must be Rotation(radius, speed), not {self.rotation!r}.")
        if self.rotation and self.eta not in (None, 0):
            raise InputError("A rotating disc has no fixed diagonal, so leave out eta.")
        if self.rotation and (self.power or self.additive or self.mark or self.saturation):
            raise InputError(
                "A rotation works only with the default link, decay and spread, and with no mark "
                "or saturation. Leave out one or the other."
            )

    @property
    def additive(self) -> bool:
        return self.link == "additive"

    @property
    def power(self) -> bool:
        return "power" in (self.decay, self.spread)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The open interval of each parameter. alpha may also be 0."""
        lows = {"alpha": 0 if self.additive else -np.inf, "q": 1, "gamma": -np.inf}
        lows |= dict.fromkeys(["beta", "sigma", "p", "saturation"], 0)
        return {name: (low, np.inf) for name, low in lows.items()} | {"eta": (-1, 1)}

    @property
    def recoveries(self) -> list[float]:
        given: Any = self.recovery
        values = list(given) if np.ndim(given) == 1 else [given]
        return sorted({non_negative("history.recovery", value) for value in values})

    def defaults(self, window: Window) -> dict[str, float | Prior]:
        """The parameters that this history has on a window, each with its default."""
        if window.time is None:
            raise InputError("A history needs a period: give Window(..., time=(start, end)).")
        size, duration = window.size, window.duration
        defaults: dict[str, float | Prior] = {
            "alpha": BranchingPrior(1.0, 0.05) if self.additive else JUMP_PRIOR,
            "beta": LogNormal(10 / duration, 1.25),
        }
        if self.decay == "power":
            defaults["beta"] = LogNormal(1000 / duration, 4.0)
        elif self.additive or not window.spatial:
            defaults["beta"] = LogNormal(100 / duration, 3.0)
        if window.spatial:
            sharp = self.additive or self.spread == "power"
            defaults["sigma"] = LogNormal(size / 100, 2.0) if sharp else LogNormal(size / 30, 1.0)
            defaults["eta"] = 0.0 if self.rotation else Normal(0.0, 0.5)
        elif self.sigma or self.eta or self.rotation or self.spread == "power":
            raise InputError("The window has no outline. Leave out sigma, eta, spread, rotation.")
        defaults |= {"p": LogNormal(1.3, 0.5)} if self.decay == "power" else {}
        defaults |= {"q": LogNormal(1.75, 0.5)} if self.spread == "power" else {}
        defaults |= {"gamma": Normal(0.0, 2.0)} if self.mark else {}
        return defaults | ({"saturation": self.saturation} if self.saturation else {})
