"""The parts of one fit, and the one table of the names that its user sees.

Models that share a field have one posterior. Marks that have a model of their own share nothing
with the intensity, so they are a *submodel* with a posterior of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde.assembly.marks import shown_name
from lgcp_spde.data.marks import Marks
from lgcp_spde.diagnostics.analysis import Analysis, PartAnalysis
from lgcp_spde.estimation.automatic.record import choices_table
from lgcp_spde.estimation.result import Result
from lgcp_spde.posterior.views import AnyPosterior


class Submodel(NamedTuple):
    """`name` is empty for the first. `posterior` is that of the `analysis`, or of one of its parts.
    `shown` gives the user's name for each of its own."""

    name: str
    analysis: Analysis
    posterior: AnyPosterior
    shown: Callable[[str], str] = str


class Parts:
    """All that a `Fit` answers from: a `whole` analysis, or with `only`, the part of that name.

    models: each part, by its name, which is empty for a lone one. The first leads.
    subjects: those that a question can be about, if it names none. A model of events that has only
        measurements beside it is the one subject.
    marks, term: the part of any marks that have a model of their own, and those `Marks`.
    """

    def __init__(
        self, whole: Analysis, marks: tuple[Result, Marks] | None = None, only: str | None = None
    ) -> None:
        self.whole = whole
        self.models = {k.part.name: k for k in whole.parts if only in (None, k.part.name)}
        self.leader = next(iter(self.models.values()))
        names = list(self.models)
        of_events = [k for k in names if self.models[k].part.observation.quantity == "intensity"]
        self.subjects = of_events if of_events == names[:1] else names
        self.posterior = whole.posterior if only is None else self.leader.posterior
        self.submodels = [Submodel("", whole, self.posterior)]
        self.marks: PartAnalysis | None = None
        self.term: Marks | None = None
        if marks:
            analysis = Analysis(marks[0])
            self.marks, self.term = analysis.parts[0], marks[1]
            shown = partial(shown_name, self.term, self.marks.part)
            self.submodels.append(Submodel("marks", analysis, analysis.posterior, shown))

    @property
    def entire(self) -> "Parts":
        """Itself, unless it is one model of a joint fit, and then those of that fit."""
        return self if self.posterior is self.whole.posterior else Parts(self.whole)

    def selectable(self) -> dict[str, Callable[[], "Parts"]]:
        """What `fit[name]` gives."""
        named = {name: partial(Parts, self.whole, only=name) for name in self.models}
        others = {each.name: partial(Parts, each.analysis) for each in self.submodels[1:]}
        return {**(named if len(named) > 1 else {}), **others}

    @property
    def log_evidence(self) -> float:
        return sum(each.analysis.posterior.result.log_evidence for each in self.submodels)

    @property
    def summary(self) -> pd.DataFrame:
        return pd.concat(k.posterior.summary.rename(index=k.shown) for k in self.submodels)

    @property
    def derived(self) -> pd.DataFrame:
        return pd.concat(k.posterior.derived.rename(index=k.shown) for k in self.submodels)

    @property
    def checks(self) -> pd.DataFrame:
        tables = [
            own.checks.assign(check=own.checks["check"] + f", {name}" * bool(name))
            for name, own, *_ in self.submodels
        ]
        return pd.concat(tables, ignore_index=True)

    @property
    def choices(self) -> pd.DataFrame:
        tables = []
        for name, own, *_ in self.submodels:
            table = choices_table(own.posterior.result.attempts, own.posterior.result.refinement)
            tables.append(table.assign(choice=table["choice"] + f", {name}" * bool(name)))
        return pd.concat(tables, ignore_index=True)

    def holder_of(self, name: str) -> tuple[Submodel, str]:
        """The submodel that has the row of that name, and its own name for it. The leader's rows
        may go without their prefix."""
        for submodel in self.submodels:
            posterior = submodel.posterior
            for own in (*posterior.summary.index, *posterior.derived.index):
                if submodel.shown(own) == name:
                    return submodel, own
        return self.submodels[0], self.leader.posterior.whole_name(name)

    def only(self, method: str, names: list[str] | None = None) -> PartAnalysis:
        """The one model among those `names`, or else among the subjects."""
        names = names or self.subjects
        if len(names) > 1:
            calls = " or ".join(f"fit[{name!r}].{method}(...)" for name in names)
            raise InputError(f"{method} is for one model, and this fit has several. Use {calls}.")
        return self.models[names[0]]

    def stacked(
        self, table_of: Callable[[PartAnalysis], pd.DataFrame], names: list[str] | None = None
    ) -> pd.DataFrame:
        """The tables of those models, or else of the subjects, with a column `model` unless it is
        that of the only subject."""
        names = names or self.subjects
        if len(names) == 1 and names == self.subjects:
            return table_of(self.models[names[0]])
        tables = {}
        for name in names:
            try:
                tables[name] = table_of(self.models[name])
            except InputError as error:
                raise type(error)(f"In {name!r}: {error}") from None
        return pd.concat(tables, names=["model"]).reset_index("model")

    def where(self, holds: Callable[[PartAnalysis], object]) -> list[str]:
        return [name for name, model in self.models.items() if holds(model)]
