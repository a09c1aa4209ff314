"""An observation: how a user's table becomes blocks of the likelihood."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.block import Block
from lgcp_spde.core.component import FieldGuess, LogBackground
from lgcp_spde.core.findings import Check, Estimates
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.process import Process
from lgcp_spde.core.term import Term
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.mean.rule import refine_for_mean


class Observation(Term):
    """A subclass defines `read`, `blocks`, `simulate` and `saved`. The rest have defaults.

    fixed_rule: whether the rule's points are part of the model, or unused, and so never refined.
    summed: whether any block has `sums`. These join all the unknowns that a group touches.
    """

    fixed_rule = False
    summed = False

    @abstractmethod
    def read(
        self, process: Process, table: Any, outside: str, rng: np.random.Generator
    ) -> Catalogue:
        """Check a user's table. `outside` says what to do with rows outside the window."""

    def doubts(self, process: Process, table: Any, catalogue: Catalogue) -> Iterable[str]:
        """Signs that the table is not what the model takes it for, each as a warning's text."""
        return ()

    def rule(self, process: Process, catalogue: Catalogue, at_nodes: bool) -> Quadrature:
        """The first rule for integrals over the window. The mean's terms are standardised on it."""
        rule = process.rule_for_components(process.plain_rule)
        if process.mean.constant:
            return rule
        return refine_for_mean(rule, process.mean, process.mean.probes)

    def points(self, process: Process, catalogue: Catalogue, integrand: Integrand) -> Sites | Total:
        """The predictor's terms where the data lie. They are found once, and saved with the fit."""
        return Sites.at(process, catalogue.places, catalogue.times)

    @abstractmethod
    def blocks(
        self, catalogue: Catalogue, points: Sites | Total, integrand: Integrand
    ) -> list[Block]:
        """They are made again whenever the rule is refined."""

    def level(self, catalogue: Catalogue, integrand: Integrand) -> float:
        """The constant η on which the coefficients' prior is centred.

        This one expects as many events as were seen: log(n / ∫ exp(offset)).
        """
        weights = integrand.weights * np.isfinite(integrand.offset)
        log_exposure = logsumexp(integrand.offset + np.zeros_like(weights), b=weights)
        return float(np.log(max(len(catalogue), 1)) - log_exposure)

    def coefficient_prior(
        self,
        catalogue: Catalogue,
        points: Sites | Total,
        integrand: Integrand,
        default: tuple[Floats, Floats],
    ) -> tuple[Floats, Floats]:
        """The transform and level of a `Problem`, in case the `default` ones do not suit."""
        return default

    def field_guess(self, process: Process, catalogue: Catalogue) -> FieldGuess:
        window = process.window
        return FieldGuess(0.7, window.size / 3, 2 / window.duration)

    def start(self, catalogue: Catalogue) -> dict[str, float]:
        """Starting values for its own parameters."""
        return {each.name: each.centre for each in self.parameters}

    @abstractmethod
    def simulate(
        self, process: Process, values: Values, budget: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A table that `read` takes, with a new field. `budget` is the most events to draw."""

    def measure(
        self, process: Process, catalogue: Catalogue, rule: Quadrature, fitted: LogBackground
    ) -> dict[str, float]:
        """Figures for `checks` that need the covariates, which a saved fit may lack."""
        return {}

    def checks(self, estimates: Estimates) -> Iterable[Check]:
        return ()
