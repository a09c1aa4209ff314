"""Measuring and reducing the errors of integration and of random probes."""
