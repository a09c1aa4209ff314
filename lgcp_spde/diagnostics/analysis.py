"""A result's posterior, with the costly things that its tables and pictures share."""

from dataclasses import replace
from functools import cached_property, partial

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import generator
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.findings import Check, Tried
from lgcp_spde.diagnostics.checks import as_table, own_checks
from lgcp_spde.diagnostics.neighbours import try_neighbours
from lgcp_spde.diagnostics.residuals import Residuals, rescale
from lgcp_spde.estimation.automatic import link
from lgcp_spde.estimation.result import Result
from lgcp_spde.observations.together import typed_parts
from lgcp_spde.posterior.draws import centred
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import View
from lgcp_spde.triggering.history_test import NO_VERDICT, history_table


class Analysis:
    """Each is computed on first use, with a fixed seed."""

    def __init__(self, result: Result) -> None:
        self.posterior = Posterior(result)
        self.spec = result.problem.spec
        self.catalogue = result.problem.catalogue

    @property
    def whole(self) -> "Analysis":
        return self

    @property
    def parts(self) -> list["Analysis"]:
        """One for each model."""
        return self._parts if len(self.spec.parts) > 1 else [self]

    @cached_property
    def _parts(self) -> list["Analysis"]:
        return [PartAnalysis(self, number) for number in range(len(self.spec.parts))]

    @property
    def converged(self) -> bool:
        posterior = self.posterior
        searches = [each.optimum for member in posterior.family for each in member.conditionals]
        marks = posterior.result.marks
        return all(each.converged for each in searches) and (marks is None or marks.converged)

    @cached_property
    def own_checks(self) -> list[Check]:
        return own_checks(self.posterior)

    @cached_property
    @tidy_pools()
    def tried(self) -> Tried:
        residuals = [partial(getattr, each, "residuals") for each in self.parts]
        return self.posterior.result.tried or try_neighbours(self.posterior, residuals)

    @cached_property
    def checks(self) -> pd.DataFrame:
        """The one list, for the table, the terminal and the report."""
        return as_table(self.own_checks + self.tried.checks)

    def saved(self) -> Result:
        """The result, with the outcomes of the checks that need the covariates."""
        return replace(self.posterior.result, tried=self.tried)

    @property
    def readings(self) -> list[str]:
        """What each model took its events to be, in a line."""
        named = zip(self.spec.parts, self.catalogue.parts, strict=True)
        lines = [(part.name, events.reading.words) for part, events in named]
        return [f"{name}: {words}" if name else words for name, words in lines if words]

    @property
    def remarks(self) -> list[str]:
        """What the fit assumed or chose, and what limits it without failing a check."""
        result = self.posterior.result
        held = "No delay could be told from the data, so it is held at 0, and alpha is for that."
        remarks = self.readings + [held] * (result.found_delay and len(result.grid) == 1)
        if result.link_gain is not None:
            remarks.append(link.in_words(self.spec, result.link_gain))
        remarks += [NO_VERDICT] * bool(typed_parts(self.spec))
        return remarks + self.tried.unmade

    @cached_property
    @tidy_pools()
    def draws(self) -> Draws:
        return centred(self.posterior, generator(0))

    @cached_property
    def residuals(self) -> Residuals:
        return rescale(self.posterior, None, generator(0))

    @cached_property
    @tidy_pools()
    def history_test(self) -> pd.DataFrame:
        return history_table(self.posterior, self.own_checks, generator(0))


class PartAnalysis(Analysis):
    """That of one model of a joint fit. The checks are those of the whole."""

    posterior: View

    def __init__(self, whole: Analysis, number: int) -> None:
        self._whole = whole
        self.posterior = View(whole.posterior, number)
        self.spec = self.posterior.problem.spec
        self.catalogue = self.posterior.problem.catalogue

    @property
    def whole(self) -> Analysis:
        return self._whole

    @cached_property
    def own_checks(self) -> list[Check]:
        return self._whole.own_checks

    @cached_property
    def tried(self) -> Tried:
        return self._whole.tried

    @cached_property
    def draws(self) -> Draws:
        return self.posterior.share_of(self._whole.draws)

    @cached_property
    def history_test(self) -> pd.DataFrame:
        if self.posterior.number:
            raise InputError(
                "The test is for the leading model of a joint fit: the first with a history, or "
                "else the first of events. Make this one the leader, and fit again."
            )
        return self._whole.history_test
