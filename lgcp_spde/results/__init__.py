"""Tables, checks and plots of a fit."""
