"""`fit`, `build_model` and their sampler."""
