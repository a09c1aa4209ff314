"""Checked data: events, their times and their marks."""
