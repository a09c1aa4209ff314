"""The kinds of observation: single events, and counts in bins."""
