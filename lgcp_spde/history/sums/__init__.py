"""Sums of a kernel over past events."""
