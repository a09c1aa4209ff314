"""Sizing, executors and checkpoints."""
