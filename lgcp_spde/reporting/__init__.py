"""A fit in words: the finding, the model, the methods, the report, and a notebook's display."""
