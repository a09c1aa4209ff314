"""Dates, durations and time zones."""
