"""How far a volume is: its bar, which also moves within a slab, and the time that it will take."""

import logging
import threading
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path

from tqdm import tqdm

from .slabs import Slab

_LOG = logging.getLogger(__package__)
_FORMAT = "{l_bar}{bar}| {n:.0f}/{total} slices [{elapsed}<{remaining}]"
_SECONDS_A_REPORT = 0.5  # of a worker. It is also how long the reports of one batch may take
_SECONDS_TO_TELL = 20  # of progress, from which its rate is taken
_WORTH_TELLING = 60  # seconds that are left
_NEARLY_DONE = 0.95  # the share at which a slab stays that outlasts its estimate
_ADVICE = (
    "To shorten it, raise --binning, take fewer --rows or --views, or send it to more machines "
    "with --scheduler. If it is stopped, the same command goes on."
)


class ProgressFile:
    """Where a worker says what share of its slab is done, if it can see the file's folder."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._written = -_SECONDS_A_REPORT

    def __call__(self, share: float) -> None:
        if time.monotonic() - self._written >= _SECONDS_A_REPORT:
            self._written = time.monotonic()
            with suppress(OSError):
                self._path.write_text(f"{share}\n")

    def read(self) -> float | None:
        """Return the share, if the worker has told it."""
        with suppress(OSError, ValueError):
            return float(self._path.read_text())
        return None


class VolumeProgress:
    """Shows how many of the `total` slices are done, and says once how long the rest will take.

    Args:
        total: Number of slices in the volume.
        waiting: Number of those that are still to be solved.
        shown: Whether to show the bar; ``None`` for only on a terminal.
    """

    def __init__(self, total: int, waiting: int, shown: bool | None) -> None:
        self._total = total
        self._finished = total - waiting
        self._position = float(self._finished)
        self._shares: dict[Slab, float] = {}
        self._files: dict[Slab, ProgressFile] = {}
        self._start: tuple[float, float] | None = None  # time and position, after compilation
        self._has_told = False
        self._is_closed = False
        self._lock = threading.Lock()
        hidden = None if shown is None else not shown
        self._bar = tqdm(
            total=total, initial=self._finished, disable=hidden, bar_format=_FORMAT, smoothing=0
        )

    def report(self, slab: Slab, share: float) -> None:
        """Note that this `share` of `slab` is done. Once the bar is closed, end its thread."""
        if self._is_closed:
            raise CancelledError
        with self._lock:
            self._shares[slab] = min(share, _NEARLY_DONE)
            self._move()

    def listen(self, slab: Slab, path: Path) -> ProgressFile:
        """Return the means by which another process reports on `slab`."""
        path.unlink(missing_ok=True)
        return self._files.setdefault(slab, ProgressFile(path))

    def poll(self) -> None:
        """Take in what other processes have reported."""
        for slab, file in self._files.items():
            if (share := file.read()) is not None:
                self.report(slab, share)

    def finish(self, slab: Slab) -> None:
        """Note that `slab` is finished."""
        with self._lock:
            self._shares.pop(slab, None)
            self._files.pop(slab, None)
            self._finished += len(slab.core)
            self._move()

    def close(self) -> None:
        """Leave the bar as it is."""
        self._is_closed = True
        self._bar.close()

    def _move(self) -> None:
        position = self._finished + sum(len(s.core) * share for s, share in self._shares.items())
        self._bar.update(max(position - self._position, 0))
        self._position = max(position, self._position)
        now = time.monotonic()
        if self._start is None or now - self._start[0] < _SECONDS_A_REPORT:
            self._start = (self._start or (now,))[0], position
        began, then = self._start
        if not self._has_told and now - began >= _SECONDS_TO_TELL and position > then:
            left = (self._total - position) * (now - began) / (position - then)
            self._has_told = left >= _WORTH_TELLING
            if self._has_told:
                self._bar.clear()
                _LOG.info("Expected time: about %s more. %s", _in_words(left), _ADVICE)


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
