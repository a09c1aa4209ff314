"""The table of a model of measurements."""

from dataclasses import dataclass
from typing import Any

from lgcp_spde._util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """The `table` of a model whose data are measurements, so that its columns can be covariates.

    `places` and `times` fill what was measured. Such places have a third column, which numbers the
    row that each belongs to.
    """

    table: Any
    places: Floats
    times: Floats
