"""The regression's log posterior and its sampler, compiled."""
