"""A result's posterior, with the costly things that its tables and pictures share."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import generator
from lgcp_spde.core.draws import Draws, Scorer
from lgcp_spde.core.findings import Check, Tried
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.diagnostics.checks import as_table, own_checks
from lgcp_spde.diagnostics.neighbours import try_neighbours
from lgcp_spde.diagnostics.residuals import Residuals, rescale
from lgcp_spde.estimation.automatic.record import choices_in_words
from lgcp_spde.estimation.result import Result
from lgcp_spde.observations.together import typed_parts
from lgcp_spde.posterior.draws import centred
from lgcp_spde.posterior.forecasting.scoring import scorer_of
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.triggering.history_test import NO_VERDICT, HistoryTest, history_test

_INTERRUPTED = (
    "The fit was interrupted. This is the best model that it had found, at its mode, at one delay "
    "and for one draw of any uncertain events, so its intervals are too narrow."
)


class Analysis:
    """Each is computed on first use, with a fixed seed."""

    def __init__(self, result: Result) -> None:
        self.posterior = Posterior(result)
        self.spec = result.problem.spec
        self.views = [PartPosterior(self.posterior, k) for k in range(len(self.spec.parts))]
        # By the parts' numbers. They are kept here, so that a fit holds no cycle of references.
        self._draws: dict[int, Draws] = {}
        self._residuals: dict[int, Residuals] = {}
        #: It takes several fits, so it is made only when it is asked for.
        self.sensitivity: pd.DataFrame | None = None

    @property
    def parts(self) -> list["PartAnalysis"]:
        return [PartAnalysis(self, view) for view in self.views]

    @property
    def converged(self) -> bool:
        posterior = self.posterior
        searches = [each.optimum for member in posterior.family for each in member.conditionals]
        return all(each.converged for each in searches) and posterior.result.marks.converged

    @cached_property
    def own_checks(self) -> list[Check]:
        return own_checks(self.posterior, self.views)

    @cached_property
    @tidy_pools()
    def tried(self) -> Tried:
        posterior = self.posterior
        return posterior.result.tried or try_neighbours(posterior, self.views, self.residuals_of)

    @cached_property
    def checks(self) -> pd.DataFrame:
        """The one list, for the table, the terminal and the report."""
        return as_table(self.own_checks + self.tried.checks)

    def saved(self) -> Result:
        """The result, with the outcomes of the checks that need the covariates."""
        return replace(self.posterior.result, tried=self.tried)

    @property
    def readings(self) -> list[str]:
        """What each part took its events to be, in a line."""
        lines = [(view.part.name, view.catalogue.reading.words) for view in self.views]
        return [f"{name}: {words}" if name else words for name, words in lines if words]

    @property
    def remarks(self) -> list[str]:
        """What the fit assumed or chose, and what limits it without failing a check."""
        result = self.posterior.result
        remarks = self.readings + [_INTERRUPTED] * result.interrupted
        if chosen := choices_in_words(result.attempts, result.refinement):
            remarks.append(" ".join(chosen))
        if result.found_delay and not result.grid.any():
            remarks.append(
                "No delay could be told from the data, so it is held at 0, and alpha is for that."
            )
        remarks += [NO_VERDICT] * bool(typed_parts(self.spec))
        return remarks + self.tried.unmade

    @cached_property
    @tidy_pools()
    def _joint_draws(self) -> Draws:
        return centred(self.posterior, generator(0))

    def draws_of(self, view: PartPosterior) -> Draws:
        if view.number not in self._draws:
            self._draws[view.number] = view.share_of(self._joint_draws)
        return self._draws[view.number]

    def residuals_of(self, view: PartPosterior) -> Residuals:
        if view.number not in self._residuals:
            self._residuals[view.number] = rescale(view, None, generator(0))
        return self._residuals[view.number]

    @cached_property
    @tidy_pools()
    def history_test(self) -> HistoryTest:
        return history_test(self.views[0], self.own_checks, generator(0))


@dataclass(frozen=True)
class PartAnalysis:
    """One part's share of it."""

    whole: Analysis
    posterior: PartPosterior

    @property
    def part(self) -> Part:
        return self.posterior.part

    @property
    def catalogue(self) -> Catalogue:
        return self.posterior.catalogue

    @property
    def draws(self) -> Draws:
        return self.whole.draws_of(self.posterior)

    @property
    def residuals(self) -> Residuals:
        return self.whole.residuals_of(self.posterior)

    @property
    def scorer(self) -> Scorer:
        return scorer_of(self.posterior, lambda: self.draws)

    @property
    def history_test(self) -> pd.DataFrame:
        return self._tested.row

    @property
    def power(self) -> pd.DataFrame:
        return self._tested.power

    @property
    def _tested(self) -> HistoryTest:
        if self.posterior.number:
            raise InputError(
                "The test is for the leading model of a joint fit: the first with a history, or "
                "else the first of events. Make this one the leader, and fit again."
            )
        return self.whole.history_test
