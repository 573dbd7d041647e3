"""What a fit uses unless told otherwise. docs/which-method.md holds the evidence."""

CALIBRATION = "sieve"
DRAWS = 499


def default_block_size(n: int, *, mean: bool) -> int:
    """A VAR describes products of series less well than a series, so they get longer blocks."""
    return max(round((1 if mean else 1.5) * n**0.5), 1)
