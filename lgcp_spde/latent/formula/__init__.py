"""The components that are written in the mean's formula: smooths and random effects."""
