"""The effect on one type of event of several types, each with a strength of its own.

    D or G = Σ_a jump_a Σ_{events of type a} decay(lag - recovery) × spread(displacement)

The types share the kernel's shape. In a catalogue, `sizes` numbers each event's type among the
sources, and is -1 for an event that is none of them.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.complex_step import capped_exp
from lgcp_spde.core.findings import Check, Estimates
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.effect import History
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.links import AdditiveHistory, LinkedHistory, LogLinearHistory
from lgcp_spde.history.names import ALPHA, BRANCHING, JUMP, PEAK, RECOVERY
from lgcp_spde.history.rotation import Frames
from lgcp_spde.history.search import start
from lgcp_spde.history.sums.total import kernel_sums
from lgcp_spde.parameters.hyperparameters import Linear, Parameter, Parameterisation, log_limits
from lgcp_spde.parameters.priors import Normal, PCSigma


class _Entries(Parameterisation):
    def __init__(self, history: "TypedHistory", start: Mapping[str, float]) -> None:
        super().__init__(history.parameters, start)
        self._history = history

    def values(self, entries: Values) -> dict[str, Numbers]:
        return super().values(entries) | {RECOVERY: self.start[RECOVERY]}

    def working(self, values: Values) -> list[Numbers]:
        return self._history.at(values).working


class TypedHistory(LinkedHistory):
    """Each source has a strength of its own."""

    strength = None  # type: ignore[assignment]

    def __init__(self, term: Hawkes, window: Window, frames: None = None) -> None:
        super().__init__(term, window, frames)
        self.corrects_for_subgrid = False
        self.sources = tuple(term.sources or ())
        usual = Parameter(PEAK, Normal(0.0, 2.0), Linear(0.5))
        if self.additive:
            limits = log_limits(1e-6, 100)
            usual = Parameter(BRANCHING, PCSigma(1.0, 0.05), limits=limits, may_be_zero=True)
        self.strengths = [f"{usual.name}[{source}]" for source in self.sources]
        own = [replace(usual, name=name) for name in self.strengths]
        self.parameters = (*own, *self.parameters[1:])

    def _jumps(self, values: Values) -> tuple[Numbers, ...]:
        scale: Numbers = 1.0
        if self.additive:
            scale = self.spread.at(values).area * self.decay.at(values).total(self.window.duration)
        return tuple(values[name] / scale for name in self.strengths)

    def at(self, values: Values) -> Kernel:
        return replace(super().at({**values, JUMP: 1.0}), jumps=self._jumps(values))

    def parameterisation(
        self, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> Parameterisation:
        return _Entries(self, start)

    def derived(self, values: Values) -> dict[str, Numbers]:
        per_jump = capped_exp(self.log_alpha_per_jump(values))
        pairs = zip(self.sources, self._jumps(values), strict=True)
        return self.decay.derived(values) | {f"{ALPHA}[{k}]": jump * per_jump for k, jump in pairs}

    def start(
        self,
        catalogue: Catalogue,
        survey: Mapping[str, Floats],
        held: float,
        tick: Callable[[], object],
    ) -> dict[str, float]:
        """The shape at which the sources, taken one at a time, gain most in all."""
        patch = start.Patch(catalogue)
        points, score = self.scorer(catalogue, patch, survey)
        trial_values = start.trial_values(self, catalogue, patch)
        shape = {name: each.centre for name, each in self.named.items()} | {RECOVERY: held}
        candidates = []
        for point in itertools.product(*trial_values.values()):
            tick()
            values = shape | dict(zip(trial_values, point, strict=True))
            values |= dict.fromkeys(self.strengths, 1.0)
            kernel = self.at(values)
            sums = kernel_sums(kernel, patch.past, *points)[:, -len(self.sources) :]
            total = sum(
                self.named[k].log_prior(values[k]) for k in trial_values if self.named[k].prior
            )
            for name, own, alone in zip(self.strengths, sums.T, np.eye(len(sums.T)), strict=True):
                limits = (0.0, np.inf) if self.additive else (-2.0, 2 / max(1.0, own.max()))
                jump, gain = score(replace(kernel, jumps=tuple(alone)), own, limits)
                values[name] = max(jump / kernel.jumps[0], 0.01) if self.additive else jump
                total += gain * len(catalogue) / len(patch.sample)
            candidates.append((total, values))
        return max(candidates, key=lambda candidate: candidate[0])[1]

    def _code_of(self, name: str) -> int:
        return self.sources.index(name) if name in self.sources else -1

    def with_sources(self, name: str, catalogues: Mapping[str, Catalogue]) -> Catalogue:
        own = catalogues[name]
        code = self._code_of(name)
        others = [np.column_stack([own.others, np.full(len(own.others), code)])]
        for number, source in enumerate(self.sources):
            if source != name:
                places, times = catalogues[source].past[:2]
                others.append(np.column_stack([places, times, np.full(len(times), number)]))
        return replace(own, sizes=np.full(len(own), float(code)), others=np.vstack(others))

    def without_sources(self, name: str, catalogue: Catalogue) -> Catalogue:
        own = catalogue.others[:, 3] == self._code_of(name)
        return replace(catalogue, sizes=None, others=catalogue.others[own, :3])

    def kernels(self, draws: Values, distances: Floats, lags: Floats) -> dict[str, Floats]:
        found = {}
        for source, jump in zip(self.sources, self._jumps(draws), strict=True):
            found[source] = super().kernels({**draws, JUMP: jump}, distances, lags)[""]
        return found

    @property
    def _sources_in_words(self) -> str:
        return f"earlier events of {', '.join(self.term.sources or ())}, with an α for each,"


class TypedLogLinear(TypedHistory, LogLinearHistory):
    """The strengths are the peak jumps in the log rate, of either sign."""


class TypedAdditive(TypedHistory, AdditiveHistory):
    """The strengths are the events of this type that one of each source triggers."""

    def _growth_checks(self, estimates: Estimates) -> Iterator[Check]:
        """None: stability is a property of all the types together."""
        return iter(())


def history_on(term: Hawkes, window: Window, frames: Frames | None = None) -> History:
    if term.sources:
        return (TypedAdditive if term.additive else TypedLogLinear)(term, window)
    return (AdditiveHistory if term.additive else LogLinearHistory)(term, window, frames)
