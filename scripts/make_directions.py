"""Write the direction numbers of SciPy's Sobol sequence: 16 bits, for 8 cosines of 200 moments."""

from pathlib import Path

import numpy as np
from scipy.stats import qmc

from jaxel.processes import _brownian

BITS, DIMENSIONS = 16, 1600


def direction(bit: int) -> np.ndarray:
    """Read off the points at which the Gray code gains this bit."""
    sequence = qmc.Sobol(DIMENSIONS, scramble=False)
    if bit:
        sequence.fast_forward(2**bit - 1)
    before, after = (sequence.random(2) * 2**BITS).astype(np.uint16)
    return before ^ after


if __name__ == "__main__":
    directions = np.array([direction(bit) for bit in range(BITS)])
    np.save(Path(_brownian.__file__).with_name(_brownian.DIRECTIONS), directions)
