"""A process that is forked after JAX has started has none of its threads, and would hang."""

import contextlib
import os
import sys

_used_here = False
_forked_too_late = False


def _jax_has_started() -> bool:
    # JAX has no public word for it. Without this private one, only jaxel's own use is seen.
    backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    return _used_here or bool(backends)


def _note_fork() -> None:
    global _forked_too_late
    _forked_too_late = _jax_has_started()


def _note_earlier_fork() -> None:
    """Jaxel may be imported only after the fork. Then JAX has started, yet has no threads."""
    with contextlib.suppress(OSError):
        if len(os.listdir("/proc/self/task")) == 1:
            _note_fork()


def check_not_forked() -> None:
    global _used_here
    if _forked_too_late:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it; start "
            'workers with multiprocessing.get_context("spawn"), or use joblib or Dask'
        )
    _used_here = True


_note_earlier_fork()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
