"""Defaults that the command line shows without importing JAX."""


class DefaultCount(int):
    """A number of replications that the user did not choose, so that ``rtol`` may go beyond it."""


BOUND_REPLICATIONS = DefaultCount(20_000)
COVERAGE_REPLICATIONS = SIMULATE_REPLICATIONS = DefaultCount(10_000)
COVERAGE_DRAWS = 199
FIT_CALIBRATION = "auto"
FIT_DRAWS = 499
PENALTY = 0.5
