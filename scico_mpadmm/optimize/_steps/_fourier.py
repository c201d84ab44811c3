"""The steps for operators that the discrete Fourier transform diagonalises."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._quadratic import quadratic_form
from ._base import Solution, Solve, Step, Subproblem, total
from ._matrix import accuracy


@dataclass(frozen=True)
class CircularStep(Step):
    """Divides by the weighted sum of the operators' symbols, as ``CircularConvolveSolver`` does.

    Attributes:
        ndims: Number of trailing axes along which the operators are shift invariant.
    """

    ndims: int

    def prepare(self, f: Any, ops: Sequence[Any]) -> Any:
        return [_symbol(op, self.ndims) for op in ops], f and _symbol(f.A, self.ndims)

    def bind(self, sub: Subproblem) -> Solve:
        form = quadratic_form(sub.f)
        assert form is not None
        pull = form.pull()
        symbols, data_symbol = sub.constants
        curvature = 2 * sub.f.scale * data_symbol if sub.f else 0.0

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            lhs = curvature + total([s * w for s, w in zip(symbols, weights, strict=True)])
            rhs = sub.adjoint(targets, weights) + pull
            return Solution(in_fourier_domain(lambda b: b / lhs, rhs, self.ndims))

        return solve


@dataclass(frozen=True)
class BlockCircularStep(Step):
    """Adds a sum of convolutions to :class:`CircularStep`, by the Sherman-Morrison formula.

    Attributes:
        first_weight: ``None`` if the sum of convolutions is the operator of `f`, as in
            ``FBlockCircularConvolveSolver``. Otherwise it is the first operator, and its penalty is
            multiplied by this, as in ``G0BlockCircularConvolveSolver``.
        check: Report the relative residual of each solve.
    """

    first_weight: float | None
    check: bool

    def _split(self, f: Any, ops: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return (f.A, ops) if self.first_weight is None else (ops[0], ops[1:])

    def prepare(self, f: Any, ops: Sequence[Any]) -> Any:
        block, others = self._split(f, ops)
        filters = np.asarray(block.B.h_dft)
        if np.dtype(block.input_dtype).kind != "c":
            filters = filters[..., : filters.shape[-1] // 2 + 1]
        return [_symbol(op, block.B.ndims) for op in others], jax.device_put(filters)

    def bind(self, sub: Subproblem) -> Solve:
        form = quadratic_form(sub.f)
        assert form is not None
        pull = form.pull()
        block, _ = self._split(sub.f, sub.ops)
        symbols, filters = sub.constants

        def over_filters(v: jax.Array) -> jax.Array:
            return jnp.sum(filters * v, axis=block.A.kwargs["axis"], keepdims=True)

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            if self.first_weight is None:
                weight, others = 2 * sub.f.scale, weights
            else:
                weight, others = self.first_weight * weights[0], weights[1:]
                weights = [weight, *others]
            diagonal = total([s * w for s, w in zip(symbols, others, strict=True)])
            spread = filters.conj() / diagonal
            gain = 1 / (1 / weight + over_filters(spread).real)

            def invert(b: jax.Array) -> jax.Array:
                return b / diagonal - spread * (gain * over_filters(b / diagonal))

            rhs = sub.adjoint(targets, weights) + pull
            x = in_fourier_domain(invert, rhs, block.B.ndims)
            return Solution(x, info=accuracy(sub, weights, x, rhs) if self.check else None)

        return solve


def in_fourier_domain(function: Callable[[Any], Any], x: jax.Array, ndims: int) -> jax.Array:
    """Apply `function` to the transform of `x` over its last axes: the half spectrum if real."""
    axes = tuple(range(-ndims, 0))
    if jnp.iscomplexobj(x):
        return jnp.fft.ifftn(function(jnp.fft.fftn(x, axes=axes)), axes=axes)
    return jnp.fft.irfftn(function(jnp.fft.rfftn(x, axes=axes)), x.shape[-ndims:], axes)


def point_response(op: Any, ndims: int) -> np.ndarray:
    """Return :math:`A^H A` applied to a central impulse, shifted to put that at the origin."""
    impulse = np.zeros(op.input_shape, op.input_dtype)
    impulse[(..., *(n // 2 for n in op.input_shape[-ndims:]))] = 1
    response = np.asarray(op.gram_op(jax.device_put(impulse)))
    return np.fft.ifftshift(response, tuple(range(-ndims, 0)))


def spectrum(response: np.ndarray, ndims: int, dtype: Any) -> np.ndarray:
    """Return the real transform of a point response, laid out for :func:`in_fourier_domain`."""
    transform = np.fft.fftn if np.dtype(dtype).kind == "c" else np.fft.rfftn
    values = transform(response.astype(np.result_type(dtype, float)), axes=range(-ndims, 0))
    return np.maximum(values.real, 0).astype(np.finfo(dtype).dtype)


def _symbol(op: Any, ndims: int) -> jax.Array:
    return jax.device_put(spectrum(point_response(op, ndims), ndims, op.input_dtype))
