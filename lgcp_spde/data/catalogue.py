"""The data of a fit, checked against its window and put in time order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde.data.recording import Reading

#: The places and times of the events that act, in time order, and their marks if those count.
Past = tuple[Floats, ...]


def past_of(rows: Floats) -> Past:
    """From rows of x, y, t and any mark."""
    return rows[:, :2], *rows[:, 2:].T


@dataclass(frozen=True, eq=False)
class Catalogue:
    """One row for each event, bin or measurement that is modelled.

    places, times: (row, 2) and (row,). Where either is uncertain, this is one draw of it.
    rows: the labels in the user's table.
    others: rows (x, y, t, any size) of events that act as history without being modelled.
    stated: what is known of uncertain times, as `stated_times` gives it.
    cells: what is known of uncertain places, as `data.cells.COLUMNS`.
    magnitudes: any sizes that the table has, for the test of a history that does not use them.
    spare: by name, the columns that a history may take for its mark: their values for these rows,
        and for the `others`.
    reading: how the events were taken to have been recorded.
    sizes: the marks that scale the history.
    marks: the marks that are modelled.
    counts, volumes: the events in each bin, and its area times its time.
    responses: the value measured in each row.
    weights: what each response's log likelihood is multiplied by.
    known: a number that its family needs: the trials, or the standard error.
    """

    places: Floats
    times: Floats
    rows: pd.Index
    others: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    stated: Floats | None = None
    sizes: Floats | None = None
    marks: Floats | None = None
    counts: Floats | None = None
    volumes: Floats | None = None
    responses: Floats | None = None
    weights: Floats | None = None
    known: Floats | None = None
    cells: Floats | None = None
    magnitudes: Floats | None = None
    spare: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)
    reading: Reading = Reading()

    def __len__(self) -> int:
        """The number of events, or of measurements."""
        return len(self.times) if self.counts is None else int(self.counts.sum())

    @property
    def uncertain(self) -> bool:
        """Whether its times or places are one draw of many."""
        return self.stated is not None or self.cells is not None

    def as_exact(self) -> "Catalogue":
        """This draw, taken for the events themselves."""
        return replace(self, stated=None, cells=None)

    @cached_property
    def past(self) -> Past:
        """All the events that act as history, modelled or not."""
        own: Past = (self.places, self.times)
        if self.sizes is not None:
            own += (self.sizes,)
        if not len(self.others):
            return own
        rows = np.vstack([np.column_stack(own), self.others])
        return tuple(part.copy() for part in past_of(rows[np.argsort(rows[:, 2], kind="stable")]))

    @cached_property
    def recorded(self) -> Floats:
        """The modelled rows as they were given, in an order that no draw changes."""
        times = self.times if self.stated is None else self.stated
        further = [part for part in (self.marks, self.responses, self.counts) if part is not None]
        places = self.places if self.cells is None else self.cells[:, :2]
        rows = np.column_stack([places, times, *further])
        return rows[np.lexsort(rows.T)]

    @cached_property
    def spacings(self) -> Floats:
        """The distance from each distinct place to the nearest other; inf if there is none."""
        distinct = np.unique(self.places, axis=0)
        return KDTree(distinct).query(distinct, k=2)[0][:, 1]

    def without(self, out: Booleans) -> "Catalogue":
        """Less those events or bins, whose times and places must be exact."""
        names = "places", "times", "rows", "sizes", "marks", "counts", "volumes"
        kept = {k: column[~out] for k in names if (column := getattr(self, k)) is not None}
        return replace(self, spare={}, **kept)

    def sized_by(self, name: str | None) -> "Catalogue":
        """With that `spare` column as the `sizes`, or with none."""
        if name is None:
            return replace(self, sizes=None, others=self.others[:, :3])
        own, others = self.spare[name]
        return replace(self, sizes=own, others=np.column_stack([self.others[:, :3], others]))

    def at(self, times: Floats, places: Floats | None = None) -> "Catalogue":
        """The same events at another draw of their times, and of their places if given."""
        order = np.argsort(times, kind="stable")

        def ordered(column: Floats | None) -> Floats | None:
            return None if column is None else column[order]

        return replace(
            self,
            places=(self.places if places is None else places)[order],
            times=times[order],
            rows=self.rows[order],
            stated=ordered(self.stated),
            cells=ordered(self.cells),
            magnitudes=ordered(self.magnitudes),
            spare={name: (own[order], others) for name, (own, others) in self.spare.items()},
            sizes=ordered(self.sizes),
            marks=ordered(self.marks),
            responses=ordered(self.responses),
        )


#: One for each part of a model.
Catalogues = tuple[Catalogue, ...]
