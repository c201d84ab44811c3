"""Faster equivalents of SCICO's X-ray transforms, and what is known of them in closed form."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from scico.linop import LinearOperator
from scico.linop.xray import XRayTransform2D, XRayTransform3D

from .._control import at_once, is_traced
from .._kernels import response, shear
from .._types import Array
from . import internals

_GEOMETRIES_KEPT = 2  # their tables are large, and a script seldom has more

_Numbers = tuple[float, ...]


def substitute(
    equation: JaxprEqn, values: Sequence[Array | None]
) -> Callable[[jax.Array], jax.Array] | None:
    """Return our kernel for one of ``XRayTransform2D``, wherever in a trace that is called from.

    Args:
        equation: An operation of the trace.
        values: Its operands, with ``None`` for those that are not constant.
    """
    call = internals.kernel_call(equation, values)
    if call is None:
        return None
    kernel = equation.params["jaxpr"]
    given = kernel.in_avals[0]
    result = kernel.out_avals[0]
    image, sinogram = (result, given) if call.adjoint else (given, result)
    planar = len(call.dx) == len(call.x0) == image.ndim == 2
    if not planar or not given.dtype == result.dtype == np.float32:
        return None
    # SCICO shares a pixel between two bins at most, so the two differ for wider ones.
    widths = np.abs([call.dx[0] * np.cos(call.angles), call.dx[1] * np.sin(call.angles)])
    if min(call.dx) <= 0 or not widths.max() <= 1:
        return None
    tables = _tables(image.shape, call.angles, call.x0, call.dx, call.y0[0], sinogram.shape[1])
    return lambda v: shear.transform(v, tables, result.shape, call.adjoint)


@functools.lru_cache(maxsize=_GEOMETRIES_KEPT)
def _tables(
    shape: tuple[int, int], angles: _Numbers, x0: _Numbers, dx: _Numbers, y0: float, bins: int
) -> shear.Tables:
    with at_once():
        tables = shear.tabulate(shape, np.array(angles), x0, dx, y0, bins, np.float32)
    return shear.Tables(*map(np.array, tables))


def point_response(op: LinearOperator, substituting: bool) -> Callable[[], np.ndarray] | None:
    """Return a function that gives a projector's point response, if `op` is one that we know."""
    known = type(op) in response.PARALLEL_BEAMS or (substituting and type(op) is XRayTransform2D)
    if not known or is_traced((op.angles, op.dx)):
        return None
    angles = tuple(np.asarray(op.angles, float))
    return functools.partial(_response, tuple(op.input_shape), angles, tuple(map(float, op.dx)))


@functools.lru_cache(maxsize=_GEOMETRIES_KEPT)
def _response(shape: tuple[int, ...], angles: _Numbers, dx: _Numbers) -> np.ndarray:
    return response.point_response(shape, np.array(angles), dx)


def needs_a_loop(op: LinearOperator) -> bool:
    """Tell whether `op` can be traced only view by view, by the two functions below."""
    return type(op) is XRayTransform3D and internals.has_own_adjoint(op)


def project_views(op: XRayTransform3D, x: jax.Array) -> jax.Array:
    """Apply `op` in a compiled loop."""
    return jax.lax.map(lambda matrix: _one_view(op, matrix, x), op.matrices)


def back_project_views(op: XRayTransform3D, y: jax.Array) -> jax.Array:
    """Apply the adjoint of `op` in a compiled loop."""

    def add(x: jax.Array, view: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        matrix, projection = view
        transposed = jax.vjp(functools.partial(_one_view, op, matrix), x)[1]
        return x + transposed(projection)[0], None

    return jax.lax.scan(add, jnp.zeros(op.input_shape, y.dtype), (op.matrices, y))[0]


def _one_view(op: XRayTransform3D, matrix: jax.Array, x: jax.Array) -> jax.Array:
    return XRayTransform3D(op.input_shape, matrix[None], op.det_shape).project(x)[0]
