"""The history term: what the user fixes, and what is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, non_negative
from lgcp_spde.geometry.columns import COORDINATES
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.decays import DECAYS
from lgcp_spde.history.names import ALPHA, ETA, GAMMA, SATURATION, WIDENING
from lgcp_spde.history.rotation import Rotation
from lgcp_spde.history.shapes import Decay, Spread
from lgcp_spde.history.spreads import SPREADS, OwnSequence
from lgcp_spde.parameters.hyperparameters import Identity, Parameter, log_limits
from lgcp_spde.parameters.priors import (
    BranchingPrior,
    JumpPrior,
    Normal,
    Prior,
    Setting,
    check_setting,
)

JUMP_PRIOR = JumpPrior(0.0, 2.0)


class FoundDelays(tuple[float, ...]):
    """A grid that a fit found. It spans one peak, so the fits on it can follow from one, and a
    test must still pay for the search."""


class FoundNodes(NamedTuple):
    """Those of a free kernel that a fit laid out, and whether its excitation `adds` up."""

    distances: tuple[float, ...]
    lags: tuple[float, ...]
    adds: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Hawkes:
    """The effect of past events. By default each adds alpha exp(-beta lag) φ(distance) to the
    log-intensity, once its lag is over `recovery`.

    Each parameter is a number (fixed), a prior, or None for a default prior scaled to the window.

    Args:
        alpha: The strength: positive for triggering, and negative for inhibition.
        beta: The rate of decay.
        sigma: The width of φ, which by default is a normal density, on both axes.
        eta: Its correlation, which stretches it along a diagonal. 0 makes it round.
        recovery: The delay before an event acts: a number, a list of them to try, or "auto" to
            take that list from the data. 0 says that there is none.
        rotation: With it, distances are as they were when the later event came, and φ is round.
        link: "log"; "additive" to add to the intensity itself; or "auto" to let the fit choose
            between them. With "auto" it also chooses the decay, the spread, the mark and any
            widening, unless they are given.
        decay: "exponential", the default; "power" for (1 + beta lag)^-p; or "tapered" for that
            times exp(-lag / tau).
        p: The power of the decay.
        tau: The time of its taper.
        spread: "gaussian", the default, or "power" for φ in proportion to
            (1 + (distance / sigma)²)^-q.
        q: The power of the spread.
        mark: A column of the events. It multiplies each one's effect by exp(gamma × mark).
            False says that there is none.
        gamma: That rate.
        widening: An event's sigma is multiplied by exp(widening × mark). True estimates it, and
            False leaves it out.
        saturation: The most that the history can change the log-intensity. None sets no bound.
        sources: In a `Joint`, the names of the models whose events act on this one's. Each has a
            strength of its own.
        shape: "free" for a kernel of any shape and either sign in distance and lag, under the log
            link. It takes no other argument. "separable" is a decay times a spread, which is the
            default. With link="auto", the fit chooses between them.

    Examples:
        >>> feedback = ls.Hawkes(eta=0.0)
        >>> etas = ls.Hawkes(link="additive", decay="tapered", spread="power", mark="magnitude")
    """

    alpha: Setting = None
    beta: Setting = None
    sigma: Setting = None
    eta: Setting = None
    recovery: float | str | Sequence[float] | Floats = "auto"
    rotation: Rotation | None = None
    link: str = "log"
    decay: str | type[Decay] | None = None
    p: Setting = None
    tau: Setting = None
    spread: str | type[Spread] | None = None
    q: Setting = None
    mark: Any = None
    gamma: Setting = None
    widening: Setting | bool = None
    saturation: Setting = None
    sources: Sequence[str] | None = None
    shape: str | FoundNodes | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.shape, FoundNodes | None):
            choice("shape", self.shape, ("separable", "free"))
        choice("link", self.link, ("log", "additive", "auto"))
        for name, kind, known in ("decay", Decay, DECAYS), ("spread", Spread, SPREADS):
            shape = getattr(self, name)
            if not (shape is None or (isinstance(shape, type) and issubclass(shape, kind))):
                choice(name, shape, tuple(known))
        vars(self)["_declined"] = [k for k in ("mark", "widening") if getattr(self, k) is False]
        vars(self).update(dict.fromkeys(vars(self)["_declined"]))
        if not isinstance(self.mark, str | None) or self.mark in COORDINATES:
            raise InputError(f"mark must name a further column of the events, not {self.mark!r}.")
        if self.is_free:
            self._refuse_all_but_shape()
            return
        if self.link == "auto":
            object.__setattr__(self, "link", self._only_link() or "auto")
        if not self.finds_link:
            object.__setattr__(self, "decay", self.decay or "exponential")
            object.__setattr__(self, "spread", self.spread or "gaussian")
        for name, (low, high) in self.limits.items():
            given = self.setting(name)
            if name != "alpha" or isinstance(given, Prior) or given != 0:
                check_setting(f"history.{name}", given, low, high)
        for name, needs, present in (
            ("p", "decay='power'", self.decay in ("power", "tapered")),
            ("tau", "decay='tapered'", self.decay == "tapered"),
            ("widening", "a mark", self.mark is not None),
            ("q", "spread='power'", self.spread == "power"),
            ("gamma", "a mark", self.mark is not None),
            ("widening", "link='additive'", self.additive),
            ("saturation", "link='log'", not self.additive),
        ):
            if getattr(self, name) is not None and not present:
                raise InputError(f"{name} needs {needs}. Give that too, or leave out {name}.")
        if self.recovery is None or isinstance(self.recovery, Prior) or not self.recoveries:
            raise InputError("recovery must be a number, a list of numbers to try, or 'auto'.")
        if not isinstance(self.rotation, Rotation | None):
            raise InputError(f"rotation must be Rotation(radius, speed), not {self.rotation!r}.")
        if self.rotation and self.eta not in (None, 0):
            raise InputError("A rotating disc has no fixed diagonal, so leave out eta.")
        usual = (self.link, self.decay, self.spread) == ("log", "exponential", "gaussian")
        if self.rotation and (not usual or self.mark or self.saturation):
            raise InputError(
                "A rotation works only with the default link, decay and spread, and with no mark "
                "or saturation. Leave out one or the other."
            )
        if self.sources is not None:
            self._take_sources()

    @property
    def is_free(self) -> bool:
        return self.shape not in (None, "separable")

    def _given(self) -> list[str]:
        """The arguments that say something of a decay or a spread, or need them."""
        own = [k.name for k in fields(self) if k.name not in ("shape", "link", "recovery")]
        given = [name for name in own if getattr(self, name) is not None]
        return given + ["recovery"] * (not self._open_recovery)

    def _refuse_all_but_shape(self) -> None:
        if self.additive:
            raise InputError("A free kernel has either sign, so it needs the log link.")
        if given := self._given():
            raise InputError(
                f"A free kernel takes its whole shape from the data, with no {given[0]}. Leave out "
                "one or the other."
            )

    def _only_link(self) -> str | None:
        """The link that the other arguments need, if they leave no choice."""
        if self.widening is not None:
            return "additive"
        if self.alpha is not None:
            raise InputError("alpha has another meaning under each link, so give the link too.")
        return "log" if self.saturation or self.rotation or self.sources else None

    def _take_sources(self) -> None:
        given = self.sources
        names = tuple(given) if isinstance(given, list | tuple) else ()
        if not (names and all(isinstance(k, str) for k in names) and len(set(names)) == len(names)):
            raise InputError(f"sources must be a list of different models' names, not {given!r}.")
        if self.alpha is not None or self.mark or self.rotation:
            raise InputError("A history with sources takes no alpha, mark or rotation.")
        object.__setattr__(self, "sources", names)

    @property
    def additive(self) -> bool:
        return self.link == "additive"

    @property
    def finds_link(self) -> bool:
        """Until "auto" has met the data, it is the log link."""
        return self.link == "auto"

    def open_choices(self, window: Window) -> tuple[str, ...]:
        """What a fit may choose, other than the delay. A stated beta or sigma fixes its shape."""
        spread = self.spread is None and self.sigma is None and window.spatial
        left = {
            "link": True,
            "decay": self.decay is None and self.beta is None,
            "spread": spread,
            "mark": self.mark is None,
            "widening": spread,
            "shape": self.shape is None
            and self._given() in ([], ["eta"])
            and self.eta in (None, 0),
        }
        declined = vars(self)["_declined"]
        return tuple(k for k in left if left[k] and k not in declined and self.finds_link)

    def setting(self, name: str) -> Setting:
        """What was given for a parameter. None leaves its default."""
        given = getattr(self, name, None)
        return None if name == "widening" and given is True else given

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The open interval of each parameter. alpha may also be 0."""
        lows = {
            "alpha": 0 if self.additive else -np.inf,
            "q": 1,
            "gamma": -np.inf,
            "widening": -np.inf,
        }
        lows |= dict.fromkeys(["beta", "sigma", "p", "tau", "saturation"], 0)
        return {name: (low, np.inf) for name, low in lows.items()} | {"eta": (-1, 1)}

    @property
    def finds_recovery(self) -> bool:
        """Between types there is no search, and the delay is 0 unless it is given."""
        return self._open_recovery and not self.sources

    @property
    def spans_a_peak(self) -> bool:
        return isinstance(self.recovery, FoundDelays)

    @property
    def _open_recovery(self) -> bool:
        return isinstance(self.recovery, str) and self.recovery == "auto"

    @property
    def recoveries(self) -> list[float]:
        """Until "auto" has met the data, it is 0."""
        given: Any = 0.0 if self._open_recovery else self.recovery
        values = list(given) if np.ndim(given) == 1 else [given]
        return sorted({non_negative("history.recovery", value) for value in values})


