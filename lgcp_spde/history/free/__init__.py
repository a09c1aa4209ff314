"""A kernel of free shape: its basis, its prior, its integral, and how the data lay it out."""
