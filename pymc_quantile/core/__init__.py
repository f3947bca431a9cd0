"""Array maths: cell probabilities, the censoring recursion, random draws and Gibbs kernels."""
