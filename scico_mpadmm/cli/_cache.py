"""JAX's cache of compiled programs, kept from one run of the command to the next.

It is set through the environment, which JAX reads on import and worker processes inherit. The
command bounds its size itself, since JAX's own bound needs another package and a lock.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

_MOST_BYTES = 256 * 2**20
_FAILURES = tuple(f"Error {verb} persistent compilation cache" for verb in ("reading", "writing"))


def folder() -> Path:
    """Return the cache's place in the user's own cache folder."""
    return user_cache_path("scico-mpadmm", appauthor=False, opinion=False) / "jax"


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Keep compiled programs during the block, unless JAX is in use or has a cache already."""
    path = _prepared() if wanted and not _is_settled() else None
    if path is None:
        yield
        return
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    added = {name: value for name, value in settings.items() if name not in os.environ}
    os.environ.update(added)
    failures: list[object] = []
    show = warnings.showwarning

    def note(message: Warning | str, *args: object, **kwargs: object) -> None:
        if str(message).startswith(_FAILURES):
            failures.append(message)
        else:
            show(message, *args, **kwargs)  # type: ignore[arg-type]

    warnings.showwarning = note
    try:
        yield
    finally:
        warnings.showwarning = show
        for name in added:
            del os.environ[name]
        # JAX never overwrites a damaged entry, so it would cost its time in every run.
        _trim(path, 0 if failures else _MOST_BYTES)


def _is_settled() -> bool:
    return "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ


def _prepared() -> Path | None:
    try:
        path = folder()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)  # its entries are run as code
    except (OSError, RuntimeError):
        return None
    return path if os.access(path, os.W_OK) else None


def _trim(path: Path, most: int) -> None:
    """Delete the entries that were used least recently, until the rest take `most` bytes."""
    with suppress(OSError):
        entries = [(entry.stat(), entry) for entry in path.glob("*-cache")]
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_atime):
            most -= status.st_size
            if most < 0 or not status.st_size:
                entry.unlink(missing_ok=True)
