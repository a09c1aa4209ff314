"""What a field leaves to the data: its mesh and knots, and the terms that it may gain."""
