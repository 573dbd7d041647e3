"""Short digests by which stored results recognise the settings that made them."""

import hashlib
import json
from typing import Any

import numpy as np


def digest(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint(*arrays: Any) -> str:
    """A digest of numbers, rounded so that last-digit noise between machines does not count."""
    return digest([[f"{value:.5e}" for value in np.ravel(array)] for array in arrays])


def probe_series(k: int, n: int) -> np.ndarray:
    """A fixed, irregular (k, n) input on which a user's function shows what it computes."""
    return np.sin(np.arange(1.0, k * n + 1) ** 1.5).reshape(k, n) + 3
