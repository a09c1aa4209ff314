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


#: Of a free kernel: the sd of its heights' prior, and its features.
SD = "history.sd"
NET = "history.net_effect"
HOLE = "history.hole_radius"
RIM = "history.rim_radius"
SPEED = "history.speed"


#: Among a user's parameters: a free kernel, as a table.
KERNEL = "history.kernel"
