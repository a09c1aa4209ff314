"""The mean of the predictor: a formula over covariates, and an offset."""