def shapes_of(term: Hawkes, window: Window) -> tuple[type[Decay], type[Spread]]:
    decay = term.decay if isinstance(term.decay, type) else DECAYS[term.decay or "exponential"]
    spread = term.spread if isinstance(term.spread, type) else SPREADS[term.spread or "gaussian"]
    return decay, spread if window.spatial else OwnSequence


def parameters_of(term: Hawkes, window: Window) -> list[Parameter]:
    """With their default settings, in the order of the summary."""
    decay, spread = shapes_of(term, window)
    beta, *of_decay = decay.parameters(window.duration, term.additive or not window.spatial)
    of_spread = spread.parameters(window.size, term.additive)
    if term.rotation:
        of_spread = [each.given(0.0) if each.name == ETA else each for each in of_spread]
    alpha = Parameter(ALPHA, JUMP_PRIOR, Identity())
    if term.additive:
        limits = log_limits(1e-6, 100)
        alpha = Parameter(ALPHA, BranchingPrior(1.0, 0.05), limits=limits, may_be_zero=True)
    found = [alpha, beta, *of_spread[:2], *of_decay, *of_spread[2:]]
    if term.mark:
        found.append(Parameter(GAMMA, Normal(0.0, 2.0), Identity(), (-20, 20)))
    if term.widening is not None:
        found.append(Parameter(WIDENING, Normal(0.0, 1.0), Identity(), (-5, 5)))
    if term.saturation:
        found.append(Parameter(SATURATION, term.saturation, limits=log_limits(0.01, 100)))
    return found
