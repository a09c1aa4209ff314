"""Star clusters, from sky positions and ages to a model; and the SSPSF automaton.

Lengths are in kpc and times in Myr, with today at t = 0.
"""

from lgcp_spde.galaxy.automaton import SSPSF
from lgcp_spde.galaxy.clusters import read_clusters
from lgcp_spde.galaxy.disc import Disc
from lgcp_spde.galaxy.footprint import read_footprint
from lgcp_spde.galaxy.record import StarRecord
from lgcp_spde.galaxy.terms import model_terms

__all__ = ["SSPSF", "Disc", "StarRecord", "model_terms", "read_clusters", "read_footprint"]
