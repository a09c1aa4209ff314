"""A result's posterior, with the costly things that its tables and pictures share."""

from functools import cached_property

import pandas as pd

from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import generator
from lgcp_spde.core.findings import Check, Tried
from lgcp_spde.diagnostics.checks import as_table, own_checks
from lgcp_spde.diagnostics.history_test import history_table
from lgcp_spde.diagnostics.neighbours import try_neighbours
from lgcp_spde.diagnostics.residuals import Residuals, rescale
from lgcp_spde.estimation.result import Result
from lgcp_spde.posterior.draws import Draws, centred
from lgcp_spde.posterior.summary import Posterior


class Analysis:
    """Each is computed on first use, with a fixed seed."""

    def __init__(self, result: Result) -> None:
        self.posterior = Posterior(result)
        self.spec = result.problem.spec
        self.catalogue = result.problem.catalogue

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
        return self.posterior.result.tried or try_neighbours(self.posterior, lambda: self.residuals)

    @cached_property
    def checks(self) -> pd.DataFrame:
        """The one list, for the table, the terminal and the report."""
        return as_table(self.own_checks + self.tried.checks)

    @property
    def remarks(self) -> list[str]:
        """What limits the fit without failing a check."""
        result = self.posterior.result
        held = "No delay could be told from the data, so it is held at 0, and alpha is for that."
        return [held] * (result.found_delay and len(result.grid) == 1) + self.tried.unmade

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
