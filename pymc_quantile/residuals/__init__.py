"""The pilot fit, which learns the residual distribution G of the tilted density."""
