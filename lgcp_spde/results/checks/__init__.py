"""Reasons to trust or distrust a fit, each with its remedy."""
