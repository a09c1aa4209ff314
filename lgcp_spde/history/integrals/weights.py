"""The weights under a log-linear history, by the method that suits its kernel."""

from typing import Any

from lgcp_spde._util.arrays import Floats
from lgcp_spde.data.catalogue import Past
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.history.integrals.lattice import Lattice, choose_lattice
from lgcp_spde.history.integrals.on_lattice import history_weights
from lgcp_spde.history.integrals.scatter import Scatter, choose_scatter, scattered_weights
from lgcp_spde.history.integrals.sheared import ShearedLattice, choose_sheared, sheared_weights
from lgcp_spde.history.kernel import Kernel

AnyLattice = Lattice | ShearedLattice | Scatter


def lattice_for(
    rule: Quadrature, kernel: Kernel, past: Past, fineness: int = 1, old: Any = None
) -> AnyLattice:
    """`old`, unless the kernel has outgrown it."""
    if not kernel.closed_form:
        return choose_scatter(rule, kernel, past, fineness, old)
    if kernel.frames:
        return choose_sheared(kernel, (past[0], past[1]), fineness, old)
    return choose_lattice(rule.cells, kernel, (past[0], past[1]), fineness, old)


def weights_under(
    rule: Quadrature, kernel: Kernel, past: Past, lattice: AnyLattice | None = None
) -> Floats:
    """The weights, then their derivatives: shape (row, place, time)."""
    lattice = lattice or lattice_for(rule, kernel, past)
    if isinstance(lattice, Scatter):
        return scattered_weights(rule, kernel, past, lattice)
    if isinstance(lattice, ShearedLattice):
        return sheared_weights(rule, kernel, past[0], past[1], lattice)
    return history_weights(rule, kernel, past[0], past[1], lattice)
