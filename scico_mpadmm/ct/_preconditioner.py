r"""Fourier symbols that approximate :math:`A^H A`, for preconditioning."""

import weakref
from typing import Any

import jax
import numpy as np

from ..optimize._steps._fourier import point_response, spectrum
from ._projectors.radon import Radon

_STENCIL = 5  # a response that fits in this many pixels a side is exact, and needs no window

_known: weakref.WeakKeyDictionary[Any, jax.Array] = weakref.WeakKeyDictionary()


def symbol(op: Any) -> jax.Array:
    """Return the transform of the windowed point response of an operator's normal operator.

    With few views the response is a star of lines that would wrap around the image. The window
    fades them out, and keeps the transform positive between the views.
    """
    if op not in _known:
        ndims = len(op.input_shape)
        response = _star(op) if type(op) is Radon else point_response(op, ndims)
        if np.count_nonzero(response) > _STENCIL**ndims:
            radius = np.sqrt(sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in op.input_shape))))
            response = response * np.maximum(1 - 2 * radius, 0) ** 2
        _known[op] = jax.device_put(spectrum(response, ndims, op.input_dtype))
    return _known[op]


def _star(op: Radon) -> np.ndarray:
    """Return the mean point response of a projector, without projecting.

    Each view adds a line through the origin, whose profile is that of a pixel and a bin, twice.
    """
    response: Any = np.zeros(op.input_shape)
    for steps in np.stack([np.cos(op.angles), np.sin(op.angles)], axis=1) * op.dx:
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
