"""Filtering an array in the domain of its Fourier transform or of its cosine transform."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._trees import cast, numpy_for
from .._types import Array

Axes = tuple[int, ...]


class Transform(NamedTuple):
    """A transform that makes some operators diagonal. Their diagonals are their *symbols*.

    A Fourier symbol for real arrays is halved along the last of the axes, as ``rfftn`` halves it.
    A cosine symbol is as :func:`paired` returns it.

    Attributes:
        axes: The axes, counted from the end. With none, nothing is transformed.
        cosine: Whether it is the DCT-II, which takes an array to be mirrored at its edges, and not
            the DFT, which takes it to repeat.
    """

    axes: Axes
    cosine: bool = False

    def filtered(self, gain: Array, x: jax.Array) -> jax.Array:
        """Apply the operator whose symbol is `gain`."""
        if not self.axes or jnp.ndim(gain) == 0:
            return cast(x * gain, x.dtype)
        if not self.cosine:
            return in_fourier_domain(lambda spectrum: spectrum * gain, x, self.axes)
        if not jnp.iscomplexobj(x):
            return _cosine_filtered(gain, x, self.axes)
        real, imaginary = _cosine_filtered(gain, jnp.stack([x.real, x.imag]), self.axes)
        return jax.lax.complex(real, imaginary)


def last_axes(count: int) -> Axes:
    """Return so many trailing axes."""
    return tuple(range(-count, 0))


def in_fourier_domain(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, axes: Axes
) -> jax.Array:
    """Apply `function` to the transform of `x`: the half spectrum if it is real."""
    if jnp.iscomplexobj(x):
        spectrum = function(jnp.fft.fftn(x, axes=axes))
        result = jnp.fft.ifftn(spectrum, axes=axes)
    else:
        spectrum = function(jnp.fft.rfftn(x, axes=axes))
        result = jnp.fft.irfftn(spectrum, [x.shape[axis] for axis in axes], axes)
    return result.astype(x.dtype)


def paired(symbol: Array, axis: int, length: int) -> Array:
    """Stack the values at k and at `length` − k along the last transformed axis.

    Each frequency of a real FFT holds those two frequencies of the DCT.
    """
    xp = numpy_for(symbol)
    low = np.arange(length // 2 + 1)
    return xp.stack([xp.take(symbol, k % symbol.shape[axis], axis) for k in (low, -low)])


class _Spectrum(NamedTuple):
    """A complex array in two parts, on which XLA's loops run twice as fast as on the whole."""

    real: jax.Array
    imag: jax.Array

    def times(self, factor: np.ndarray) -> "_Spectrum":
        real = self.real * factor.real - self.imag * factor.imag
        imag = self.real * factor.imag + self.imag * factor.real
        return _Spectrum(real, imag)

    def mixed(self, own: np.ndarray, opposite: np.ndarray, axis: int) -> "_Spectrum":
        """Return at each k the value there times `own`, plus that at −k times `opposite`."""
        length = self.real.shape[axis]
        mirrored = _Spectrum(*(_taken(part, -np.arange(length) % length, axis) for part in self))
        return _Spectrum(*map(jnp.add, self.times(own), mirrored.times(opposite)))


def _cosine_filtered(gain: Array, x: jax.Array, axes: Axes) -> jax.Array:
    """Filter a real array by one real FFT of its own size each way (Makhoul, 1980).

    Take the even elements and then the odd ones backwards, and let V be their DFT. With
    w = exp(−iπk / 2n), the DCT is X[k] = (w V[k] + w* V[−k]) / 2, and V[k] = w* (X[k] − i X[n − k])
    where X[n] = 0. For real elements, w V[k] is X[k] − i X[n − k] with both X real.
    """
    *others, last = axes

    def turns(axis: int, count: int) -> np.ndarray:
        w = np.exp(-0.5j * np.pi * np.arange(count) / x.shape[axis])
        return w.astype(np.result_type(x.dtype, np.complex64)).reshape(-1, *[1] * (-1 - axis))

    def filtered(values: jax.Array) -> jax.Array:
        last_turns = turns(last, values.shape[last])
        spectrum = _Spectrum(values.real, values.imag).times(last_turns)
        for axis in others:
            w = turns(axis, x.shape[axis])
            spectrum = spectrum.mixed(w / 2, w.conj() / 2, axis)
        spectrum = _Spectrum(spectrum.real * gain[0], spectrum.imag * gain[1])
        for axis in others:
            w = turns(axis, x.shape[axis])
            spectrum = spectrum.mixed(w.conj(), -1j * w.conj() * (w != 1), axis)
        return jax.lax.complex(*spectrum.times(last_turns.conj()))

    for axis in axes:
        x = _sorted_by_parity(x, axis)
    result = in_fourier_domain(filtered, x, axes)
    for axis in axes:
        result = _interleaved(result, axis)
    return result


def _sorted_by_parity(x: jax.Array, axis: int) -> jax.Array:
    if axis != -1:
        return _taken(x, _parity_order(x.shape[axis]), axis)
    # Gathering whole rows is fast, and gathering single elements is not.
    even = jax.lax.slice_in_dim(x, 0, None, 2, axis)
    odd = jax.lax.slice_in_dim(x, 1, None, 2, axis)
    return jnp.concatenate([even, jnp.flip(odd, axis)], axis)


def _interleaved(x: jax.Array, axis: int) -> jax.Array:
    """Undo :func:`_sorted_by_parity`."""
    length = x.shape[axis]
    if axis != -1 or length % 2:
        return _taken(x, np.argsort(_parity_order(length)), axis)
    even, odd = jnp.split(x, 2, axis)
    return jnp.stack([even, jnp.flip(odd, axis)], axis).reshape(x.shape)


def _parity_order(length: int) -> np.ndarray:
    positions = np.arange(length)
    return np.concatenate([positions[::2], positions[1::2][::-1]])


def _taken(x: jax.Array, positions: np.ndarray, axis: int) -> jax.Array:
    """Return ``take(x, positions, axis)``, for a permutation."""
    if axis == -1 or x.ndim + axis == 0:
        return jnp.take(x, positions, axis, mode="clip")
    # Along an inner axis XLA would transpose the array, so it is given one list of rows.
    starts = jnp.arange(math.prod(x.shape[:axis]), dtype=np.int32) * x.shape[axis]
    rows = (starts[:, None] + positions.astype(np.int32)).ravel()
    return jnp.take(x.reshape(-1, *x.shape[axis + 1 :]), rows, 0, mode="clip").reshape(x.shape)
