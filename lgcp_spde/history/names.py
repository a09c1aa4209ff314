"""The names of the history's parameters, and of the quantities that stand in for them."""

ALPHA = "history.alpha"
BETA = "history.beta"
WIDTH = "history.sigma"
ETA = "history.eta"
P = "history.p"
TAU = "history.tau"
Q = "history.q"
GAMMA = "history.gamma"
WIDENING = "history.widening"
SATURATION = "history.saturation"
RECOVERY = "history.recovery"
BRANCHING = "history.branching_ratio"
PEAK = "history.peak_jump"
#: The effect at the place of an event, as it begins, if the event's mark is CENTRE.
JUMP = "history.jump"
CENTRE = "history.centre"
#: Among the starting values: twice the marks' sd, per which gamma and the widening are searched.
MARK_UNIT = "history.mark_unit"
#: Among the starting values: the jump that an entry of 1 in z stands for.
UNIT = "history.unit"
