"""Filtering an array in the domain of its Fourier transform or of its cosine transform."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._fusion import apart
from .._sums import summed
from .._trees import cast, numpy_for, real_type
from .._types import Array

Axes = tuple[int, ...]
#: An array, or a list of arrays that broadcast to it and add up to it.
Symbol = Array | list[Array]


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


def terms_of(symbol: Symbol) -> list[Array]:
    """Return the arrays that add up to a symbol."""
    return symbol if isinstance(symbol, list) else [symbol]


def last_axes(count: int) -> Axes:
    """Return so many trailing axes."""
    return tuple(range(-count, 0))


def in_fourier_domain(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, axes: Axes
) -> jax.Array:
    """Apply `function` to the transform of `x`: the half spectrum if it is real."""
    return from_spectrum(function(to_spectrum(x, axes)), x, axes)


def to_spectrum(x: Array, axes: Axes) -> jax.Array:
    """Return the Fourier transform: half of it for a real array."""
    return (jnp.fft.fftn if jnp.iscomplexobj(x) else jnp.fft.rfftn)(x, axes=axes)


def from_spectrum(spectrum: jax.Array, like: Array, axes: Axes) -> jax.Array:
    """Undo :func:`to_spectrum`, for an array `like` this one."""
    if jnp.iscomplexobj(like):
        return jnp.fft.ifftn(spectrum, axes=axes).astype(like.dtype)
    return jnp.fft.irfftn(spectrum, [like.shape[axis] for axis in axes], axes).astype(like.dtype)


def squared_norm(spectrum: jax.Array, like: Array) -> jax.Array:
    """Return that of an array `like` this one, from its transform along all axes (Parseval)."""
    k = np.arange(spectrum.shape[-1])
    stands_for_two = (2 * k > 0) & (2 * k < like.shape[-1]) & (not jnp.iscomplexobj(like))
    shares = ((1 + stands_for_two) / like.size).astype(real_type(like))
    return summed(shares * spectrum.real * spectrum.real + shares * spectrum.imag * spectrum.imag)


def paired(symbol: Array, axis: int, length: int) -> Array:
    """Stack the values at k and at `length` − k along the last transformed axis.

    Each frequency of a real FFT holds those two frequencies of the DCT.
    """
    xp = numpy_for(symbol)
    low = np.arange(length // 2 + 1)
    return xp.stack([xp.take(symbol, k % symbol.shape[axis], axis) for k in (low, -low)])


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

    def to_cosines(spectrum: jax.Array) -> jax.Array:
        spectrum = _times(spectrum, turns(last, spectrum.shape[last]))
        for axis in others:
            w = turns(axis, x.shape[axis])
            spectrum = _times(spectrum, w / 2) + _times(_mirrored(spectrum, axis), w.conj() / 2)
        return jax.lax.complex(spectrum.real * gain[0], spectrum.imag * gain[1])

    def filtered(spectrum: jax.Array) -> jax.Array:
        # Each axis doubles the reads of a kernel, so from two on it pays to have one each way.
        spectrum = apart(to_cosines, spectrum) if len(others) > 1 else to_cosines(spectrum)
        for axis in others:
            w = turns(axis, x.shape[axis]).conj()
            spectrum = _times(spectrum, w) + _times(_mirrored(spectrum, axis), -1j * w * (w != 1))
        return _times(spectrum, turns(last, spectrum.shape[last]).conj())

    orders = {axis: _parity_order(x.shape[axis]) for axis in axes}
    result = in_fourier_domain(filtered, _reordered(x, orders), axes)
    return _reordered(result, {axis: np.argsort(order) for axis, order in orders.items()})


def _times(a: jax.Array, b: np.ndarray) -> jax.Array:
    """Multiply complex numbers in real arithmetic, which is twice as fast in XLA."""
    return jax.lax.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _parity_order(length: int) -> np.ndarray:
    positions = np.arange(length)
    return np.concatenate([positions[::2], positions[1::2][::-1]])


def _reordered(x: jax.Array, orders: Mapping[int, np.ndarray]) -> jax.Array:
    """Permute several axes in one pass."""
    positions = [orders.get(axis, np.arange(x.shape[axis])) for axis in last_axes(x.ndim)]
    indices = jnp.meshgrid(*(v.astype(np.int32) for v in positions), indexing="ij")
    every = tuple(range(x.ndim))
    elements = jax.lax.GatherDimensionNumbers((), every, every)
    return jax.lax.gather(
        x, jnp.stack(indices, -1), elements, (1,) * x.ndim, mode="promise_in_bounds"
    )


def _mirrored(x: jax.Array, axis: int) -> jax.Array:
    """Return at each index k of an axis before the last what is at −k."""
    length = x.shape[axis]
    # Along an inner axis XLA would transpose the array, so it is given one list of rows.
    starts = np.arange(math.prod(x.shape[:axis])) * length
    rows = (starts[:, None] + -np.arange(length) % length).ravel().astype(np.int32)
    return jnp.take(x.reshape(-1, *x.shape[axis + 1 :]), rows, 0, mode="clip").reshape(x.shape)
