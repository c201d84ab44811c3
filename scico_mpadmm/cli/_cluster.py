"""Reaching a Dask cluster from the command line, and saying in one line what went wrong with it."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from typing import Any

from .. import __version__

_LOG = logging.getLogger("scico_mpadmm.ct")
_CONNECT_SECONDS = 10
_GRACE_SECONDS = 15  # for a worker to come back, as one that its nanny restarts does
_POLL_SECONDS = 0.5
_GO_ON = "Finished slices are kept: repeat the command to go on."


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
    with _without_dask_logs():
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(f"Cannot reach the Dask scheduler at '{address}': {error}") from error
        with client:
            _check_installations(client, address)
            threads = client.nthreads()
            state = f"{len(threads)} workers" if threads else "waiting for its first worker"
            _LOG.info("Dask cluster at %s: %s.", address, state)
            with _WatchedExecutor(client, address, bool(threads)) as executor:
                try:
                    yield {"executor": executor, "chunk_size": max(8, sum(threads.values()))}
                except (KilledWorker, CancelledError) as error:
                    raise OSError(
                        f"The Dask cluster at {address} failed ({type(error).__name__}: {error}). "
                        f"{_GO_ON}"
                    ) from error


def _check_installations(client: Any, address: str) -> None:
    """Refuse a cluster in which a machine lacks this version of the package."""

    def installed() -> str | None:  # local, so that it travels whole and needs no import
        try:
            return str(__import__("scico_mpadmm").__version__)
        except ImportError:
            return None

    machines = {f"scheduler at {address}": client.run_on_scheduler(installed)}
    machines |= {f"worker at {name}": found for name, found in client.run(installed).items()}
    for machine, found in machines.items():
        if found != __version__:
            has = f"has scico-mpadmm {found}" if found else "lacks the package scico-mpadmm"
            raise ImportError(
                f"The Dask {machine} {has}. Install version {__version__} for the scheduler and "
                "for every worker."
            )


class _WatchedExecutor(Executor):
    """Dask's executor, but with tasks that fail once the scheduler or all the workers are lost.

    Dask's own tasks wait for ever for a worker, and end without a reason with the scheduler.
    """

    def __init__(self, client: Any, address: str, has_workers: bool) -> None:
        self._client, self._address = client, address
        self._last_seen = time.monotonic() if has_workers else None
        self._tasks: dict[Future[Any], Any] = {}
        self._failure: OSError | None = None
        self._lock, self._closing = threading.RLock(), threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Run `function` on a worker."""
        future: Future[Any] = Future()
        with self._lock:
            self._notice_lost_scheduler()
            if self._failure is not None:
                raise self._failure
            task = self._tasks[future] = self._client.submit(function, *args, **kwargs, pure=False)
        task.add_done_callback(lambda _: self._collect(future, task))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop watching. Closing the client then cancels the tasks."""
        self._closing.set()

    def _collect(self, future: Future[Any], task: Any) -> None:
        if self._closing.is_set():  # a client that is closing may never answer
            return
        try:
            result, failure = task.result(), None
        except (Exception, CancelledError) as error:
            result, failure = None, error
        with self._lock:
            self._notice_lost_scheduler()
            if self._tasks.pop(future, None) is None or not future.set_running_or_notify_cancel():
                return
        future.set_result(result) if failure is None else future.set_exception(failure)

    def _watch(self) -> None:
        while self._failure is None and not self._closing.wait(_POLL_SECONDS):
            workers = None
            with suppress(Exception):  # whatever the cause, the client's status tells the outcome
                workers = len(self._client.nthreads())
            self._notice_lost_scheduler()
            now = time.monotonic()
            if workers:
                self._last_seen = now
            elif workers == 0 and now - (self._last_seen or now) > _GRACE_SECONDS:
                self._fail(
                    f"The Dask cluster at {self._address} has lost all its workers, and none came "
                    f"back within {_GRACE_SECONDS:g} s."
                )

    def _notice_lost_scheduler(self) -> None:
        if self._client.status != "running":
            self._fail(f"The connection to the Dask scheduler at {self._address} was lost.")

    def _fail(self, cause: str) -> None:
        with self._lock:
            self._failure = self._failure or OSError(f"{cause} {_GO_ON}")
            while self._tasks:
                future, _ = self._tasks.popitem()
                if future.set_running_or_notify_cancel():
                    future.set_exception(self._failure)


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Keep back the tracebacks that Dask logs for the failures that are reported here."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings():
            # A slab's rows must travel with its task, since workers need not share a disk.
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
