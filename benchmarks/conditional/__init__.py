"""`ConditionalQuantile` beside `pm.AsymmetricLaplace`, in the same models."""
