"""Plots. Each takes `ax=` and returns the axes; Matplotlib is imported only when one is drawn."""
