"""Which cells of the automaton formed a star at each step, and what follows from that."""

from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats, Integers, Numbers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import Seed, generator, non_negative, whole_number
from lgcp_spde.galaxy import bernoulli
from lgcp_spde.galaxy.rings import Rings
from lgcp_spde.history import turn
from lgcp_spde.plotting.plots import lay_out

_SHOWN = 10  # steps for which a star stays in the picture
_LONGEST = 40  # refractory time tried by default


class StarRecord:
    """The stars of an automaton. Get one from `SSPSF.simulate` or `SSPSF.observe`.

    `stars` is a boolean array of (step, cell). The last step ends at t = 0.

    Examples:
        >>> record.stars.dtype
        dtype('bool')
    """

    def __init__(self, rings: Rings, stars: Booleans, complete: bool) -> None:
        self.stars = stars
        self._rings = rings
        self._complete = complete

    def __repr__(self) -> str:
        steps, cells = self.stars.shape
        return f"StarRecord({self.stars.sum():,} stars, {steps - 1:,} steps, {cells:,} cells)"

    def _places(self, cells: Integers, steps: Numbers, outward: Numbers, along: Numbers) -> Floats:
        ring = self._rings.ring[cells]
        radii = self._rings.width * np.sqrt(ring**2 + outward * (2 * ring + 1))
        angles = 2 * np.pi * self._rings.angles(cells, steps, along)
        return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])

    def events(self, seed: Seed = None) -> pd.DataFrame:
        """The stars as a catalogue, each at a random point of its cell and step.

        Args:
            seed: For those points.

        Returns:
            x and y at t = 0, and t, birth_x, birth_y, step and cell.

        Examples:
            >>> catalogue = record.events(seed=0)
        """
        rings = self._rings
        steps, cells = np.nonzero(self.stars)
        uniforms = generator(0 if seed is None else seed).random((3, len(cells)))
        born = self._places(cells, steps - uniforms[2], uniforms[0], uniforms[1])
        times = (steps - len(self.stars) + 1 - uniforms[2]) * rings.step
        today = turn(rings.rotation, born, -times) if rings.rotation else born
        table = pd.DataFrame(np.column_stack([today, times]), columns=["x", "y", "t"])
        table[["birth_x", "birth_y"]] = born
        return table.assign(step=steps, cell=cells).sort_values("t", ignore_index=True)

    def frequencies(self) -> pd.DataFrame:
        """The `trials` and `stars` for each number of neighbouring `supernovae` and each `age`.

        The age is inf for a cell that has had no star, and for any cell with no such neighbour.

        Returns:
            A table of those counts.

        Examples:
            >>> counts = record.frequencies()[["trials", "stars"]]
        """
        return self._tally.copy()

    @cached_property
    def _tally(self) -> pd.DataFrame:
        count = len(self.stars)
        ages = np.full(self.stars.shape[1], count)
        tallies = np.zeros((2, 9 * (count + 1)), int)
        for step in range(count - 1):
            ages = np.where(self.stars[step], 0, np.minimum(ages + 1, count))
            supernovae = self._rings.neighbours(self.stars[step], step)
            # In an observed catalogue, a cell with no star yet may have had one just before it.
            known = (ages < count) | (supernovae == 0) | self._complete | (step >= _LONGEST)
            kinds = (9 * np.where(supernovae > 0, ages, count) + supernovae)[known]
            for row, chosen in zip(
                tallies, (kinds, kinds[self.stars[step + 1, known]]), strict=True
            ):
                row += np.bincount(chosen, minlength=len(row))
        seen = np.flatnonzero(tallies[0])
        age = np.where(seen // 9 == count, np.inf, seen // 9)
        return pd.DataFrame(
            {
                "supernovae": seen % 9,
                "age": age,
                "trials": tallies[0, seen],
                "stars": tallies[1, seen],
            }
        )

    def profile(self, refractory: Any = None) -> pd.DataFrame:
        """The fit at each refractory time.

        Args:
            refractory: The times to try: by default 0 to 40.

        Returns:
            The two probabilities and the log likelihood at each.

        Examples:
            >>> len(record.profile([9, 11, 13]))
            3
        """
        grid = range(_LONGEST + 1) if refractory is None else np.ravel(refractory).tolist()
        grid = sorted({non_negative("refractory", value) for value in grid})
        if not grid or not self._tally["stars"].any():
            raise InputError("An estimate needs a refractory time, and stars after the first step.")
        fits = [bernoulli.maximise(self._tally, value) for value in grid]
        rows = [
            (value, *pair, *sds, best) for value, (pair, sds, best) in zip(grid, fits, strict=True)
        ]
        names = ["spontaneous", "triggered", "spontaneous_sd", "triggered_sd", "log_likelihood"]
        return pd.DataFrame(rows, columns=["refractory", *names])

    def estimate(self, refractory: Any = None) -> pd.DataFrame:
        """The `estimate`, `sd` and 95% interval (`low`, `high`) of each parameter.

        `refractory` is a known value, or a grid to profile. The sds include its uncertainty.

        Args:
            refractory: A known value, or a grid: by default 0 to 40.

        Returns:
            A row for each parameter.

        Examples:
            >>> print(round(record.estimate(11).loc["triggered", "estimate"], 1))
            0.3
        """
        table = self.profile(refractory)
        falls = table["log_likelihood"].max() - table["log_likelihood"]
        weights = np.exp(-falls) / np.exp(-falls).sum()
        best = table.loc[falls.idxmin()]
        rows = {}
        for name in ("spontaneous", "triggered"):
            sd = np.sqrt(weights @ (table[f"{name}_sd"] ** 2 + (table[name] - best[name]) ** 2))
            rows[name] = best[name], sd, *np.clip(best[name] + np.array([-1.96, 1.96]) * sd, 0, 1)
        if len(table) > 1:
            times = table["refractory"]
            likely = table["refractory"][falls < 1.92]
            sd = np.sqrt(weights @ (times - best["refractory"]) ** 2)
            rows["refractory"] = best["refractory"], sd, likely.min(), likely.max()
        index = pd.Index(list(rows), name="parameter")
        return pd.DataFrame(list(rows.values()), index, ["estimate", "sd", "low", "high"])

    def plot(self, step: int | None = None, *, ax: Any = None) -> Any:
        """Draw the young stars. The youngest are largest.

        Args:
            step: By default the last.
            ax: matplotlib axes to draw on.

        Returns:
            The figure.

        Examples:
            >>> record.plot().savefig("arms.png")
        """
        last = len(self.stars) - 1
        step = last if step is None else whole_number("step", step, 0, last)
        return lay_out([partial(self._panel, step)], (5.5, 5.5), ax)

    def _panel(self, step: int, ax: Any) -> None:
        ages, cells = np.nonzero(self.stars[step::-1][:_SHOWN])
        sizes = (70 / self._rings.count) ** 2 * 6 * 0.88 ** ages[::-1]
        places = self._places(cells[::-1], step, 0.5, 0.5)
        ax.scatter(*places.T, sizes, ages[::-1], cmap="cool", vmin=0, vmax=_SHOWN, linewidths=0)
        limits = np.array([-1.02, 1.02]) * self._rings.count * self._rings.width
        ax.set(xlim=limits, ylim=limits, aspect="equal", facecolor="k", xlabel="x", ylabel="y")
        ax.set_title(f"Step {step}: the last {_SHOWN} steps' stars")

    def animate(self, path: str | PathLike[str], *, every: int = 1) -> None:
        """Write a GIF of the young stars.

        Args:
            path: The file.
            every: The steps between pictures.

        Examples:
            >>> record.animate("arms.gif", every=30)
        """
        from matplotlib.animation import PillowWriter
        from matplotlib.figure import Figure

        if not str(path).lower().endswith(".gif"):
            raise InputError(f"The animation is a GIF, so its name must end in .gif: {path}.")
        figure = Figure((5.5, 5.5))
        writer = PillowWriter(fps=10)
        ax = figure.add_subplot()
        steps = range(0, len(self.stars), whole_number("every", every, 1))
        with writer.saving(figure, str(path), dpi=80):
            for step in steps:
                ax.clear()
                self._panel(step, ax)
                writer.grab_frame()
