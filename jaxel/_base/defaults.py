"""Defaults that the command line shows without importing JAX."""


class DefaultCount(int):
    """A count that the user did not choose, so that ``rtol`` or a process may set another."""


class DefaultNumber(float):
    """A default that can be told from the same number when a user gives it."""


class DefaultName(str):
    """A default that can be told from the same word when a user gives it."""


BOUND_REPLICATIONS = DefaultCount(20_000)
COVERAGE_REPLICATIONS = SIMULATE_REPLICATIONS = DefaultCount(10_000)
COVERAGE_DRAWS = 199
DIMENSION = DefaultCount(1)
FIT_CALIBRATION = "auto"
FIT_DRAWS = 499
PENALTY = 0.5
