"""Sampling the groups whose rows cannot be integrated out: crossing intervals and noisy readings."""
