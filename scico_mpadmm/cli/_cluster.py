"""Reaching a Dask cluster from the command line."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

_LOG = logging.getLogger("scico_mpadmm.ct")
_CONNECT_SECONDS = 10


@contextmanager
def dask_executor(address: str | None) -> Iterator[dict[str, Any]]:
    """Yield the arguments of ``reconstruct_volume`` that send its slices to `address`, if any."""
    if address is None:
        yield {}
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise ImportError(
            "--scheduler needs Dask: install the package with its dask extra."
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach the Dask scheduler at '{address}': {error}") from error
    with client:
        threads = client.nthreads()
        state = f"{len(threads)} workers" if threads else "waiting for its first worker"
        _LOG.info("Dask cluster at %s: %s.", address, state)
        try:
            yield {
                "executor": client.get_executor(pure=False),
                "chunk_size": max(8, sum(threads.values())),
            }
        except (KilledWorker, CancelledError) as error:
            raise OSError(
                f"The Dask cluster at {address} failed ({type(error).__name__}: {error}). "
                "Finished slices are kept: repeat the command to go on."
            ) from error
