"""Exact simulation of events."""
