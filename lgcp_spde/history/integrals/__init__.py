"""Integrals of a history over the window."""
