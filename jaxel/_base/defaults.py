"""Defaults that the command line shows without importing JAX."""

BOUND_REPLICATIONS = 20_000
COVERAGE_REPLICATIONS = 10_000
COVERAGE_DRAWS = 199
FIT_CALIBRATION = "auto"
FIT_DRAWS = 499
PENALTY = 0.5
