"""What it takes to write a latent component of your own. docs/own-components.md shows how."""

from lgcp_spde.core.component import Component
from lgcp_spde.core.precision import SparsePrecision
from lgcp_spde.parameters.hyperparameters import Parameter

__all__ = ["Component", "Parameter", "SparsePrecision"]
