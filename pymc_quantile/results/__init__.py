"""Summaries, ranks, prediction and plots, from a result alone."""
