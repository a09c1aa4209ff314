"""A result's posterior, with the costly things that its tables and pictures share."""

from functools import cached_property

import pandas as pd

from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import generator
from lgcp_spde.diagnostics.checks import run_checks
from lgcp_spde.diagnostics.history_test import history_table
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
    def checks(self) -> pd.DataFrame:
        checks = run_checks(self.posterior)
        checks.loc[checks["passed"], "remedy"] = "None needed."
        return checks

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
        return history_table(self.posterior, self.checks, generator(0))
