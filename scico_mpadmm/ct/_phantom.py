"""The object and the noise of the paper's CT problem."""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import integer, number

_SUBSAMPLES = 8


def siemens_star(size: int = 256, sectors: int = 8) -> np.ndarray:
    """Return a Siemens star whose alternate triangular sectors have the value 1.

    Args:
        size: Side of the image in pixels. The star's radius is 120/256 of it.
        sectors: Number of sectors, bright and dark together: even, and at least 4.
    """
    size = integer("size", size)
    if integer("sectors", sectors, least=4) % 2:
        raise ValueError(f"sectors must be even; got {sectors}.")
    width = 2 * np.pi / sectors
    image = np.zeros((size, size))
    offsets = (np.arange(_SUBSAMPLES) + 0.5) / _SUBSAMPLES - size / 2
    for down in offsets:
        for across in offsets:
            row, column = np.arange(size)[:, None] + down, np.arange(size) + across
            sector, within = np.divmod(np.arctan2(-row, column), width)
            reach = np.hypot(row, column) * np.cos(within - width / 2) / np.cos(width / 2)
            image += (sector % 2 == 0) & (reach <= size * 120 / 256)
    return (image / _SUBSAMPLES**2).astype(np.float32)


def salt_and_pepper(sinogram: ArrayLike, fraction: float = 0.25, seed: int = 0) -> np.ndarray:
    """Return a copy of `sinogram` with some values, at random, set to 0 or to its maximum.

    Args:
        sinogram: The clean values.
        fraction: Share of the values that is replaced, half of them by each.
        seed: Seed of the random choice.
    """
    if number("fraction", fraction, least=0) > 1:
        raise ValueError(f"fraction must be at most 1; got {fraction}.")
    noisy = np.array(sinogram)
    chosen = np.random.default_rng(seed).permutation(noisy.size)[: round(fraction * noisy.size)]
    noisy.flat[chosen] = np.where(np.arange(chosen.size) % 2, noisy.max(), 0)
    return noisy
