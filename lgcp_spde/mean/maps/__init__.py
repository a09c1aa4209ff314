"""Covariates that are given as rasters, polygons or series."""
