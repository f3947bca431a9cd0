"""The default model, exact posteriors and the layout of a result."""
