"""Reasons to trust or distrust a fit: checks, tests and residuals."""
