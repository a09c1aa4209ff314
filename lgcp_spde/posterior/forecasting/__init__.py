"""What comes after the fitted events: forecasts, waits and held-out scores."""
