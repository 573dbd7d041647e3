"""Many samples, counted."""

from .study import COVERAGE_REPLICATIONS, SIEVE_DRAWS, coverage
