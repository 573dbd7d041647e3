"""The loop of a study: cells in, summaries out. Batches, devices, the cluster and checkpoints.

Its names load when they are used, so a process that only calls a user's Python imports no JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
