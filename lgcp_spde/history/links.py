"""What a history does to the likelihood of events, under each link.

Both act on the two blocks of `Events`: the compensator on the grid, and then the events.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.complex_step import capped_exp
from lgcp_spde.core.block import Block
from lgcp_spde.core.effect import Action, Discount, Effect
from lgcp_spde.core.fields.component import LogBackground, Subgrid
from lgcp_spde.core.findings import Check, Estimates
from lgcp_spde.core.neighbours import Neighbour, Standing
from lgcp_spde.core.offers import Offers, Redrawn, Walker
from lgcp_spde.core.points import Integrand
from lgcp_spde.core.process import Process
from lgcp_spde.data.catalogue import Catalogue, Past
from lgcp_spde.data.times import RESOLVED
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import checks
from lgcp_spde.history.decays import Exponential, Omori
from lgcp_spde.history.effect import History
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.influence import AdditiveInfluence, LogLinearInfluence
from lgcp_spde.history.integrals.additive import triggered_total
from lgcp_spde.history.integrals.weights import AnyLattice, lattice_for, weights_under
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.names import BETA, BRANCHING, ETA, JUMP, PEAK, SATURATION, WIDTH
from lgcp_spde.history.rotation import Frames
from lgcp_spde.history.search import start
from lgcp_spde.history.search.forms import ARGUMENTS, LINKS, Forms
from lgcp_spde.history.search.start import Patch, Score
from lgcp_spde.history.search.strength import ByBranchingRatio, ByJump
from lgcp_spde.history.spreads import Gaussian
from lgcp_spde.history.sums.total import history_at
from lgcp_spde.history.sums.tree import TreeLayout, layout_for
from lgcp_spde.history.uncertain.chain import BranchingChain, sweeps_for
from lgcp_spde.history.uncertain.pairwise import pairwise_draw
from lgcp_spde.likelihoods.poisson import Compensator
from lgcp_spde.likelihoods.superposition import Superposition
from lgcp_spde.parameters.hyperparameters import Parameterisation

_MOST_IN_DOUBLE = 16_000_000  # points at which the weights' derivatives have double precision
_HIGHEST = 6.0  # of D: in a burst, events interact more than in pairs
#: The history over the background, at an event. Under the log link that is a D of 4.6, which two
#: or three such events would raise to an explosion.
_BURST = 100.0
_IN_BURSTS = 0.25  # of the events


class LinkedHistory(History):
    """A history whose link can score a kernel, and so find where to start."""

    @abstractmethod
    def scorer(
        self, catalogue: Catalogue, patch: Patch, survey: Mapping[str, Floats]
    ) -> tuple[tuple[Floats, Floats], Score]:
        """The points at which to sum a kernel, and how to score those sums."""

    def in_form(self, link: str, **arguments: Any) -> History:
        """With that link, and other arguments of `Hawkes`."""
        kind = AdditiveHistory if link == "additive" else LogLinearHistory
        return self._as(kind, arguments | {"link": link})

    def first_forms(self) -> dict[str, Effect]:
        """The additive link comes first, since it can fit any bursts, and shows if there are
        any."""
        if "link" not in self.open_choices:
            return super().first_forms()
        return {LINKS[link]: self.in_form(link) for link in ("additive", "log")}

    def reopened(self, choices: tuple[str, ...], finds_grid: bool) -> History:
        arguments: dict[str, Any] = {name: None for each in choices for name in ARGUMENTS[each]}
        arguments |= {"recovery": "auto"} if finds_grid else {}
        if not choices:
            return (self.changed(**arguments) if arguments else self).settled()
        other = self.in_form("log", **arguments)
        other._open_choices = choices
        return other

    def neighbours(self, standing: Standing) -> Iterator[Neighbour]:
        return Forms(self, self.in_form, standing).neighbours()

    def start(
        self,
        catalogue: Catalogue,
        survey: Mapping[str, Floats],
        held: float,
        tick: Callable[[], object],
    ) -> dict[str, float]:
        patch = start.Patch(catalogue)
        return start.best_kernel(
            self, catalogue, patch, *self.scorer(catalogue, patch, survey), held, tick
        )


class LogLinearHistory(LinkedHistory):
    """log λ = η + D. D is an offset: it adds Σ D at the events to the log likelihood, and turns
    the compensator's weights into w = ∫ b exp(D)."""

    def __init__(self, term: Hawkes, window: Window, frames: Frames | None) -> None:
        super().__init__(term, window, frames)
        self.corrects_for_subgrid = self.decay is Exponential and self.spread is Gaussian

    def influence(self, values: Values, past: Past) -> LogLinearInfluence:
        saturation = self.named.get(SATURATION)
        fixed = saturation and not saturation.prior
        return LogLinearInfluence(past, self.at(values), values[SATURATION] if fixed else np.inf)

    def parameterisation(
        self, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> Parameterisation:
        return ByJump(self, catalogue, start, bayesian)

    def lattice(
        self, state: Kernel, rule: Quadrature, catalogue: Catalogue, fineness: int, old: Any
    ) -> AnyLattice:
        return lattice_for(rule, state, catalogue.past, fineness, old)

    def act(
        self, state: Kernel, blocks: Sequence[Block], catalogue: Catalogue, lattice: Any
    ) -> Action:
        grid, events = blocks
        assert isinstance(grid.points, Integrand)
        layout = getattr(lattice, "layout", None)
        points = catalogue.places, catalogue.times
        values, derivatives = history_at(state, catalogue.past, *points, layout)
        found = weights_under(grid.points.rule, state, catalogue.past, lattice)
        weights, *by_parameter = (grid.points.collect(part) for part in found)
        if weights.size > _MOST_IN_DOUBLE:
            # They only enter sums over all the points, in which their rounding averages away.
            by_parameter = [part.astype(np.float32) for part in by_parameter]
            weights = weights.copy()  # so as not to hold `found`
        return Action(
            likelihoods=[Compensator(weights, by_parameter), events.likelihood],
            total=values.sum(),
            gradient=derivatives.sum(axis=0),
            information=derivatives.T @ derivatives,  # how D varies between the rule's points
        )

    def survey(
        self,
        catalogue: Catalogue,
        integrand: Integrand,
        expected: Floats,
        log_background: LogBackground,
    ) -> dict[str, Floats]:
        """Dummy points, which follow the fit without history."""
        rng = np.random.default_rng(1)
        patch = start.Patch(catalogue)
        places, times = start.dummy_points(integrand, expected, start.SAMPLE, rng, patch)
        return {"places": places, "times": times}

    def scorer(
        self, catalogue: Catalogue, patch: Patch, survey: Mapping[str, Floats]
    ) -> tuple[tuple[Floats, Floats], Score]:
        """A kernel scores by how well its sum over past events tells real events from dummies."""
        places = np.vstack([catalogue.places[patch.sample], survey["places"]])
        times = np.append(catalogue.times[patch.sample], survey["times"])
        real = (np.arange(len(times)) < len(patch.sample)).astype(float)

        def score(kernel: Kernel, sums: Floats, limits: start.Limits) -> tuple[float, float]:
            return start.logistic_jump(sums, real, limits)

        return (places, times), score

    def guided_draw(
        self, offers: Offers, walker: Walker, share: float, first: bool, rng: np.random.Generator
    ) -> Redrawn | None:
        """The kernel guides only while the errors are small beside it. Otherwise the data could
        not correct it, and the chain would confirm whatever it began with."""
        kernel = self.at(walker.values(walker.z))
        catalogue = offers.catalogue
        if not kernel.closed_form or share < RESOLVED:
            return None
        heights = history_at(kernel, catalogue.past, catalogue.places, catalogue.times)[0]
        return None if heights.max() > _HIGHEST else pairwise_draw(offers, kernel, rng)

    def equations(self, predictor: str, at: str) -> list[str]:
        term = f"L tanh(D{at} / L)" if self.term.saturation else f"D{at}"
        return [f"log λ{at} = {predictor} + {term}", f"D{at} = {self._sum_in_symbols}"]

    def process_name(self, has_field: bool) -> str:
        name = "log-Gaussian Cox-Hawkes" if has_field else "log-linear Hawkes"
        return f"a {name} process (Zou 2025)"

    def subgrid_discount(self, subgrid: Subgrid, catalogue: Catalogue) -> Discount:
        return lambda values, total: total * subgrid.share(values[BETA], values[WIDTH], values[ETA])

    def derived(self, values: Values) -> dict[str, Numbers]:
        height = values[JUMP]
        if SATURATION in values:
            height = values[SATURATION] * np.tanh(height / values[SATURATION])
        own = {PEAK: values[JUMP], "history.peak_multiplier": capped_exp(height)}
        return super().derived(values) | own

    def _growth_checks(self, estimates: Estimates) -> Iterator[Check]:
        if SATURATION not in self.named:
            catalogue = estimates.catalogue
            influence = self.influence(estimates.mode, catalogue.past)
            yield checks.bursts(influence.term(catalogue.places, catalogue.times))


class AdditiveHistory(LinkedHistory):
    """λ = exp(η) + G. It takes ∫ G from the log likelihood, and turns the events' block into a
    `Superposition`."""

    additive = True
    pointwise = True
    takes_bursts = True
    concave = False

    def influence(self, values: Values, past: Past) -> AdditiveInfluence:
        return AdditiveInfluence(past, self.at(values))

    def has_bursts(self, values: Values, catalogue: Catalogue, fitted: LogBackground) -> bool:
        events = catalogue.places, catalogue.times
        triggered = self.influence(values, catalogue.past).added(*events)
        return bool(np.mean(triggered > _BURST * np.exp(fitted(*events))) > _IN_BURSTS)

    def intensity(self, expected: Callable[[Floats], Floats], eta: Floats, term: Numbers) -> Floats:
        return expected(eta) + term

    def parameterisation(
        self, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> Parameterisation:
        return ByBranchingRatio(self, catalogue, start)

    def lattice(
        self, state: Kernel, rule: Quadrature, catalogue: Catalogue, fineness: int, old: Any
    ) -> TreeLayout | None:
        return layout_for(state, catalogue.past, fineness, old)

    def act(
        self, state: Kernel, blocks: Sequence[Block], catalogue: Catalogue, lattice: Any
    ) -> Action:
        grid, _ = blocks
        points = catalogue.places, catalogue.times
        values, derivatives = history_at(state, catalogue.past, *points, lattice)
        total, gradient = triggered_total(state, catalogue.past, self.window)
        return Action([grid.likelihood, Superposition(values, [*derivatives.T])], -total, -gradient)

    def survey(
        self,
        catalogue: Catalogue,
        integrand: Integrand,
        expected: Floats,
        log_background: LogBackground,
    ) -> dict[str, Floats]:
        """The rate without history, at a sample of the events."""
        rows = start.Patch(catalogue).sample
        return {"rates": np.exp(log_background(catalogue.places[rows], catalogue.times[rows]))}

    def scorer(
        self, catalogue: Catalogue, patch: Patch, survey: Mapping[str, Floats]
    ) -> tuple[tuple[Floats, Floats], Score]:
        """A kernel scores by what it adds to the likelihood of the fit without history."""
        points = catalogue.places[patch.sample], catalogue.times[patch.sample]

        def score(kernel: Kernel, sums: Floats, limits: start.Limits) -> tuple[float, float]:
            in_time = kernel.decay.integral(*kernel.ages(patch.past[1], *self.window.period))
            masses = kernel.spread.area * kernel.weights(patch.past) * in_time
            return start.mixture_jump(sums.clip(0) / survey["rates"], masses.mean(), limits)

        return points, score

    def guided_draw(
        self, offers: Offers, walker: Walker, share: float, first: bool, rng: np.random.Generator
    ) -> Redrawn | None:
        if not self.at(walker.values(walker.z)).compiled:
            return None
        sweeps = sweeps_for(len(offers.catalogue), share, first)
        return BranchingChain(self.at, walker, offers).run(sweeps, rng)

    def equations(self, predictor: str, at: str) -> list[str]:
        return [f"λ{at} = exp({predictor}) + D{at}", f"D{at} = {self._sum_in_symbols}"]

    def process_name(self, has_field: bool) -> str:
        name = "a Hawkes process (Hawkes 1971)"
        if self.term.mark and issubclass(self.decay, Omori):
            name = "an ETAS process (Ogata 1998)"
        return f"{name} with a log-Gaussian background" if has_field else name

    def derived(self, values: Values) -> dict[str, Numbers]:
        return super().derived(values) | {BRANCHING: values[BRANCHING]}

    def _growth_checks(self, estimates: Estimates) -> Iterator[Check]:
        yield checks.stability(estimates.derived.loc[BRANCHING, "q500"])


def history_of(process: Process) -> History | None:
    return process.effect if isinstance(process.effect, History) else None
