"""The terms of the log-intensity, and their priors."""
