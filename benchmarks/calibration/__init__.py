"""How well the defaults cover and estimate, beside two rivals: `python -m benchmarks.calibration`."""
