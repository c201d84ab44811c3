"""Faster equivalents of SCICO's slow operations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from scico import linop
from scico.linop.xray import XRayTransform2D, XRayTransform3D
from scico.numpy.util import is_nested

from .._control import at_once, is_traced
from .._kernels import response, shear
from .._kernels.primitive import transform
from .._steps.invariant import Circulant, Differences, Invariant
from .._trees import numpy_for

_spectra: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def substitute(equation: Any, values: Sequence[Any]) -> Callable[..., Any] | None:
    """Return a faster function for an operation in a trace, if there is one.

    Args:
        equation: The operation.
        values: Its operands, with ``None`` for those that are not constant.
    """
    if equation.params.get("name") in ("_project", "_back_project"):
        return _projection(equation, values)
    return None


def closed_form(op: Any, x: Any) -> Invariant | None:
    """Return our own form of a finite difference or a circular convolution, if `op` is one."""
    known = type(op) in (linop.FiniteDifference, linop.CircularConvolve) and _is_untouched(op)
    if not (known and op.input_shape == x.shape and op.input_dtype == op.output_dtype == x.dtype):
        return None
    if type(op) is linop.CircularConvolve:
        whole = op.h_dft.shape == x.shape and op.ndims == x.ndim and isinstance(op.h_dft, jax.Array)
        return Circulant(_spectrum(op)) if whole else None
    if any(type(o) is not linop.SingleAxisFiniteDifference or "_eval" in vars(o) for o in op.ops):
        return None
    axes, edges = tuple(o.axis for o in op.ops), {(o.prepend, o.append, o.circular) for o in op.ops}
    if edges not in ({(None, None, True)}, {(None, None, False)}, {(None, 0, False)}):
        return None
    ((_, append, circular),) = edges
    return Differences(axes, circular, append == 0, stacked=not is_nested(op.output_shape))


def convolved_axes(op: Any, x: Any) -> int | None:
    """Return along how many axes `op` is a circular convolution that mixes no others, if it is."""
    if type(op) is not linop.CircularConvolve or not _is_untouched(op):
        return None
    broadcasts_x = tuple(op.output_shape[-x.ndim :]) != x.shape
    return None if broadcasts_x or op.input_dtype != x.dtype else op.ndims


def _is_untouched(op: Any) -> bool:
    """Tell whether an operator applies its own methods, compiled or not."""
    methods = (getattr(method, "__wrapped__", method) for method in (op._eval, op._adj))
    return "adj" not in vars(op) and all(getattr(m, "__self__", None) is op for m in methods)


def _spectrum(op: Any) -> Any:
    """Return the transform of a convolution's kernel or, if it acts on reals, of its real part."""
    whole = op.h_dft
    if not op.real:
        return whole
    if _spectra.get(op, [None])[0] is not whole:
        xp = numpy_for(whole)
        values = xp.asarray(whole)
        mirrored = xp.roll(xp.flip(values), 1, tuple(range(values.ndim))).conj()
        half = ((values + mirrored) / 2)[..., : values.shape[-1] // 2 + 1]
        if is_traced(half):
            return half
        with at_once():
            _spectra[op] = whole, jax.device_put(half)
    return _spectra[op][1]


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
