"""The answers of a posterior on a support, as `fit` and grouped models give it."""
