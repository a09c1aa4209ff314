"""Gerola and Seiden's automaton of stochastic self-propagating star formation."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.threads import memory_limit
from lgcp_spde._util.validation import Seed, generator, non_negative, number, whole_number
from lgcp_spde.galaxy.bernoulli import chance, ramp
from lgcp_spde.galaxy.record import StarRecord
from lgcp_spde.galaxy.rings import Rings
from lgcp_spde.geometry.columns import coordinates
from lgcp_spde.history import Rotation, turn


@dataclass(frozen=True, eq=False, kw_only=True)
class SSPSF:
    """The automaton of stochastic self-propagating star formation: a disc of rings of cells.

    Each neighbour that formed a star in the last step triggers a cell with the probability
    `triggered` times min(1, age / `refractory`). The age counts the steps since the cell's own
    last star.

    Args:
        spontaneous: The probability that a cell forms a star by itself, in one step.
        triggered: That for each such neighbour, once the cell has recovered.
        refractory: The steps that a cell takes to recover.
        rings: Their number.
        width: That of each ring.
        step: The time between updates.
        rotation: A `Rotation`, by which the rings turn.

    Examples:
        >>> automaton = galaxy.SSPSF(triggered=0.28, rings=10)
    """

    spontaneous: float = 0.0002
    triggered: float = 0.28
    refractory: float = 11
    rings: int = 49
    width: float = 1.0
    step: float = 1.0
    rotation: Rotation | None = None

    def __post_init__(self) -> None:
        for name in ("spontaneous", "triggered"):
            if non_negative(name, getattr(self, name)) > 1:
                raise InputError(f"{name} is a probability, so it must be from 0 to 1.")
        non_negative("refractory", self.refractory)
        whole_number("rings", self.rings, 2, 2000)
        number("width", self.width, low=0)
        number("step", self.step, low=0)
        if not isinstance(self.rotation, Rotation | None):
            raise InputError(f"rotation must be Rotation(radius, speed), not {self.rotation!r}.")
        if self.rotation and (self.rotation.centre.any() or self.rotation.now):
            raise InputError(
                "The automaton is centred on (0, 0) and ends at t = 0: leave both out."
            )

    @cached_property
    def _rings(self) -> Rings:
        return Rings(self.rings, self.width, self.step, self.rotation)

    @property
    def cell_area(self) -> float:
        return np.pi * self.width**2 / 3

    def intensities(self) -> dict[str, float]:
        """The Hawkes process with the same update rule, as events per area and time: its
        `background`, and the `excitation` that a supernova gives a recovered neighbour for a step.

        Returns:
            A dict of those two rates.

        Examples:
            >>> rates = galaxy.SSPSF(triggered=0.25).intensities()
            >>> round(galaxy.SSPSF.from_intensities(**rates).triggered, 9)
            0.25
            >>> sorted(galaxy.SSPSF().intensities())
            ['background', 'excitation']
        """
        with np.errstate(divide="ignore"):
            rates = -np.log1p([-self.spontaneous, -self.triggered]) / (self.cell_area * self.step)
        return {"background": float(rates[0]), "excitation": float(rates[1])}

    @classmethod
    def from_intensities(cls, background: float, excitation: float, **others: Any) -> "SSPSF":
        """The inverse of `intensities`.

        Args:
            background: The rate of spontaneous events, per area and time.
            excitation: The rate that one neighbour adds.
            **others: The remaining arguments of `SSPSF`.

        Returns:
            The automaton.

        Examples:
            >>> round(galaxy.SSPSF.from_intensities(**galaxy.SSPSF().intensities()).triggered, 6)
            0.28
        """
        blank = cls(**others)
        rates = [non_negative("background", background), non_negative("excitation", excitation)]
        chances = -np.expm1(-blank.cell_area * blank.step * np.array(rates))
        return cls(spontaneous=float(chances[0]), triggered=float(chances[1]), **others)

    def _blank(self, steps: int) -> Any:
        shape = whole_number("steps", steps, 1) + 1, len(self._rings)
        if shape[0] * shape[1] > memory_limit() / 4:
            raise InputError(
                f"{steps:,} steps of {shape[1]:,} cells do not fit in memory. Use fewer."
            )
        return np.zeros(shape, bool)

    def simulate(self, steps: int, seed: Seed = None, *, initial: int | None = None) -> StarRecord:
        """Run the automaton.

        Args:
            steps: How many.
            seed: None gives a new galaxy each time.
            initial: The number of stars in random cells at the start: by default 1% of the cells.

        Returns:
            A `StarRecord`.

        Examples:
            >>> record = galaxy.SSPSF(rings=10).simulate(20, seed=0)
        """
        rings = self._rings
        rng = generator(seed)
        stars = self._blank(steps)
        count = (
            len(rings) // 100 + 1
            if initial is None
            else whole_number("initial", initial, 0, len(rings))
        )
        stars[0, rng.choice(len(rings), count, replace=False)] = True
        ages = np.full(len(rings), np.inf)
        for step in range(steps):
            ages = np.where(stars[step], 0, ages + 1)
            supernovae = rings.neighbours(stars[step], step)
            ramps = ramp(ages, self.refractory)
            chances = chance(self.spontaneous, self.triggered, ramps, supernovae)
            stars[step + 1] = rng.random(len(rings)) < chances
        return StarRecord(rings, stars, complete=True)

    def observe(self, events: Any, steps: int) -> StarRecord:
        """Put a catalogue into the cells. Only the disc's geometry is used, and not the
        probabilities.

        Args:
            events: With today's positions, and t ≤ 0. The whole disc must have been seen.
            steps: The record covers the last `steps` + 1 steps.

        Returns:
            A `StarRecord`.

        Examples:
            >>> seen = galaxy.SSPSF(rings=15).observe(record.events(seed=0), 60)
        """
        places, times, _ = coordinates(events, True)
        stars = self._blank(steps)
        places = turn(self.rotation, places, times) if self.rotation else places
        step = np.ceil(times / self.step).astype(int) + steps
        cells = self._rings.cell_at(places, times / self.step + steps)
        inside = (cells >= 0) & (step >= 0) & (step <= steps)
        stars[step[inside], cells[inside]] = True
        if stars.sum() < len(times):
            warnings.warn(
                f"Of {len(times):,} events, {(~inside).sum():,} are outside the rings or steps, "
                f"and {inside.sum() - stars.sum():,} share a cell and step with another.",
                DataWarning,
                stacklevel=2,
            )
        return StarRecord(self._rings, stars, complete=False)
