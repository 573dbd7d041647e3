"""A process that is forked after JAX has started has none of its threads, and would hang."""

import os

_forked_too_late = False


def _note_fork() -> None:
    global _forked_too_late
    try:
        from jax._src.xla_bridge import _backends
    except ImportError:
        return
    _forked_too_late = bool(_backends)


def check_not_forked() -> None:
    if _forked_too_late:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it; start "
            'workers with multiprocessing.get_context("spawn"), or use joblib or Dask'
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
