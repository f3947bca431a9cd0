"""Quantile regression: formulas, their model and its sampler."""
