"""The shift-invariant operators of imaging, whose Fourier symbols are known in closed form."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from scico.numpy import BlockArray

from .._trees import numpy_for, pytree, real_type, static, total
from .._types import Array, Vector
from .terms import Linear
from .transforms import Symbol, Transform


class Invariant(Linear):
    """An operator that is circulant, or would be but for the edges.

    Attributes:
        circular: Whether it is.
    """

    circular: bool

    def symbol(self, x: Vector) -> Symbol:
        """Return the transform of the normal operator on arrays like `x`: half of it if real.

        Unless the operator is `circular`, that is the symbol of its periodic counterpart.
        """
        raise NotImplementedError


@pytree
class Differences(Invariant):
    """Forward differences along some axes, written with the pads that XLA fuses.

    Attributes:
        axes: The axes.
        circular: Whether the last difference wraps around.
        padded: Whether it is otherwise zero, and not left out.
        stacked: Whether the results form one array, and not a BlockArray.
    """

    axes: tuple[int, ...] = static()
    circular: bool = static()
    padded: bool = static()
    stacked: bool = static()

    def __call__(self, x: Vector) -> Vector:
        return _differences(self, x)

    def adjoint(self, y: Vector) -> Vector:
        return _sums(self, y)

    def normal(self, x: Vector) -> Vector:
        return _second_differences(self, x)

    def symbol(self, x: Vector) -> Symbol:
        last_axis = np.fft.fftfreq if x.dtype.kind == "c" else np.fft.rfftfreq
        return self._at([*map(np.fft.fftfreq, x.shape[:-1]), last_axis(x.shape[-1])], x)

    def cosine_symbol(self, x: Vector) -> list[Array]:
        """Return the terms of the diagonal that the DCT-II makes of the normal operator."""
        return self._at([np.arange(length) / (2 * length) for length in x.shape], x)

    def _at(self, frequencies: list[np.ndarray], x: Vector) -> list[Array]:
        """Return 4 sin²(π f) for each of the axes, with the length 1 along all others."""
        grids = np.ix_(*frequencies)
        squares = [4 * np.sin(np.pi * grids[axis]) ** 2 for axis in sorted(self.axes)]
        return [square.astype(real_type(x)) for square in squares]


@jax.jit
def _differences(op: Differences, x: Vector) -> Vector:
    def along(axis: int) -> jax.Array:
        if not (op.circular or op.padded):
            return _pad(x, axis, -1, 0) - _pad(x, axis, 0, -1)
        return _neighbours(x, axis, 1, op.circular) - x

    differences = [along(axis) for axis in op.axes]
    return jnp.stack(differences) if op.stacked else BlockArray(differences)


@jax.jit
def _sums(op: Differences, y: Vector) -> Vector:
    def along(axis: int, v: jax.Array) -> jax.Array:
        if op.circular:
            return _neighbours(v, axis, -1, circular=True) - v
        if op.padded:
            return _pad(v, axis, 1, -1) - jnp.where(_is_at(v, axis, -1), 0, v)
        return _pad(v, axis, 1, 0) - _pad(v, axis, 0, 1)

    return total([along(axis, y[i]) for i, axis in enumerate(op.axes)])


@jax.jit
def _second_differences(op: Differences, x: jax.Array) -> jax.Array:
    steps = product(op.axes, (-1, 1))
    return total([x - _neighbours(x, axis, step, op.circular) for axis, step in steps])


def _neighbours(x: jax.Array, axis: int, step: int, circular: bool) -> jax.Array:
    """Return the next or the previous element of each. Unless `circular`, an edge is its own."""
    edge, opposite = (-1, 0) if step > 0 else (0, -1)
    beyond = jax.lax.index_in_dim(x, opposite, axis) if circular else x
    return jnp.where(_is_at(x, axis, edge), beyond, _pad(x, axis, -step, step))


def _is_at(x: jax.Array, axis: int, index: int) -> jax.Array:
    """Tell which elements have this index along an axis."""
    return jax.lax.broadcasted_iota(np.int32, x.shape, axis) == index % x.shape[axis]


def _pad(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """Add zeros along an axis or, for a negative count, cut elements off."""
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return jax.lax.pad(x, np.zeros((), x.dtype), widths)


@pytree
class Circulant(Invariant):
    """A circular convolution along all axes.

    Attributes:
        spectrum: The kernel's transform, as a symbol of `fourier`.
        fourier: The Fourier transform along all axes.
    """

    spectrum: Array
    fourier: Transform = static()
    circular: bool = static(default=True)

    def __call__(self, x: Vector) -> Vector:
        return _filter(self.fourier, self.spectrum, x, False)

    def adjoint(self, y: Vector) -> Vector:
        return _filter(self.fourier, self.spectrum, y, True)

    def normal(self, x: Vector) -> Vector:
        return _filter(self.fourier, self._power(), x, False)

    def symbol(self, x: Vector) -> Array:
        return self.fourier.in_plain_order(self._power(), x)

    def _power(self) -> Array:
        return abs(numpy_for(self).asarray(self.spectrum)) ** 2


@partial(jax.jit, static_argnums=(0, 3))
def _filter(fourier: Transform, spectrum: Array, x: jax.Array, conjugated: bool) -> jax.Array:
    return fourier.filtered(spectrum.conj() if conjugated else spectrum, x)
