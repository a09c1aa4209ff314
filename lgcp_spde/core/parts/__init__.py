"""A whole model, as a list of equal parts that may share fields."""
