"""Answers from a regression: its quantiles at any rows, its coefficients, and checks of its formula."""
