"""What this process may use of its machine."""

import os

import jax

_LAST_SAFE = 0, 8  # the last JAX whose FFTs are known not to wait for threads that are waiting


def ffts_share_threads() -> bool:
    """Tell whether programs that run side by side could leave XLA no thread for their FFTs."""
    return jax.__version_info__[:2] > _LAST_SAFE


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
