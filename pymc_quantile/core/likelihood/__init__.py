"""One Dirichlet: cell probabilities, censored values, the likelihood of a quantile, and draws of θ."""
