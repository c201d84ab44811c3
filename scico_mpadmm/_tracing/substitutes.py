"""Faster equivalents of SCICO's slow operations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico.linop.xray import XRayTransform2D, XRayTransform3D

from .._control import at_once, is_traced
from .._kernels import response, shear
from .._kernels.primitive import transform


def substitute(equation: Any, values: Sequence[Any]) -> Callable[..., Any] | None:
    """Return a faster function for an operation in a trace, if there is one.

    Args:
        equation: The operation.
        values: Its operands, with ``None`` for those that are not constant.
    """
    if equation.params.get("name") in ("_project", "_back_project"):
        return _projection(equation, values)
    return None


def point_response(op: Any, substituting: bool) -> Callable[[], np.ndarray] | None:
    """Return a function that gives a projector's point response, if `op` is one that we know."""
    ours = type(op).__module__.startswith("scico_mpadmm.") and type(op).__name__ == "Radon"
    if not (ours or (substituting and type(op) is XRayTransform2D)) or is_traced(
        (op.angles, op.dx)
    ):
        return None
    geometry = tuple(op.input_shape), tuple(np.asarray(op.angles, float)), tuple(map(float, op.dx))
    return functools.partial(_response, *geometry)


def traceable(op: Any) -> tuple[Callable[..., Any], Callable[..., Any]] | None:
    """Return functions of `op` that apply it and its adjoint, where its own cannot be traced."""
    if type(op) is not XRayTransform3D or getattr(op._adj, "__self__", None) is not op:
        return None
    return _project_views, _back_project_views


def _projection(equation: Any, values: Sequence[Any]) -> Callable[..., Any] | None:
    """Recognise the compiled kernels of ``XRayTransform2D``, wherever they are called from."""
    info = equation.params["jaxpr"].jaxpr.debug_info
    names = [name.partition("[")[0] for name in getattr(info, "arg_names", None) or () if name]
    source = str(getattr(info, "func_src_info", "")).replace("\\", "/")
    if "scico/linop/xray/" not in source or list(dict.fromkeys(names[1:])) != _GEOMETRY:
        return None
    if len(names) != len(values) or values[0] is not None or any(v is None for v in values[1:]):
        return None
    x0, dx, y0, angles = (
        tuple(np.hstack([np.asarray(v, float) for n, v in zip(names, values) if n == name]))  # noqa: B905
        for name in _GEOMETRY
    )
    given, result = equation.invars[0].aval, equation.outvars[0].aval
    adjoint = equation.params["name"] == "_back_project"
    image, sinogram = (result, given) if adjoint else (given, result)
    widths = np.abs([dx[0] * np.cos(angles), dx[-1] * np.sin(angles)])
    # SCICO shares a pixel between two bins at most, so the two differ for wider ones.
    agree = min(dx) > 0 and widths.max() <= 1 and len(dx) == len(x0) == 2 == image.ndim
    if not (
        agree
        and given.dtype == result.dtype == np.float32
        and names[0] == "y" * adjoint + "im" * (not adjoint)
    ):
        return None
    tables = _tables(image.shape, angles, x0, dx, y0[0], sinogram.shape[1])
    return lambda v: transform(v, tables, image.shape, adjoint)


_GEOMETRY = ["x0", "dx", "y0", "angles"]


@functools.lru_cache(maxsize=2)
def _tables(shape: Any, angles: Any, x0: Any, dx: Any, y0: float, bins: int) -> shear.Tables:
    with at_once():
        tables = shear.tabulate(shape, np.array(angles), x0, dx, y0, bins, np.float32)
    return shear.Tables(*map(np.array, tables))


@functools.lru_cache(maxsize=2)
def _response(shape: tuple[int, ...], angles: tuple[float, ...], dx: Any) -> np.ndarray:
    return response.point_response(shape, np.array(angles), dx)


def _one_view(op: Any, matrix: jax.Array, x: jax.Array) -> jax.Array:
    return XRayTransform3D(op.input_shape, matrix[None], op.det_shape).project(x)[0]


def _project_views(op: Any, x: jax.Array) -> jax.Array:
    return jax.lax.map(lambda matrix: _one_view(op, matrix, x), op.matrices)


def _back_project_views(op: Any, y: jax.Array) -> jax.Array:
    def add(x: jax.Array, view: Any) -> tuple[jax.Array, None]:
        transposed = jax.vjp(functools.partial(_one_view, op, view[0]), x)[1]
        return x + transposed(view[1])[0], None

    return jax.lax.scan(add, jnp.zeros(op.input_shape, y.dtype), (op.matrices, y))[0]
