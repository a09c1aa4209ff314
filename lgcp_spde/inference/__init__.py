"""Fitting and simulation."""
