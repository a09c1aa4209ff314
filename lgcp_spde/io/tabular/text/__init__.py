"""Tables that are held as lines of text."""
