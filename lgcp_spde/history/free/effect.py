"""The effect of past events through a kernel of free shape, under the log link."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Numbers, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import at_most
from lgcp_spde._util.rounding import significant
from lgcp_spde._util.threads import memory_limit
from lgcp_spde.core.block import Block
from lgcp_spde.core.effect import Action, Discount, Effect
from lgcp_spde.core.fields.component import Subgrid
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.findings import Check, Estimates
from lgcp_spde.core.influence import Influence
from lgcp_spde.core.neighbours import Change, Neighbour, Obstacle, Standing
from lgcp_spde.core.points import Integrand
from lgcp_spde.data.catalogue import Catalogue, Past
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.units import length_name, time_name
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import checks
from lgcp_spde.history.effect import History
from lgcp_spde.history.free import layout
from lgcp_spde.history.free.aftershocks import offspring_heights, spans_decades
from lgcp_spde.history.free.basis import Basis, subdivided
from lgcp_spde.history.free.blur import surviving
from lgcp_spde.history.free.features import Features
from lgcp_spde.history.free.influence import FreeInfluence
from lgcp_spde.history.free.integral import PER_EVENT, FinePoints, FreeCompensator, points_per_event
from lgcp_spde.history.free.prior import ByModes, Modes
from lgcp_spde.history.free.response import ADDING, MULTIPLYING
from lgcp_spde.history.free.stated import tabulated
from lgcp_spde.history.hawkes import FoundNodes, Hawkes
from lgcp_spde.history.names import KERNEL, SD
from lgcp_spde.parameters.hyperparameters import Parameter, Parameterisation, log_limits
from lgcp_spde.parameters.priors import PCSigma, Setting

_SD = Parameter(SD, PCSigma(2.0, 0.05), limits=log_limits(1e-4, 50))
_BYTES_PER_POINT = 3000  # for its row of h, at twice the resolution
_BURSTS = 20.0  # times the background, from one event
_CLEAR = 5.0  # in log evidence


def _most_events() -> float:
    return memory_limit() / (PER_EVENT * _BYTES_PER_POINT)


@dataclass(frozen=True, eq=False)
class _Points:
    """The fine points, and h at the events."""

    fine: FinePoints
    at_events: sparse.csr_matrix
    portable = True

    @property
    def key(self) -> tuple[Any, ...]:
        return self.fine.key

    @property
    def at_budget(self) -> bool:
        return self.fine.at_budget


class FreeHistory(Effect):
    """λ = exp(η) ψ(D), with D linear in the kernel's heights. Its state is those heights.

    It acts once the data have given it a `basis` and `modes`. That is done twice, since the first
    time the field's parameters are those of another model.

    given: the heights, if a user states them.
    rate: the background's mean at the events.
    instead_of: the history with a decay and a spread that was asked for, if a search chose this.
    """

    has_free_shape = True
    arrays = 3
    pictures = History.pictures
    remarks = History.remarks

    def __init__(
        self, window: Window, basis: Basis | None = None, instead_of: History | None = None
    ) -> None:
        self.window = window
        self.instead_of = instead_of
        self.basis = basis
        self.modes: Modes | None = None
        self.given: Floats | None = None
        self.rate = 0.0
        self._keeps_basis = basis is not None
        self._layings_left = 2

    @classmethod
    def of(cls, term: Hawkes, window: Window) -> "FreeHistory":
        if not isinstance(nodes := term.shape, FoundNodes):
            return cls(window)
        axes = np.array(nodes.distances), np.array(nodes.lags)
        return cls(window, Basis(*axes, ADDING if nodes.adds else MULTIPLYING))

    def laid(self, basis: Basis, modes: Modes, rate: float) -> "FreeHistory":
        other = FreeHistory(self.window, basis, self.instead_of)
        other._keeps_basis = self._keeps_basis
        other._layings_left = max(self._layings_left - 1, 0)
        other.modes, other.rate = modes, rate
        other.corrects_for_subgrid = True
        other.parameters = self.parameters or (_SD,)
        other.latent = tuple(f"history.mode[{k}]" for k in range(basis.size))
        return other

    @property
    def open_choices(self) -> tuple[str, ...]:
        return ("kernel",) * bool(self._layings_left)

    def settled(self) -> "FreeHistory":
        other = copy(self)
        other._layings_left *= self.modes is None
        return other

    def reopened(self, choices: tuple[str, ...], finds_grid: bool) -> Effect:
        """Its heights and prior come from the data, even on a basis that was given."""
        if self.instead_of:
            return self.instead_of.reopened(choices, True)
        return FreeHistory(self.window, self.basis if self._keeps_basis else None)

    def neighbours(self, standing: Standing) -> Iterator[Neighbour]:
        words = "kernel", "the free kernel's reach and smoothness", "none"
        yield Neighbour(*words, partial(self.fitted_to, standing), needed=True, silent=True)

    def fitted_to(self, standing: Standing) -> Change:
        catalogue = standing.catalogue
        basis, modes, *_ = self.laid_beside(standing)
        rate = float(np.exp(standing.fitted(catalogue.places, catalogue.times)).mean())
        effect = self.laid(basis, modes, rate)
        return Change(effect=effect, catalogue=catalogue.sized_by(None), start={SD: modes.sd})

    def laid_beside(self, standing: Standing) -> layout.Layout:
        """With the field's parameters as they are in that fit."""
        catalogue = standing.catalogue
        if len(catalogue) > _most_events():
            raise Obstacle("So many events would not fit in memory.")

        def expander(basis: Basis, first: Floats) -> layout.Expander:
            plain = self.laid(basis, Modes.plain(first), 0.0)
            expand = standing.expand(plain)
            return lambda heights: expand(dict(zip(plain.latent, heights, strict=True)))

        basis = self.basis or layout.first_basis(self.window, catalogue)
        heights = self.heights(standing.values) if self.modes else np.zeros(basis.size)
        if spans_decades(basis) and not self.modes and (self._adds or not self._keeps_basis):
            log_rates = standing.fitted(catalogue.places, catalogue.times)
            start = offspring_heights(basis, catalogue, log_rates)
            if self._adds or start.max() > _BURSTS:
                basis, heights = replace(basis, response=ADDING), start
        # Nodes that double already suit such offspring, and effects that multiply cannot fit them.
        aftershocks = spans_decades(basis) and basis.response == ADDING
        if self._keeps_basis or aftershocks or not self._layings_left:
            return layout.climbed(basis, expander, heights)
        even = self.modes is not None and self.modes.gain > layout.CLEAR
        subgrid = standing.part.field.subgrid(standing.values, catalogue, standing.fitted, 0.0)
        return layout.laid_out(self.window, catalogue, expander, subgrid, basis, heights, even)

    def scaled_to(self, catalogue: Catalogue) -> "FreeHistory":
        most = _most_events()
        at_most(len(catalogue), most, "A free kernel has {} events", "Fit a part of the window.")
        return self

    def heights(self, values: Values) -> Numbers:
        """As (..., node)."""
        if not self.modes:
            return np.zeros(0) if self.given is None else self.given
        amplitudes = np.array([values[name] for name in self.latent])
        return np.tensordot(amplitudes, self.modes.vectors, (0, 1))

    def at(self, values: Values) -> tuple[float, ...]:
        return tuple(self.heights(values).tolist())

    def stated_by(self, parameters: Mapping[str, Any]) -> tuple[Effect, Mapping[str, Any]]:
        """The prior's sd may be among them, as it is in a summary, and then plays no part."""
        if KERNEL not in parameters:
            raise InputError(
                f"parameters lacks {KERNEL!r}. Give it a table like that of a fit's kernel()."
            )
        other = FreeHistory(self.window)
        basis, effects = tabulated(parameters[KERNEL], self.window.spatial)
        other.basis = replace(basis, response=self.basis.response) if self.basis else basis
        other.given = np.asarray(other.basis.response.total_for(effects))
        return other, {k: value for k, value in parameters.items() if k not in (KERNEL, SD)}

    def parameterisation(
        self, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> Parameterisation:
        if not self.modes:
            return super().parameterisation(catalogue, start, bayesian)
        return ByModes(self.parameters, start, self.modes, self.latent)

    def start(self, *_: Any) -> dict[str, float]:  # type: ignore[override]
        return {SD: self.parameters[0].start(self.modes.sd)} if self.modes else {}

    def lattice(
        self, state: Any, rule: Quadrature, catalogue: Catalogue, fineness: int, old: Any
    ) -> _Points | None:
        if old or not (state and self.basis):
            return old
        each = points_per_event(len(catalogue), fineness)
        at_events = self.basis.sums(catalogue.past, catalogue.places, catalogue.times)
        guide = self.modes.heights if self.modes else np.array(state)
        fine = FinePoints.around(self.basis, guide, catalogue.past, rule, each)
        return _Points(fine, at_events)

    def act(
        self, state: Any, blocks: Sequence[Block], catalogue: Catalogue, lattice: Any
    ) -> Action:
        grid, events = blocks
        if not (state and self.basis):
            return Action([grid.likelihood, events.likelihood], 0.0, np.zeros(0))
        assert isinstance(grid.points, Integrand)
        heights = np.array(state)
        response = self.basis.response
        compensator = FreeCompensator(grid.points, lattice.fine, response, heights)
        totals = lattice.at_events @ heights
        gradient = response.log_slope(totals) @ lattice.at_events
        return Action([compensator, events.likelihood], response.log(totals).sum(), gradient)

    def subgrid_discount(self, subgrid: Subgrid, catalogue: Catalogue) -> Discount:
        """Σ_k share_k c_k ∂total/∂c_k, with that derivative held at the heights that were laid
        out. So the pairs under each tent are discounted by their own share. Offspring that add up
        owe nothing to the field, so there each event counts by its chance of being background,
        which is the response's log slope once more."""
        assert self.basis and self.modes
        sums = self.basis.sums(catalogue.past, catalogue.places, catalogue.times)
        slopes = self.basis.response.log_slope(sums @ self.modes.heights) ** 2 @ sums
        weights = slopes * subgrid.shares(*self.basis.centroids).ravel()
        return lambda values, total: self.heights(values) @ weights

    def influence(self, values: Values, past: Past) -> Influence:
        if not (self.basis and len(heights := self.heights(values))):
            return Influence(past)
        return FreeInfluence(past, self.basis, heights)

    def during(self, window: Window) -> "FreeHistory":
        other = copy(self)
        other.window = window
        return other

    def is_clear(self, standing: Standing) -> bool:
        return bool(self.modes and self.modes.gain > _CLEAR)

    def lasts(self) -> bool:
        """Whether, where it is largest, it still has a third of its height in the later half of
        the lags that it may have."""
        assert self.basis and self.modes
        heights = self.modes.heights.reshape(self.basis.shape)
        by_lag = heights[np.abs(heights).sum(axis=1).argmax()]
        late = by_lag[self.basis.lags[:-1] > layout.LONGEST * self.window.duration * 0.45]
        return bool(len(late) and late.mean() > np.abs(by_lag).max() / 3)

    def surviving(self, values: Values, catalogue: Catalogue, rng: np.random.Generator) -> float:
        if not (self.modes and self.basis and self.modes.gain > _CLEAR):
            return 1.0
        return surviving(self.basis, self.modes.heights, catalogue, self.window, rng)

    @cached_property
    def _features(self) -> Features:
        assert self.basis and self.modes
        return Features(self.basis, self.modes, self.rate)

    def derived(self, values: Values) -> dict[str, Numbers]:
        return self._features.of(self.heights(values)) if self.modes else {}

    def kernel_axes(self, draws: Values, count: int) -> tuple[Floats, Floats]:
        """Over decades, the nodes alone show it best."""
        assert self.basis
        count = 0 if spans_decades(self.basis) else count
        distances, lags = (
            subdivided(nodes, max(count // (len(nodes) - 1), 1))
            for nodes in (self.basis.distances, self.basis.lags)
        )
        return distances, lags

    def kernels(self, draws: Values, distances: Floats, lags: Floats) -> dict[str, Floats]:
        assert self.basis
        return {"": self.basis.effect(self.heights(draws), distances, lags)}

    def checks(self, estimates: Estimates, field: Field) -> Iterator[Check]:
        yield from checks.repeats(estimates.catalogue, estimates.window)
        if estimates.time_errors:
            yield checks.blurred_kernel(estimates.time_errors)
        if not self._adds:
            catalogue = estimates.catalogue
            influence = self.influence(estimates.mode, catalogue.past)
            yield checks.bursts(influence.term(catalogue.places, catalogue.times))

    def as_term(self, found_delay: bool) -> Hawkes:
        basis = self.basis
        nodes = basis and FoundNodes(
            tuple(basis.distances.tolist()), tuple(basis.lags.tolist()), self._adds
        )
        return Hawkes(shape=nodes or "free")

    def equations(self, predictor: str, at: str) -> list[str]:
        distance = "|s − sᵢ|, " * self.window.spatial
        term = f"log ψ(D{at})" if self._adds else f"D{at}"
        return [f"log λ{at} = {predictor} + {term}", f"D{at} = Σᵢ K({distance}t − tᵢ)"]

    @property
    def _adds(self) -> bool:
        return bool(self.basis and self.basis.response == ADDING)

    def _support_in_words(self) -> str:
        assert self.basis
        span = f"a lag of {significant(self.basis.span, 2)} {time_name(self.window)}".rstrip()
        reach = f"{significant(self.basis.reach, 2)} {length_name(self.window)}".rstrip()
        return f"a distance of {reach} and {span}" if self.window.spatial else span

    def legend(self, found_delay: bool | None) -> Iterator[str]:
        yield "D is the history. Its sum is over the earlier events i. K is a kernel of free shape."
        if self._adds:
            yield "ψ is exp D where D is negative, and 1 + D elsewhere, so that excitation adds up."
        if self.basis:
            yield f"K is 0 beyond {self._support_in_words()}."

    def process_name(self, has_field: bool) -> str:
        name = "log-Gaussian Cox-Hawkes" if has_field else "log-linear Hawkes"
        return f"a {name} process (Zou 2025)"

    def methods(self, found_delay: bool) -> Iterator[str]:
        assert self.basis
        yield (
            f"One event's effect was a signed, piecewise linear function with {self.basis.size} "
            f"nodes, out to {self._support_in_words()}. Its heights had a Gaussian smoothness "
            "prior, whose sd was inferred with the other parameters. The support and the prior's "
            "shape were chosen from the data."
        )
        if self._adds:
            yield "The evidence favoured excitation that adds up over events."

    @property
    def unsaved_classes(self) -> list[type]:
        return []

    def saved(self) -> Tree:
        free: Tree = (
            {"distances": self.basis.distances, "lags": self.basis.lags} if self.basis else {}
        )
        free = free | (vars(self.modes) | {"rate": self.rate} if self.modes else {})
        free |= {"keeps_basis": self._keeps_basis, "chosen": bool(self.instead_of)}
        free["adds"] = self._adds
        free["round"] = bool(self.instead_of and self.instead_of.term.eta == 0)
        return {"recovery": [0.0], "free": free}

    @classmethod
    def restored(
        cls,
        saved: Tree,
        window: Window,
        settings: Mapping[str, Setting],
        instead_of: History | None,
    ) -> "FreeHistory":
        basis = Basis(saved["distances"], saved["lags"], ADDING if saved["adds"] else MULTIPLYING)
        modes = Modes(saved["vectors"], saved["precisions"], saved["pulls"], saved["sd"])
        effect = cls(window, basis if saved["keeps_basis"] else None, instead_of)
        effect.parameters = (_SD.given(settings["sd"]),)
        return effect.laid(basis, modes, saved["rate"]).settled()
