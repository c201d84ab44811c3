"""The default stop, which goes by the image and not by the residuals.

The distance from the minimizer falls about as a power of the iteration's number. So it is in
proportion to how far the image has moved in the last three tenths of its iterations, whatever the
size or the arc. The constants come from the benchmark ``ct.stop``, on seeds below 3000.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from .._shapes import Image, Series

_FIRST_PAUSE = 23  # iterations; before it the penalties still swing
_PAUSES_A_DOUBLING = 4  # of the iterations. Each costs about as much as one of them
_LAG = 2  # pauses between the images that are compared
_MOVE = 0.014  # of the image over that lag, at which its distance is 0.7% and rarely over 1.5%
# With fewer views the distance falls more slowly, and the move must be less in proportion.
_ENOUGH_VIEWS = 30
_LEAST_MOVE = 0.007
# The image can stand still for tens of iterations while the multipliers build up. Their moves are
# the residuals, which are then larger than this.
_RESIDUAL = 0.025
_PATIENCE = 300  # iterations, over three times the usual, by which they are far below that
_FAINTEST = 0.1  # of a typical pixel: an image that is fainter on the whole shows only air
_SAMPLE = 2**18  # pixels that are compared, at most
_DECAY = 1.5  # the power with which moves and residuals fall


def pauses() -> Iterator[int]:
    """Yield the numbers of iterations after which a run is looked at."""
    return (round(_FIRST_PAUSE * 2 ** (i / _PAUSES_A_DOUBLING)) for i in itertools.count())


def iterations_to(goal: float, value: float, done: int) -> float:
    """Return when a move or a residual that has this `value` should have fallen to `goal`."""
    return done * (value / goal) ** (1 / _DECAY)


class ImageStop:
    """Tells from a run's images at its :func:`pauses` when it is within about 1% of the minimizer.

    Args:
        typical: The order of the image's values.
        views: The number of views.
        smoothing: The TV weight over its default. A heavy one lets wide regions creep for long.
        may_restart: Whether a run that stalls can start again with a more accurate x-step.

    Attributes:
        samples: Some pixels of the image at each pause so far, by its number of iterations.
        has_stalled: Whether the residuals have stayed large for so long that it should restart.
        expected: The iterations that the run seems to need, or 0 if that cannot yet be told.
    """

    def __init__(self, typical: float, views: int, smoothing: float, may_restart: bool) -> None:
        self._may_restart = may_restart
        self.samples: dict[int, Series] = {}
        self.has_stalled = False
        self.expected = 0.0
        self._floor = _FAINTEST * typical
        move = np.clip(_MOVE * views / _ENOUGH_VIEWS, _LEAST_MOVE, _MOVE)
        self._goal = float(move / np.sqrt(max(smoothing, 1)))

    def is_met(self, image: Image, residual: float, done: int) -> bool:
        """Look at the `image` and the larger relative `residual` after `done` iterations."""
        passed = list(itertools.takewhile(lambda pause: pause <= done, pauses()))
        if done not in passed:
            return False
        self.has_stalled = self._may_restart and done > _PATIENCE and residual > _RESIDUAL
        now = self.samples[done] = _sample(image) / self._floor
        earlier = self.samples.get(passed[-1 - _LAG]) if len(passed) > _LAG else None
        if earlier is None:
            return False
        move = np.linalg.norm(now - earlier) / max(np.linalg.norm(now), np.sqrt(now.size))
        self.expected = iterations_to(self._goal, float(move), done)
        return bool(move <= self._goal and residual <= _RESIDUAL)


def _sample(image: Image) -> Series:
    """Return the same pixels of any image of this size, scattered so that no pattern is missed."""
    if image.size <= _SAMPLE:
        return image.ravel()
    return image.flat[np.random.default_rng(0).integers(image.size, size=_SAMPLE)]
