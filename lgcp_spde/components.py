"""What it takes to write a latent component or a family of your own. The manual shows how."""

from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.precision import SparsePrecision
from lgcp_spde.likelihoods.family import Family, log_gamma
from lgcp_spde.parameters.hyperparameters import Between, Parameter

__all__ = ["Between", "Component", "Family", "Parameter", "SparsePrecision", "log_gamma"]
