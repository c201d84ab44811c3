"""The progress bar of a volume, which also moves within a slice or a slab."""

from tqdm import tqdm

_FORMAT = "{l_bar}{bar}| {n:.0f}/{total} slices [{elapsed}<{remaining}]"


class Bar:
    """Shows how many of the `total` slices are done, and the time that is left.

    Args:
        total: Number of slices in the volume.
        waiting: Number of slices in each task that is still to be solved, in their order.
        shown: Whether to show the bar; ``None`` for only on a terminal.
    """

    def __init__(self, total: int, waiting: list[int], shown: bool | None) -> None:
        self._waiting = iter(waiting)
        self._current = next(self._waiting, 0)
        self._done = total - sum(waiting)
        hidden = None if shown is None else not shown
        self._bar = tqdm(
            total=total, initial=self._done, disable=hidden, bar_format=_FORMAT, smoothing=0
        )

    def report(self, share: float) -> None:
        """Note that about this `share` is done of the first task that is not finished."""
        self._move_to(self._done + share * self._current)

    def finish(self, slices: int) -> None:
        """Note that a task with so many `slices` is finished."""
        self._done += slices
        self._current = next(self._waiting, 0)
        self._move_to(self._done)

    def close(self) -> None:
        """Leave the bar as it is."""
        self._bar.close()

    def _move_to(self, slices: float) -> None:
        self._bar.update(max(slices - self._bar.n, 0))
