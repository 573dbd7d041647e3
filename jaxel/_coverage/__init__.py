"""Many samples, counted."""

from .study import coverage
