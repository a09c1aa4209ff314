"""What a solver must do with H = Q + D: a block-diagonal prior, and the data's sparser part."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.linalg.pattern import Base, Pattern


class System:
    """H. `base` is Q, and `values` holds D on the pattern `near`.

    If D may be indefinite, `guide` is a definite matrix like it, for a preconditioner.
    """

    def __init__(
        self, base: Base, near: Pattern, values: Floats, guide: Floats | None = None
    ) -> None:
        self.base = base
        self.values = values
        self._added = near.operator(values)
        self.guide = values if guide is None else guide

    def __call__(self, vectors: Floats) -> Floats:
        image = self._added(vectors)
        image += self.base(vectors)
        return image

    def equals(self, other: "System") -> bool:
        mine, theirs = ((*each.base.arrays, each.values) for each in (self, other))
        return all(map(np.array_equal, mine, theirs))


class Solver(ABC):
    """Q lies on the pattern `whole`, and D on `near`, which is its values `inner`."""

    #: Whether `invert` is exact. If not, it is random, and smooth in H for a given `batch`.
    exact: bool
    #: The iterations that an old factor may cost before a new one is the cheaper.
    patience: int
    #: The floating-point operations in the factorisations so far, and their number.
    flops = 0.0
    factorisations = 0

    def __init__(self, whole: Pattern, near: Pattern) -> None:
        self.whole = whole
        self.near = near
        #: The normal numbers that make one draw.
        self.width = whole.size
        numbers: Any = np.arange(len(whole))
        of_lead, of_rest = whole.split(numbers)
        if whole.lead and near.lead:
            of_lead = of_lead[whole.lead.space.find(near.lead.space.rows, near.lead.space.columns)]
        self.inner: Integers = np.append(of_lead, of_rest).astype(int)
        #: The matrix last factored. None if that failed.
        self.system: System | None = None

    def factor(self, system: System) -> None:
        if self.system and self.system.equals(system):
            return
        self.system = None
        self.factorisations += 1
        self._factor(system)
        self.system = system

    @abstractmethod
    def _factor(self, system: System) -> None: ...

    @abstractmethod
    def precondition(self, right: Floats) -> Floats:
        """Apply to each row a definite matrix that is close to H⁻¹."""

    @abstractmethod
    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """Apply H⁻¹ to each row, to within a relative `tolerance` in the norm of H."""

    @abstractmethod
    def invert(self, batch: int) -> tuple[float, Floats]:
        """log|H|, and H⁻¹ packed on `whole`: the F with tr(H⁻¹ M) = F · values(M).

        `batch` numbers the random vectors that an estimate may use.
        """

    def expect_draws(self) -> None:  # noqa: B027
        """Before the first factor: one that suits draws may then serve for solves too."""

    @abstractmethod
    def colour(self, white: Floats) -> Floats:
        """From rows of `width` standard normals, to rows with the covariance H⁻¹. The map does not
        depend on what is installed."""
