"""Coordinate systems, and how each distorts distances."""
