"""How much clustering the field has on scales finer than its mesh and knots."""

import numpy as np
from scipy.integrate import trapezoid

from lgcp_spde.terms.hawkes import Kernel
from lgcp_spde.terms.matern import SPECTRA, spectral_mass


def unresolved_covariance(
    nu: float, range_: float, theta: float, node_density: float, step: float, kernel: Kernel
) -> float:
    """The correlation that the discretised field misses, averaged over the history kernel.

    The mesh is taken to carry the lowest wavenumbers, one for each node, and the knots the
    frequencies up to π / step. A `theta` of 0 means a field that is constant in time.
    """
    a, b, c = SPECTRA[nu]
    kappa_squared = 8 * nu / range_**2

    def in_space(limit: float) -> float:
        s = np.append(0, np.geomspace(1e-6 * min(limit, 1), limit, 2000))
        response = np.exp(-s * kappa_squared * kernel.widths.prod() / 2)
        return trapezoid(response / (a + b * s + c * s**2), s) / spectral_mass(nu)

    beta, rho = kernel.beta, kernel.recovery
    whole = resolved = np.exp(-theta * rho) * beta / (beta + theta)
    if theta:
        omega = np.append(0, np.geomspace(1e-4 * min(theta, beta, 1 / step), np.pi / step, 4000))
        response = beta * (beta * np.cos(omega * rho) - omega * np.sin(omega * rho))
        spectrum = 2 * theta / np.pi / (theta**2 + omega**2)
        resolved = trapezoid(spectrum * response / (beta**2 + omega**2), omega)
    return float(
        in_space(1e10) * whole - in_space(4 * np.pi * node_density / kappa_squared) * resolved
    )
