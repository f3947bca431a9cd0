"""Bayesian inference on quantiles of grouped, often censored data."""
