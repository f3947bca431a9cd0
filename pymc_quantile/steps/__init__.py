"""Step methods, and the reading of a model that they rest on."""
