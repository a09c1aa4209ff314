"""Metropolis steps for uncertain times and places: the proposals, and the terms that judge them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.cells import PlaceCells
from lgcp_spde.data.times import propose
from lgcp_spde.geometry.window import Window

_SWEEPS = 20  # offers are blind draws, and most are taken, so these forget the start

#: The times of the events, and their places.
Redrawn = tuple[Floats, Floats]


class Walker(NamedTuple):
    """A draw `z` of the hyperparameters, which a chain may move along with the events.

    names, sds: those of z's entries.
    """

    z: Floats
    names: list[str]
    sds: Floats
    values: Callable[[Floats], Values]
    log_prior: Callable[[Floats], float]


@dataclass(frozen=True, eq=False)
class Offers:
    """An offer is a blind draw, so it is accepted by the ratio of the likelihoods alone.

    log_background: a draw of the fit's predictor.
    added: what the fitted history adds to the intensity at each event, where it is now.
    log_marks: the log density of each event's mark, if it were at these places and times.
    """

    window: Window
    catalogue: Catalogue
    log_background: LogBackground
    added: Floats
    log_marks: Callable[[Floats, Floats], Floats]

    @cached_property
    def _cells(self) -> PlaceCells | None:
        rows = self.catalogue.cells
        return None if rows is None else PlaceCells(rows, self.window)

    def of_times(self, times: Floats, rng: np.random.Generator) -> Floats:
        stated = self.catalogue.stated
        return times if stated is None else propose(stated, self.window.period, rng)

    def of_places(self, places: Floats, rng: np.random.Generator) -> Floats:
        if self._cells is None:
            return places
        drawn, found = self._cells.draw(rng)
        return np.where(found[:, None], drawn, places)

    def log_rest(self, places: Floats, times: Floats) -> Floats:
        """The log density of each event's mark, and -inf where nothing could be seen."""
        densities = np.nan_to_num(self.log_marks(places, times), nan=-1e9, neginf=-1e9)
        return np.where(self.window.in_gap(times), -np.inf, densities)

    def log_rate(self, places: Floats, times: Floats) -> Floats:
        """That of each event with its mark. `added` is held, so that it guides no move."""
        with np.errstate(divide="ignore"):
            log_rate = np.logaddexp(self.log_background(places, times), np.log(self.added))
        return log_rate + self.log_rest(places, times)

    def unguided(self, rng: np.random.Generator) -> Redrawn:
        """A draw that follows the fit's mean and field, and not its kernel."""
        places = self.catalogue.places.copy()
        times = self.catalogue.times.copy()
        current = self.log_rate(places, times)
        for _ in range(_SWEEPS):
            new_places, new_times = self.of_places(places, rng), self.of_times(times, rng)
            offered = self.log_rate(new_places, new_times)
            rows = rng.permutation(len(times))
            moved = rows[offered[rows] - current[rows] > -rng.standard_exponential(len(rows))]
            times[moved] = new_times[moved]
            places[moved] = new_places[moved]
            current[moved] = offered[moved]
        return times, places
