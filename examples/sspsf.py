"""Grow a galaxy with the SSPSF automaton, and find its triggering with the continuous model."""

import shapely

import lgcp_spde as ls
from lgcp_spde.galaxy import SSPSF

arms = SSPSF(triggered=0.28, rotation=ls.Rotation(radius=[1], speed=[10])).simulate(300, seed=0)
arms.plot().savefig("arms.png")
print(arms.estimate())

# A small disc below the percolation threshold gives a catalogue of a survey's size.
curve = ls.Rotation(radius=[4], speed=[0.5])
events = SSPSF(spontaneous=0.006, triggered=0.08, rings=20, rotation=curve).simulate(60, 0).events()
events = ls.bin_times(events.assign(t=events["step"] - 60.5), width=1)

window = ls.Window(shapely.Point(0, 0).buffer(20.05), time=(-60, 0))
field = ls.Matern(ls.build_mesh(window, max_edge=5))
fit = ls.Model(window, field=field, history=ls.Hawkes(rotation=curve)).fit(
    events, method="eb", outside="history", imputations=3
)
print(fit.derived())
print(fit.test_history().T)
