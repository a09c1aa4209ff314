"""The events that a history adds to those of the background, or removes."""
