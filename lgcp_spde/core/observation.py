"""An observation: how a user's table becomes blocks of the likelihood."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from lgcp_spde._util.arrays import Booleans, Floats, Numbers, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.block import Block
from lgcp_spde.core.draws import Draws, Fitted, RegionTotal, Rescaled, Scorer
from lgcp_spde.core.effect import Effect
from lgcp_spde.core.fields.component import FieldGuess, LogBackground
from lgcp_spde.core.findings import Check, Curve, Estimates
from lgcp_spde.core.points import Integrand, Sites, Total
from lgcp_spde.core.process import Process
from lgcp_spde.core.term import Term
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.units import rate_unit
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.rule import refine_for_mean
from lgcp_spde.mean.variables import Variable

Seen = TypeVar("Seen", bound=Process)


class Observation(Term):
    """A subclass defines `read`, `blocks`, `simulate` and `saved`. The rest have defaults.

    fixed_rule: whether the rule's points are part of the model, or unused, and so never refined.
    summed: whether any block has `sums`. These join all the unknowns that a group touches.
    covers_window: whether the rule fills the window, and not only a survey's part of it.
    at_sites: whether it reads the predictor only at its rows' own places and times.
    pointwise: whether it needs the data's points one by one, and not their `Total`.
    single_events: whether its rows are events, each with its place and time, from all the window.
    unit: the size of a large but not absurd change in η. It scales the default priors.
    quantity: what the tables call the inverse link of the predictor.
    link: the name of that link.
    terms: the parts of the predictor that a prediction shows beside that quantity.
    outlasts_window: whether it can be predicted past the window's end, with no further data.
    counted: what the length of its catalogue counts.
    residuals_caption: what their pictures show if the model is right.
    """

    fixed_rule = False
    summed = False
    covers_window = True
    at_sites = False
    pointwise = False
    single_events = False
    unit = 1.0
    quantity = "intensity"
    link = "log"
    terms = ("mean_term", "field_term", "history_term")
    outlasts_window = False
    counted = "events"
    residuals_caption = (
        "the curve stays inside the band, and about 1 tile in 20 is beyond ±2. They are against "
        "a typical draw of the posterior, so read the whole pattern, and not one tile."
    )

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Any covariates that it reads itself."""
        return ()

    def expected(self, eta: Floats) -> Floats:
        """The intensity, or the mean of a response, without any history."""
        return np.exp(eta)

    def log_seen(self, places: Floats, times: Floats, values: Values) -> Numbers:
        """The log of the share of the events there that is detected."""
        return 0.0

    def as_seen(self, process: Seen, values: Values) -> Seen:
        """The process of the events that are detected, whose offset includes `log_seen`."""
        if not self.variables:
            return process

        def offset(x: Floats, y: Floats, t: Floats) -> Floats:
            places = np.column_stack([x, y])
            return process.mean.offset(places, t) + self.log_seen(places, t, values)

        mean = copy(process.mean)
        mean.given_offset = offset
        return replace(process, mean=mean)

    def curves(self, draws: Values) -> list[Curve]:
        """Its picture, from equally likely draws of the parameters, each as a column."""
        return []

    def describe(self) -> str:
        """What the rows of its data are, for the report."""
        return "events"

    def equations(self, predictor: str, at: str, effect: Effect) -> list[str]:
        """From the `predictor` in symbols, and its arguments, such as "(s, t)"."""
        return effect.equations(predictor, at)

    def legend(self, window: Window, effect: Effect) -> list[str]:
        """Sentences on what those equations model."""
        given = ", given the past" if effect else ""
        return [f"λ is the intensity: the events expected per {rate_unit(window)}{given}."]

    def process_name(self, effect: Effect, has_field: bool) -> str:
        """The literature's name for the whole model, with its citation."""
        return effect.process_name(has_field)

    def point_count(self, process: Process) -> float | None:
        """About how many points its blocks have, unless they are those of the rule."""
        return None

    @abstractmethod
    def read(
        self, process: Process, table: Any, outside: str, rng: np.random.Generator
    ) -> Catalogue:
        """Check a user's table. `outside` says what to do with rows outside the window."""

    def window_for(self, window: Window, table: Any) -> Window:
        """The window, or the same through its end date if the table has rows for that day."""
        return window

    def doubts(self, process: Process, table: Any, catalogue: Catalogue) -> Iterable[str]:
        """Signs that the table is not what the model takes it for, each as a warning's text."""
        return ()

    def rule(self, process: Process, catalogue: Catalogue, at_nodes: bool) -> Quadrature:
        """The first rule for integrals over the window."""
        rule = process.rule_for_components(process.plain_rule)
        if process.mean.constant:
            return rule
        return refine_for_mean(rule, process.mean, process.mean.probes)

    def integrand(
        self, process: Process, rule: Quadrature, at_nodes: bool, table: Any = None
    ) -> Integrand:
        """`table` has its design and offset, if those were saved."""
        return Integrand(process, rule, at_nodes, table)

    def spread_over(self, points: Sites | Total, integrand: Integrand) -> tuple[Floats, Floats]:
        """The design, and the weights under which the mean's terms are made orthonormal."""
        weights = integrand.weights * np.isfinite(integrand.offset)
        return integrand.design.condensed(weights)

    def points(self, process: Process, catalogue: Catalogue, integrand: Integrand) -> Sites | Total:
        """The predictor's terms where the data lie. They are found once, and saved with the fit."""
        return Sites.at(process, catalogue.places, catalogue.times)

    @abstractmethod
    def blocks(
        self, catalogue: Catalogue, points: Sites | Total, integrand: Integrand
    ) -> list[Block]:
        """They are made again whenever the rule is refined."""

    def level(self, catalogue: Catalogue, points: Sites | Total, integrand: Integrand) -> float:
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
        self,
        process: Process,
        values: Values,
        budget: int,
        rng: np.random.Generator,
        field: Floats | None = None,
    ) -> pd.DataFrame:
        """A table that `read` takes. `budget` is the most events to draw. The field is drawn too,
        unless it is given."""

    def require_whole_process(self) -> None:
        """Refuse, unless a fit can be simulated as events throughout the window."""
        raise not_events("A simulation from a fit")

    def columns_used(self, process: Process) -> list[str]:
        """The columns of its table that the predictor reads, other than the offset."""
        return []

    def for_points(
        self, part: Any, draws: Draws, given: Any, places: Floats, times: Floats
    ) -> tuple[Any, Draws, Floats]:
        """The model, its draws and the places with which to predict at the points `given`, which
        may have further columns."""
        return part, draws, places

    def summed_rows(self, fitted: Fitted, given: Any) -> Any:
        """If the table `given` names regions as its own data do, `TableDraws` for those rows."""
        return None

    def region_totals(self, fitted: Fitted, regions: Iterable[Window]) -> Iterator[RegionTotal]:
        """The integral of the intensity over each of those parts of the window and its period."""
        raise not_events("An expected count")

    def cells_for_totals(self, process: Process, fitted: Quadrature) -> Cells:
        """Those on which to integrate the intensity, given the rule that was `fitted`."""
        raise not_events("A hazard")

    def score(self, scorer: Scorer, given: Any, time: Any, outside: str) -> pd.DataFrame:
        """For `Fit.score`."""
        raise not_events("A held-out score")

    def dots(self, catalogue: Catalogue) -> Booleans:
        """Which rows a map shows, since each lies at one place."""
        return np.full(len(catalogue.times), not self.summed)

    def rescaled(self, fitted: Fitted, tiles: int | None) -> Rescaled:
        """For the residuals, in that many `tiles` if it has any to choose."""
        raise InputError(f"There are no residuals for {self.describe()}.")

    def without(
        self, part: Any, catalogue: Catalogue, out: Booleans, kept: Window
    ) -> tuple[Any, Catalogue]:
        """For a cross-validation: the model and the data less the rows `out`, which lie outside
        the window `kept`."""
        raise InputError("A survey along transects, or of first events, cannot be cut into blocks.")

    def held_out_score(
        self, fitted: Fitted, catalogue: Catalogue, out: Booleans, left: Window, mode: Values
    ) -> float:
        """The log score of the rows `out`, in the window `left`, from a fit `without` them."""
        raise NotImplementedError

    def resolution(self, process: Process, catalogue: Catalogue) -> float | None:
        """If its data are a map of the field, the size of the finest structure that they show."""
        return None

    def measure(
        self, process: Process, catalogue: Catalogue, rule: Quadrature, fitted: LogBackground
    ) -> dict[str, float]:
        """Figures for `checks` that need the covariates, which a saved fit may lack."""
        return {}

    def checks(self, estimates: Estimates) -> Iterable[Check]:
        return ()

    def checks_of_field(self, process: Process, catalogue: Catalogue) -> Iterable[Check]:
        """Whether the way that its data were recorded could mislead the field."""
        return ()


def not_events(what: str) -> InputError:
    """For the methods of a fit that take the predictor for a log-intensity."""
    return InputError(
        f"{what} needs a model of events, or of their counts in pixels. "
        "For a total of responses, use index()."
    )
