"""The history's weights for any kernel, whether the disc shears or stands still."""

from typing import Any

from lgcp_spde.arrays import Floats
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.terms.history_integral import history_weights
from lgcp_spde.terms.kernel import Kernel
from lgcp_spde.terms.lattice import Lattice, choose_lattice
from lgcp_spde.terms.sheared import ShearedLattice, choose_sheared, sheared_weights

AnyLattice = Lattice | ShearedLattice
Past = tuple[Floats, Floats]


def lattice_for(
    cells: Cells, kernel: Kernel, past: Past, fineness: int = 1, old: Any = None
) -> AnyLattice:
    """`old`, unless the kernel has outgrown it."""
    if kernel.frames:
        return choose_sheared(kernel, past, fineness, old)
    return choose_lattice(cells, kernel, past, fineness, old)


def weights_under(
    rule: Quadrature, kernel: Kernel, past: Past, lattice: AnyLattice | None = None
) -> Floats:
    """The weights, then their four derivatives: shape (5, place, time)."""
    lattice = lattice or lattice_for(rule.cells, kernel, past)
    if isinstance(lattice, ShearedLattice):
        return sheared_weights(rule, kernel, *past, lattice)
    return history_weights(rule, kernel, *past, lattice)
