"""Evidence from pairs of events, which needs no field and no fit."""
