"""Events of which only some are detected."""
