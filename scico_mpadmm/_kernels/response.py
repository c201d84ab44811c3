"""The point response of the parallel-beam normal operator, in closed form."""

from typing import Any

import numpy as np


def point_response(shape: tuple[int, ...], angles: np.ndarray, dx: Any) -> np.ndarray:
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
