"""The regression study: `python -m benchmarks.regression`."""
