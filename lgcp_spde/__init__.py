"""Approximate Bayesian inference for log-Gaussian Cox-Hawkes processes in space and time."""

from lgcp_spde.errors import DataWarning, ExplosionError, FitWarning, InputError
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.inference.timing import bin_times
from lgcp_spde.io.meshes import read_mesh, write_mesh
from lgcp_spde.io.tables import read_events
from lgcp_spde.model import Model
from lgcp_spde.results.comparison import compare
from lgcp_spde.results.fit import Fit
from lgcp_spde.survey import fit_many
from lgcp_spde.terms.hawkes import Hawkes
from lgcp_spde.terms.matern import Matern
from lgcp_spde.terms.priors import LogNormal, Normal, PCRange, PCSigma, PCTime
from lgcp_spde.terms.rotation import Rotation

__version__ = "0.1.0"

__all__ = [
    "DataWarning",
    "ExplosionError",
    "Fit",
    "FitWarning",
    "Hawkes",
    "InputError",
    "LogNormal",
    "Matern",
    "Mesh",
    "Model",
    "Normal",
    "PCRange",
    "PCSigma",
    "PCTime",
    "Rotation",
    "Window",
    "bin_times",
    "build_mesh",
    "compare",
    "fit_many",
    "read_events",
    "read_mesh",
    "write_mesh",
]
