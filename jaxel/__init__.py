"""A JAX Monte Carlo engine for empirical likelihood on time series."""

import lazy_loader

from ._base import forks as _forks  # noqa: F401  # it must see every fork from now on

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
