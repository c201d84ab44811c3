"""Weighting and filtering views for a filtered back projection."""

import numpy as np
from numpy.typing import ArrayLike

from .._shapes import PerBin, PerView, Sinogram
from .arc import covered_arc


def ramp_filtered(sinogram: ArrayLike, shape: tuple[int, ...], weights: ArrayLike) -> np.ndarray:
    """Weight a sinogram, which must have this `shape`, and filter it along its bins."""
    if np.shape(sinogram) != shape:
        raise ValueError(f"sinogram must have shape {shape}; got {np.shape(sinogram)}.")
    bins = shape[-1]
    lag = np.fft.fftfreq(2 * bins, 1 / (2 * bins)).round()
    ramp = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(np.abs(lag), 1)) ** 2, 0)
    ramp[0] = 1 / 4
    spectrum = np.fft.rfft(np.asarray(sinogram) * weights, 2 * bins) * np.fft.rfft(ramp)
    return np.fft.irfft(spectrum)[..., :bins]


def ray_weights(angles: PerView, fan_angles: PerBin) -> np.ndarray:
    """Weight each ray by its view's share of the arc, less where its line is measured twice."""
    arc = covered_arc(angles)
    if arc.full:
        return arc.shares[:, None] / 2
    ends = arc.span + arc.step

    def window(position: Sinogram) -> np.ndarray:
        inside = np.minimum(position, ends - position)
        return np.sin(np.pi / 2 * np.clip(inside / max(ends - np.pi, arc.step), 0, 1)) ** 2

    position = arc.positions[:, None] + arc.step / 2
    own, opposite = window(position), window((position + np.pi - 2 * fan_angles) % (2 * np.pi))
    return arc.shares[:, None] * own / (own + opposite)
