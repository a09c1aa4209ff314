"""A measured response, as a user describes it."""

import inspect
from dataclasses import KW_ONLY, dataclass

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, number
from lgcp_spde.geometry.columns import COORDINATES
from lgcp_spde.likelihoods import continuous, discrete
from lgcp_spde.likelihoods.family import LINKS, Family
from lgcp_spde.likelihoods.tweedie import Tweedie
from lgcp_spde.parameters.priors import Normal, Prior, Setting, check_setting

#: Each family's likelihood under each of its links. The first link is the default.
FAMILIES: dict[str, dict[str, type[Family]]] = {
    "normal": {"identity": continuous.Gaussian, "log": continuous.PositiveGaussian},
    "binomial": {"logit": discrete.Binomial},
    "poisson": {"log": discrete.Poisson},
    "negative_binomial": {"log": discrete.NegativeBinomial},
    "gamma": {"log": continuous.Gamma},
    "lognormal": {"log": continuous.Lognormal},
    "tweedie": {"log": Tweedie},
    "exponential": {"log": continuous.Exponential},
}


@dataclass(frozen=True, eq=False)
class Response:
    """Says that each row of the data is a measurement, whose mean follows the predictor.

    Args:
        column: The column of values.
        family: "normal", "binomial", "poisson", "negative_binomial", "gamma", "lognormal",
            "tweedie" or "exponential". Their links are the identity, the logit, and for the rest
            the log. It may also be a subclass of `components.Family`.
        link: "log" makes the mean of a normal response positive.
        trials: The column of a binomial's trials. Without it, each row is one trial.
        error: The column of a normal response's known standard errors.
        weights: A column that multiplies each row's log likelihood.
        beam: Each row is an average over a Gaussian beam, with this full width at half maximum.
        dispersion: The family's sd, size, shape or phi: a number, a prior, or None for the
            default.
        power: The same for the Tweedie's power.

    Examples:
        >>> tows = ls.Model(window, "1 + depth", response=ls.Response("density", "tweedie"))
    """

    column: str
    family: str | type[Family]
    _: KW_ONLY
    link: str | None = None
    trials: str | None = None
    error: str | None = None
    weights: str | None = None
    beam: float | None = None
    dispersion: Setting = None
    power: Setting = None

    def __post_init__(self) -> None:
        if self.own_family:
            _check_own(self.own_family)
        else:
            choice("family", self.family, tuple(FAMILIES))
        if self.link is not None:
            choice(f"The link of {self.family_name!r}", self.link, tuple(self._by_link))
        for name in ("column", "trials", "error", "weights"):
            given = getattr(self, name)
            named = isinstance(given, str) and given not in COORDINATES
            if not named and (given is not None or name == "column"):
                raise InputError(f"{name} must name a further column of the data, not {given!r}.")
        for name, family in ("trials", "binomial"), ("error", "normal"), ("power", "tweedie"):
            if getattr(self, name) is not None and self.family != family:
                raise InputError(f"{name} is only for the family {family!r}. Leave it out.")
        if self.dispersion is not None and not self.likelihood.parameters(1.0):
            raise InputError(f"The family {self.family_name!r} has no dispersion. Leave it out.")
        if not self.has_only_known_errors:
            check_setting("dispersion", self.dispersion, low=0)
        if isinstance(self.power, Prior) and not isinstance(self.power, Normal):
            raise InputError(f"{self.power!r} does not suit power. Use Normal.")
        if self.power is not None:
            number(
                "power", self.power.centre if isinstance(self.power, Prior) else self.power, 1, 2
            )
        if self.beam is not None:
            number("beam", self.beam, low=0)
            if self.family == "binomial":
                raise InputError("A binomial response cannot be averaged over a beam.")

    @property
    def own_family(self) -> type[Family] | None:
        """The class, if the user wrote it."""
        family = self.family
        return family if isinstance(family, type) and issubclass(family, Family) else None

    @property
    def family_name(self) -> str:
        return self.family if isinstance(self.family, str) else self.family.__name__

    @property
    def _by_link(self) -> dict[str, type[Family]]:
        own = self.own_family
        return {own.link: own} if own else FAMILIES[self.family_name]

    @property
    def likelihood(self) -> type[Family]:
        links = self._by_link
        return links[self.link or next(iter(links))]

    @property
    def has_only_known_errors(self) -> bool:
        return bool(self.error and isinstance(self.dispersion, int | float) and not self.dispersion)

    @property
    def columns(self) -> list[str]:
        """Those that it reads, other than the response itself."""
        return [name for name in (self.trials, self.error, self.weights) if name]


def _check_own(family: type[Family]) -> None:
    if inspect.isabstract(family):
        raise InputError(f"{family.__name__} needs the methods log_density and distribution.")
    choice(f"{family.__name__}.link", family.link, tuple(LINKS))
    for parameter in family.parameters(1.0):
        if parameter.name != f"response.{parameter.short_name}":
            raise InputError(
                f"The parameter {parameter.name!r} must be named 'response.something'."
            )
        parameter.check()
