"""Approximate Bayesian inference for log-Gaussian Cox-Hawkes processes in space and time."""

from lgcp_spde._util.errors import DataWarning, ExplosionError, FitWarning, InputError
from lgcp_spde.comparison import compare
from lgcp_spde.data.marks import Marks
from lgcp_spde.data.recording import Recording
from lgcp_spde.data.times import bin_times
from lgcp_spde.fit import Fit
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes, Rotation
from lgcp_spde.io.catalogue.events import read_events
from lgcp_spde.io.covariates import read_covariate
from lgcp_spde.io.meshes import read_mesh, write_mesh
from lgcp_spde.io.windows import read_window
from lgcp_spde.joint import Joint
from lgcp_spde.latent.terms import AR1, Matern
from lgcp_spde.loading import load
from lgcp_spde.mean.maps.layers import Grid, Regions, TimeSeries
from lgcp_spde.model import Model
from lgcp_spde.observations.counts import Counts
from lgcp_spde.observations.detection.detection import Detection
from lgcp_spde.observations.measured.response import Response
from lgcp_spde.pairs import pair_tests
from lgcp_spde.parameters.priors import LogNormal, Normal, PCRange, PCSigma, PCTime
from lgcp_spde.survey import fit_many

__version__ = "0.3.0"

__all__ = [
    "AR1",
    "Counts",
    "DataWarning",
    "Detection",
    "ExplosionError",
    "Fit",
    "FitWarning",
    "Grid",
    "Hawkes",
    "InputError",
    "Joint",
    "LogNormal",
    "Marks",
    "Matern",
    "Mesh",
    "Model",
    "Normal",
    "PCRange",
    "PCSigma",
    "PCTime",
    "Recording",
    "Regions",
    "Response",
    "Rotation",
    "TimeSeries",
    "Window",
    "bin_times",
    "build_mesh",
    "compare",
    "fit_many",
    "load",
    "pair_tests",
    "read_covariate",
    "read_events",
    "read_mesh",
    "read_window",
    "write_mesh",
]
