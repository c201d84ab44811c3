"""The point response of the parallel-beam normal operator, in closed form."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

#: Our operators whose point response this is. They have the attributes ``angles`` and ``dx``.
PARALLEL_BEAMS: set[type] = set()
#: Those whose preconditioner gains nothing from the sizes of their columns, which are slow to find.
EVEN_PROJECTORS: set[type] = set()


def parallel_beam(kind: type[T]) -> type[T]:
    """Declare that a class, though not its subclasses, has this point response."""
    PARALLEL_BEAMS.add(kind)
    return kind


def point_response(shape: tuple[int, ...], angles: np.ndarray, dx: Sequence[float]) -> np.ndarray:
    """Return the mean point response of a projector, without projecting.

    The origin is at index 0. Each view adds a line through it, whose profile is that of a
    pixel and a bin, twice.
    """
    response: Any = np.zeros(shape)
    for steps in np.stack([np.cos(angles), np.sin(angles)], axis=1) * dx:
        upright = abs(steps[1]) >= abs(steps[0])
        lines, (slant, step) = (response, steps) if upright else (response.T, steps[::-1])
        variance = (1 + step**2) / 6
        reach = int(np.ceil(3 * np.sqrt(variance) / abs(step)))
        line = (np.arange(len(lines)) - len(lines) // 2)[:, None]
        along = np.round(-line * slant / step).astype(int) + np.arange(-reach, reach + 1)
        profile = np.exp(-((line * slant + along * step) ** 2) / (2 * variance))
        profile *= (2 * np.abs(along) < lines.shape[1]) / np.sqrt(2 * np.pi * variance)
        np.add.at(lines, (line, along % lines.shape[1]), profile)
    return response
