"""The outline of a window, found from its events."""
