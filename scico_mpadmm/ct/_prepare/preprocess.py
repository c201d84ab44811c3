"""From detector counts to line integrals. NaN marks a value that was not measured."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# A pixel whose response to the open beam is below this share of its row's is dead.
_DEAD_RESPONSE = 0.01


def finite_mean(values: NDArray, axis: int) -> NDArray:
    """Average the finite entries along `axis`, giving NaN where there is none."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0).sum(axis, dtype=np.float64) / finite.sum(axis)


def bin_detector(sinogram: ArrayLike, factor: int) -> NDArray:
    """Average each run of `factor` neighbouring detector bins.

    Values that are not finite are left out of the average, and a run that has no other gives NaN.
    Bins left over at the high end are dropped.

    Args:
        sinogram: Line integrals, with the detector bins on the last axis.
        factor: Number of bins that become one.

    Returns:
        Floating point array whose last axis has length ``bins // factor``.
    """
    sinogram = np.asarray(sinogram)
    bins = sinogram.shape[-1]
    if not isinstance(factor, int | np.integer) or not 1 <= factor <= bins:
        raise ValueError(f"binning must be a whole number from 1 to {bins}, not {factor!r}.")
    runs = sinogram[..., : bins - bins % factor].reshape(*sinogram.shape[:-1], -1, factor)
    means = finite_mean(runs, -1)
    # Single-precision data give the same averages whatever type they are held in.
    with np.errstate(over="ignore"):
        if np.array_equal(sinogram.astype(np.float32), sinogram, equal_nan=True):
            means = means.astype(np.float32)
    return means.astype(np.result_type(sinogram.dtype, np.float32))


def line_integrals(counts: NDArray, flats: NDArray | None, darks: NDArray | None) -> NDArray:
    """Normalise each row of `counts` by the means of its frames. All are (rows, frames, bins)."""
    flat, dark = ([None] * len(counts) if f is None else finite_mean(f, 1) for f in (flats, darks))
    return np.array([normalize(*row) for row in zip(counts, flat, dark, strict=True)])


def normalize(counts: NDArray, flat: NDArray | None, dark: NDArray | None) -> NDArray:
    """Compute the line integrals ``-log((counts - dark) / (flat - dark))`` of one sinogram.

    Args:
        counts: Detector readings, (views, bins).
        flat: Reading of each bin in the open beam. If ``None``, the brighter end of the detector
            is taken to see the open beam.
        dark: Reading of each bin with the beam off. If ``None``, zero.

    Returns:
        Line integrals, with NaN at dead pixels, at readings that are not finite, and at those at
        or below the dark level.
    """
    level = 0.0 if dark is None else dark
    with np.errstate(invalid="ignore", divide="ignore"):
        signal = counts.astype(np.float64) - level
        signal[~(np.isfinite(signal) & (signal > 0))] = np.nan
        beam = _open_beam(signal) if flat is None else _without_dead_pixels(flat - level)
        return -np.log(signal / beam)


def _without_dead_pixels(beam: NDArray) -> NDArray:
    lit = np.isfinite(beam) & (beam > 0)
    floor = _DEAD_RESPONSE * np.median(beam[lit]) if lit.any() else 0.0
    return np.where(lit & (beam > floor), beam, np.nan)


def _open_beam(signal: NDArray) -> float:
    live = signal[:, np.isfinite(signal).any(axis=0)]
    if not live.size:
        return np.nan
    width = max(2, live.shape[1] // 50)
    return float(max(np.nanmedian(live[:, :width]), np.nanmedian(live[:, -width:])))
