"""From matrices, numbers and operators to constraints of matching shapes and one data type."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scico import linop
from scico.numpy import BlockArray

from .._control import is_traced
from .._quadratic import Quadratic, as_array
from .._trees import numpy_for, zeros


def as_constraints(
    A_list: Sequence[Any],
    B_list: Sequence[Any],
    c_list: Sequence[Any],
    x0: Any,
    z0: Sequence[Any],
    functionals: Sequence[Any],
) -> tuple[list[Any], list[Any], list[Any]]:
    """Return the A_j and B_j as operators and the c_j as arrays.

    A number takes its shape from the rest of its constraint, or failing that from the starts `x0`
    and `z0` or the `functionals` (f, then each g).
    """
    A_list, B_list, c_list = (
        [_convert(f"{name}[{j}]", value) for j, value in enumerate(values)]
        for name, values in (("A_list", A_list), ("B_list", B_list), ("c_list", c_list))
    )
    domains = [_domain(f) for f in functionals]
    parts = jax.tree.leaves([A_list, B_list, c_list, x0, z0, domains])
    dtypes = [getattr(part, "input_dtype", None) or part.dtype for part in parts if _sized(part)]
    numbers = [_number(part) for part in parts if not _sized(part)]
    dtype = jax.dtypes.result_type(float, *dtypes, *numbers)

    x_shape = _first_shape([x0, *A_list, domains[0]], 1)
    As, Bs, cs = [], [], []
    for j, (A, B, c) in enumerate(zip(A_list, B_list, c_list, strict=True)):
        i = j if len(z0) > 1 else 0
        z_shape = _first_shape([z0[i], *(B_list if len(z0) == 1 else []), domains[i + 1]], 1)
        shape = _first_shape([A, B, c], 0) or x_shape or z_shape
        if shape is None:
            raise ValueError(f"A_list[{j}] and B_list[{j}] are numbers: give x0 to set the shape.")
        As.append(_operator(f"A_list[{j}]", A, shape, dtype))
        Bs.append(_operator(f"B_list[{j}]", B, shape, dtype))
        if c is not None and _sized(c) and c.shape != shape:
            raise ValueError(f"c_list[{j}] has shape {c.shape}, but its constraint has {shape}.")
        zero = zeros(shape, As[-1].output_dtype)
        values = [c] * len(jax.tree.leaves(zero)) if c is None or not _sized(c) else None
        leaves = zip(jax.tree.leaves(zero), values or jax.tree.leaves(c), strict=True)
        filled = [numpy_for(v).full(z.shape, 0 if v is None else v, z.dtype) for z, v in leaves]
        cs.append(jax.tree.unflatten(jax.tree.structure(zero), jax.device_put(filled)))
    names = ["f", *(f"g[{i}]" if len(z0) > 1 else "g" for i in range(len(z0)))]
    for name, domain, op in zip(names, domains, [As[0], *Bs], strict=False):
        if domain is not None and domain.input_shape != op.input_shape:
            raise ValueError(
                f"{name} takes shape {domain.input_shape}, but its operators take {op.input_shape}."
            )
    return As, Bs, cs


def _convert(name: str, value: Any) -> Any:
    if value is None and name.startswith("c"):
        return None
    if isinstance(value, linop.LinearOperator | BlockArray):
        return value
    array = as_array(name, value)
    array = numpy_for(array).asarray(array)
    if array.ndim == 0 or name.startswith("c"):
        return array
    if array.ndim > 2:
        raise ValueError(
            f"{name} must be an operator, a matrix or a number; got {array.ndim} axes."
        )
    return numpy_for(array).atleast_2d(array)


def _domain(f: Any) -> Any:
    """Return an operator that takes what `f` takes, if `f` has one."""
    op = f.Q if isinstance(f, Quadratic) else getattr(f, "A", None)
    return op if isinstance(op, linop.LinearOperator) else None


def _number(part: Any) -> Any:
    return part if is_traced(part) else part.item()


def _sized(part: Any) -> bool:
    return isinstance(part, linop.LinearOperator | BlockArray) or np.ndim(part) > 0


def _first_shape(parts: Sequence[Any], side: int) -> Any:
    """Return the output (`side` 0) or input (1) shape of the first part that has one.

    The third part for an output, and the first for an input, is a vector rather than an operator.
    """
    for i, part in enumerate(parts):
        if part is not None and _sized(part):
            if isinstance(part, linop.LinearOperator):
                return part.shape[side]
            return part.shape if i == (0 if side else 2) else (part.shape[side],)
    return None


def _operator(name: str, value: Any, shape: Any, dtype: Any) -> linop.LinearOperator:
    if not _sized(value):
        return linop.ScaledIdentity(_number(value), shape, input_dtype=dtype)
    if not isinstance(value, linop.LinearOperator):
        value = linop.MatrixOperator(jax.device_put(value.astype(dtype)))
    if value.output_shape != shape:
        raise ValueError(
            f"{name} gives shape {value.output_shape}, but its constraint has {shape}."
        )
    return value
