"""Weighting and filtering views for a filtered back projection."""

import numpy as np
from numpy.typing import ArrayLike

from .._shapes import AnyShape, PerBin, PerView
from .arc import covered_arc
from .lengths import Rays

_LEAST_FADE = 8  # bins, over which a weight changes smoothly enough to leave no ring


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


def cosine_weights(offsets: PerBin, rays: Rays, heights: AnyShape | float = 0.0) -> np.ndarray:
    """Return Feldkamp's weights for the rays at these `offsets` from the axis and `heights`.

    They are the cosines of their angles with the ray through the axis, over that of the square ray.
    """
    sideways = (offsets + rays.shift) / rays.distance
    length = np.sqrt(1 + sideways**2 + (heights / rays.distance) ** 2)
    return (1 + sideways * rays.shift / rays.distance) / length


def ray_weights(angles: PerView, offsets: PerBin, rays: Rays, lopsided: bool = False) -> np.ndarray:
    """Weight each ray by its view's share of the arc, less where its line is measured twice.

    Args:
        angles: Angle of each view.
        offsets: Of each bin from the axis.
        rays: The beam.
        lopsided: Whether to allow for lines that only the detector's longer side sees. The filtered
            views must then be followed beyond its shorter one.
    """
    arc = covered_arc(angles)
    own, opposite = np.ones((2, len(angles), len(offsets)))
    if not arc.full:
        ends = arc.span + arc.step
        overscan = max(ends - np.pi, arc.step)
        position = arc.positions[:, None] + arc.step / 2
        from_axis = rays.slants(offsets) - rays.slants(np.zeros(()))
        own *= _window(position, 0, ends, overscan)
        opposite *= _window((position + np.pi - 2 * from_axis) % (2 * np.pi), 0, ends, overscan)
    if lopsided:
        lines = rays.lines(offsets)
        low, high = rays.lines(offsets[[0, -1]] + [-0.5, 0.5])
        fade = max(min(-low, high, max(abs(low + high), _LEAST_FADE)), 1)
        own *= _window(lines, low, high, fade)
        opposite *= _window(-lines, low, high, fade)
    return arc.shares[:, None] * own / (own + opposite)


def _window(position: AnyShape, start: float, end: float, fade: float) -> np.ndarray:
    """Return 0 beyond `start` and `end`, and 1 from `fade` within them."""
    inside = np.minimum(position - start, end - position)
    return np.sin(np.pi / 2 * np.clip(inside / fade, 0, 1)) ** 2
