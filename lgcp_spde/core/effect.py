"""An effect: something with parameters of its own that changes the blocks' likelihoods."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Tree, Values
from lgcp_spde.core.block import Block, Likelihood
from lgcp_spde.core.fields.component import LogBackground, Subgrid
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.findings import Check, Estimates
from lgcp_spde.core.influence import Influence
from lgcp_spde.core.neighbours import Standing
from lgcp_spde.core.offers import Offers, Redrawn, Walker
from lgcp_spde.core.points import Integrand
from lgcp_spde.core.term import Term
from lgcp_spde.data.catalogue import Catalogue, Past
from lgcp_spde.geometry.rules.quadrature import Quadrature

#: The sd of a factor on the subgrid correction. Data say little about the field below
#: the mesh's scale, so this is wide enough to cover a field that has nothing there.
CORRECTION_SD = 0.5

#: From the parameters and `Action.total`, the part of that total that is owed to the field below
#: its mesh. It takes a complex step.
Discount = Callable[[Values, Numbers], Numbers]


class FinePoints(Protocol):
    """Fine points on which an effect is integrated. While they stay put, ℓ is smooth.

    One whose attribute `portable` is true does not depend on the rule.
    """

    @property
    def key(self) -> tuple[Any, ...]:
        """All that tells it from another."""

    @property
    def at_budget(self) -> bool:
        """Whether more points would cost too much."""


class Action(NamedTuple):
    """What an effect does at one value of its parameters.

    likelihoods: one to take the place of each block's.
    total: a term of the log likelihood that does not depend on the latent vector.
    gradient: that of `total`, in the effect's working parameters.
    information: any estimate of their information that the blocks' points cannot see.
    """

    likelihoods: Sequence[Likelihood]
    total: float
    gradient: Floats
    information: Floats | None = None


class Effect(Term):
    """The engine calls `at`, then `lattice`, then `act`, and never looks inside their results.

    grid_name, grid: a parameter in which ℓ is not smooth, and the values that it is held at.
    strength: the parameter whose entry in z is 0 when there is no effect.
    latent: the names of any coefficients that it has beside its parameters. They are many, their
        likelihood is concave, and their posterior is taken as normal given the parameters.
    column: a further column of the data that it reads.
    pointwise: whether it needs the data's points one by one, and not their `Total`.
    takes_bursts: whether it, and not the field, accounts for events that crowd in time.
    concave: whether its likelihoods are.
    has_free_shape: whether its kernel may have any shape, such as a rim.
    corrects_for_subgrid: whether `subgrid_discount` is known.
    additive: whether it adds to the intensity, so that each event is either triggered or not.
    sources: in a joint model, the names of the models whose events act through it.
    strengths: the name of the parameter of each.
    frames: any motion of the places, under which distances are measured.
    arrays: the floats that it holds at each point of the integral, for predicting memory.
    remarks: sentences to show below its estimates.
    """

    grid_name: str | None = None
    grid: Sequence[float] = (0.0,)
    strength: str | None = None
    latent: tuple[str, ...] = ()
    column: str | None = None
    pointwise = False
    takes_bursts = False
    concave = True
    has_free_shape = False
    corrects_for_subgrid = False
    additive: ClassVar[bool] = False
    sources: tuple[str, ...] = ()
    strengths: Sequence[str] = ()
    frames: Any = None
    arrays = 0
    remarks: tuple[str, ...] = ()

    @abstractmethod
    def at(self, values: Values) -> Any:
        """The effect's state at these parameters, such as a kernel. Equal states act alike."""

    def influence(self, values: Values, past: Past) -> Influence:
        """What those events do at these parameters, for predictions and simulations."""
        return Influence(past)

    def intensity(self, expected: Callable[[Floats], Floats], eta: Floats, term: Numbers) -> Floats:
        """The intensity, from the inverse link `expected`, the predictor and the effect's term."""
        return expected(eta + term)

    def scaled_to(self, catalogue: Catalogue) -> "Effect":
        """Itself, or the same effect with default priors that suit these data."""
        return self

    def first_forms(self) -> dict[str, "Effect"]:
        """Where a search may begin: the options of its first open choice, each by its phrase. The
        search takes the first that can be fitted."""
        return {"": self}

    def reopened(self, choices: tuple[str, ...], finds_grid: bool) -> "Effect":
        """A fitted one, with those `choices`, and perhaps its grid, left to the data again."""
        return self

    def is_clear(self, standing: Standing) -> bool:
        """Whether it is so far from 0 that its shape can be told."""
        return False

    def has_bursts(self, values: Values, catalogue: Catalogue, fitted: LogBackground) -> bool:
        """Whether it raises the rate of many events so far above the `fitted` predictor's that no
        field could follow them."""
        return False

    def as_term(self, found_delay: bool) -> Any:
        """What a user would give a model as `history`, to get it with nothing left to choose."""
        return None

    def on_grid(self, grid: Sequence[float]) -> "Effect":
        """The same effect, to be held at these values of the grid's parameter."""
        return self

    def with_sources(self, name: str, catalogues: Mapping[str, Catalogue]) -> Catalogue:
        """The catalogue of the model of that `name`, with the events that act on it from others."""
        return catalogues[name]

    def without_sources(self, name: str, catalogue: Catalogue) -> Catalogue:
        """The reverse of `with_sources`."""
        return catalogue

    def surviving(self, values: Values, catalogue: Catalogue, rng: np.random.Generator) -> float:
        """The share of its strength that a fit to one blind draw of uncertain events would find."""
        return 1.0

    def guided_draw(
        self, offers: Offers, walker: Walker, share: float, first: bool, rng: np.random.Generator
    ) -> Redrawn | None:
        """Uncertain events drawn under this effect, of which that `share` is `surviving`, or None
        if it cannot guide them. The `first` draw follows a blind one."""
        return None

    def lattice(
        self, state: Any, rule: Quadrature, catalogue: Catalogue, fineness: int, old: Any
    ) -> FinePoints | None:
        """`old`, unless the state has outgrown it. `fineness` multiplies its resolution."""
        return None

    @abstractmethod
    def act(
        self, state: Any, blocks: Sequence[Block], catalogue: Catalogue, lattice: Any
    ) -> Action:
        """On the `blocks` of the observation."""

    def survey(
        self,
        catalogue: Catalogue,
        integrand: Integrand,
        expected: Floats,
        log_background: LogBackground,
    ) -> dict[str, Floats]:
        """What `start` needs of the fit without the effect, which has `expected` on the grid."""
        return {}

    def start(
        self,
        catalogue: Catalogue,
        survey: Mapping[str, Floats],
        held: float,
        tick: Callable[[], object],
    ) -> dict[str, float]:
        """Starting values, with the grid's parameter `held`. `tick` reports progress."""
        return {each.name: each.centre for each in self.parameters}

    def subgrid_discount(self, subgrid: Subgrid, catalogue: Catalogue) -> Discount:
        raise NotImplementedError

    @property
    def unsaved_classes(self) -> list[type]:
        """Those that it is made of, and for which a saved fit has no tag."""
        return [type(self)] if self else []

    def stated_by(self, parameters: Mapping[str, Any]) -> tuple["Effect", Mapping[str, Any]]:
        """The effect that a user's parameters state, and those of them that are numbers."""
        return self, parameters

    def validate(self, values: Values) -> None:
        """Refuse a user's values that are each in range, but cannot go together."""

    def checks(self, estimates: Estimates, field: Field) -> Iterable[Check]:
        return ()

    def kernels(self, draws: Values, distances: Floats, lags: Floats) -> dict[str, Floats]:
        """One event's effect as (draw, distance, lag), by the name of its source, if that has
        one."""
        return {}

    def kernel_axes(self, draws: Values, count: int) -> tuple[Floats, Floats]:
        """About that many distances, and lags, that suit those."""
        raise NotImplementedError

    def equations(self, predictor: str, at: str) -> list[str]:
        """Of the intensity, from the `predictor` in symbols and its arguments, such as "(s, t)"."""
        return [f"log λ{at} = {predictor}"]

    def legend(self, found_delay: bool | None) -> Iterable[str]:
        """What their symbols mean. `found_delay` is None before a fit."""
        return ()

    def strength_unit(self) -> str:
        return ""

    def process_name(self, has_field: bool) -> str:
        """The literature's name for the point process, with its citation."""
        return (
            "a log-Gaussian Cox process (Møller et al. 1998)" if has_field else "a Poisson process"
        )

    def methods(self, found_delay: bool) -> Iterable[str]:
        """Sentences on its method, for a paper."""
        return ()


class NoEffect(Effect):
    """Leaves every block as it is. It is false, like an empty field."""

    def __bool__(self) -> bool:
        return False

    def at(self, values: Values) -> None:
        return None

    def act(
        self, state: Any, blocks: Sequence[Block], catalogue: Catalogue, lattice: Any
    ) -> Action:
        return Action([block.likelihood for block in blocks], 0.0, np.zeros(0))

    def saved(self) -> Tree:
        return {}
