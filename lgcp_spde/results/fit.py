"""What `Model.fit` returns."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.errors import InputError
from lgcp_spde.inference.fitting import Solution
from lgcp_spde.results.checks import run_checks
from lgcp_spde.results.maps import plot_maps
from lgcp_spde.results.posterior import Posterior
from lgcp_spde.terms.specification import RECOVERY


class Fit:
    """A fitted model. Read `checks()` before you report anything from it."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._posterior = solution, Posterior(solution)

    def __repr__(self) -> str:
        events, failed = len(self._solution.problem.catalogue), self._checks.query("~passed")
        lines = [f"Fit of {events:,} events by method {self.method!r}"]
        lines.append(self.summary().to_string(float_format="{:.4g}".format))
        for row in failed.itertuples():
            lines.append(f"Failed check, {row.check}: {row.finding} {row.remedy}")
        if failed.empty:
            lines.append(f"All {len(self._checks)} checks passed.")
        return "\n".join(lines)

    @property
    def method(self) -> str:
        return self._solution.method

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum, at every recovery time."""
        return all(branch.optimum.converged for branch in self._solution.branches)

    @property
    def log_marginal_likelihood(self) -> float:
        """The log evidence; under "ml", the maximum of the Laplace log-likelihood."""
        return self._solution.log_evidence

    def summary(self) -> pd.DataFrame:
        """One row for each estimated parameter, on its natural scale."""
        return self._posterior.summary.copy()

    def derived(self) -> pd.DataFrame:
        """The decay length and time of the field, and the half-life and peak of the history."""
        return self._posterior.derived.copy()

    def field(self) -> pd.DataFrame:
        """The latent field at every node, knot by knot. `t` is NaN if it is constant in time."""
        spec = self._solution.problem.spec
        if not spec.field:
            raise InputError("This model has no field. Add one with field=Matern(mesh).")
        mean, sd = self._posterior.field
        knot, node = np.divmod(np.arange(mean.size), len(mean))
        x, y = spec.field.mesh.nodes[node].T
        t = spec.knots[knot] if len(spec.knots) > 1 else np.nan
        return pd.DataFrame(
            {"node": node, "x": x, "y": y, "t": t, "mean": mean.T.ravel(), "sd": sd.T.ravel()}
        )

    @cached_property
    def _checks(self) -> pd.DataFrame:
        checks = run_checks(self._posterior)
        checks.loc[checks["passed"], "remedy"] = "None needed."
        return checks

    def checks(self) -> pd.DataFrame:
        """One row for each check: `check`, `passed`, `value`, `finding` and `remedy`."""
        return self._checks.copy()

    def profile(self, name: str) -> pd.DataFrame:
        """The fit at each recovery time of the grid. `name` must be "history.recovery"."""
        branches = self._solution.branches
        if name != RECOVERY or len(branches) == 1:
            raise InputError(
                f"There is no profile of {name!r}. Only {RECOVERY!r} has one, and only when it "
                "is a list: Hawkes(recovery=[0, 1, 2])."
            )
        return pd.DataFrame(
            {
                RECOVERY: self._solution.recoveries,
                "log_marginal_likelihood": [branch.score for branch in branches],
                "probability": self._solution.shares,
                "converged": [branch.optimum.converged for branch in branches],
            }
        )

    def plot(self, time: float | None = None, *, axes: Any = None) -> Any:
        """Map the field and the intensity, at `time` or averaged over time. Returns the figure."""
        return plot_maps(self._posterior, time, axes)
