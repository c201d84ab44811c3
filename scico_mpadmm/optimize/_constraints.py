"""From matrices, numbers and operators to constraints of matching shapes and one data type."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike
from scico import linop
from scico.functional import Functional
from scico.linop import LinearOperator
from scico.numpy import BlockArray

from .._control import is_traced
from .._quadratic import Quadratic, as_array
from .._sharding import Layout
from .._trees import numpy_for, on_device
from .._types import Array, PyTree, Scalar, Shape, Vector

#: An A_j, B_j or c_j as the user may give it.
Coefficient: TypeAlias = LinearOperator | ArrayLike
#: An operator, a matrix, or an array with no axes for a multiple of the identity.
_Matrix: TypeAlias = LinearOperator | Array


class Constraints(NamedTuple):
    """The A_j, the B_j and the c_j."""

    A: list[LinearOperator]
    B: list[LinearOperator]
    c: list[Vector]


def as_constraints(
    A_list: Sequence[Coefficient],
    B_list: Sequence[Coefficient],
    c_list: Sequence[Coefficient | None],
    x0: Vector | None,
    z0: Sequence[Vector | None],
    functionals: Sequence[Functional],
    layout: Layout,
) -> Constraints:
    """Return the A_j and B_j as operators and the c_j as arrays.

    A number takes its shape from the rest of its constraint, or failing that from the starts `x0`
    and `z0` or the `functionals` (f, then each g).
    """
    As = [_matrix(f"A_list[{j}]", A) for j, A in enumerate(A_list)]
    Bs = [_matrix(f"B_list[{j}]", B) for j, B in enumerate(B_list)]
    cs = [_vector(f"c_list[{j}]", c) for j, c in enumerate(c_list)]
    f_domain, *g_domains = domains = [_domain(f) for f in functionals]
    dtype = _common_type([As, Bs, cs, x0, z0, domains])

    x_shape = _input_shape(x0, [*As, f_domain])
    if len(z0) == 1:
        z_shapes = [_input_shape(z0[0], [*Bs, g_domains[0]])] * len(Bs)
    else:
        z_shapes = [_input_shape(z, [domain]) for z, domain in zip(z0, g_domains, strict=True)]

    found = Constraints([], [], [])
    for j, (A, B, c) in enumerate(zip(As, Bs, cs, strict=True)):
        shape = _output_shape([A, B], c) or x_shape or z_shapes[j]
        if shape is None:
            raise ValueError(f"A_list[{j}] and B_list[{j}] are numbers: give x0 to set the shape.")
        found.A.append(_operator(f"A_list[{j}]", A, shape, dtype))
        found.B.append(_operator(f"B_list[{j}]", B, shape, dtype))
        found.c.append(
            _filled(f"c_list[{j}]", c, layout.hollow(shape, found.A[j].output_dtype), layout)
        )

    _check_domain("f", f_domain, found.A[0])
    for i, domain in enumerate(g_domains):
        _check_domain(f"g[{i}]" if len(g_domains) > 1 else "g", domain, found.B[i])
    return found


def _matrix(name: str, value: Coefficient) -> _Matrix:
    if isinstance(value, LinearOperator | BlockArray):
        return value
    array = _array(name, value)
    if array.ndim > 2:
        raise ValueError(
            f"{name} must be an operator, a matrix or a number; got {array.ndim} axes."
        )
    return array[None] if array.ndim == 1 else array


def _vector(name: str, value: Coefficient | None) -> Vector | None:
    if value is None or isinstance(value, LinearOperator | BlockArray):
        return value
    return _array(name, value)


def _array(name: str, value: ArrayLike) -> Array:
    array = as_array(name, value)
    return numpy_for(array).asarray(array)


def _domain(f: Functional) -> LinearOperator | None:
    """Return an operator that takes what `f` takes, if `f` has one."""
    op = f.Q if isinstance(f, Quadratic) else getattr(f, "A", None)
    return op if isinstance(op, LinearOperator) else None


def _common_type(parts: PyTree) -> np.dtype:
    """Return the floating-point type that holds all parts. A number raises no precision."""
    types = []
    for part in jax.tree.leaves(parts):
        if isinstance(part, LinearOperator):
            types.append(part.input_dtype)
        else:
            types.append(part.dtype if _has_shape(part) else _number(part))
    return jax.dtypes.result_type(float, *types)


def _number(part: Array) -> Scalar:
    return part if is_traced(part) else part.item()  # type: ignore[return-value]


def _has_shape(part: _Matrix | Vector | None) -> bool:
    if part is None:
        return False
    return isinstance(part, LinearOperator | BlockArray) or np.ndim(part) > 0


def _input_shape(start: Vector | None, ops: Sequence[_Matrix | None]) -> Shape | None:
    """Return the shape of a variable, as its start or the first of its operators tells it."""
    if start is not None and _has_shape(start):
        return start.shape
    for op in ops:
        if op is not None and _has_shape(op):
            return op.input_shape if isinstance(op, LinearOperator) else (op.shape[1],)
    return None


def _output_shape(ops: Sequence[_Matrix], c: Vector | None) -> Shape | None:
    """Return the shape of a constraint, as the first of its parts tells it."""
    for op in filter(_has_shape, ops):
        return op.output_shape if isinstance(op, LinearOperator) else (op.shape[0],)
    return c.shape if c is not None and _has_shape(c) else None


def _operator(name: str, value: _Matrix, shape: Shape, dtype: np.dtype) -> LinearOperator:
    if not _has_shape(value):
        return linop.ScaledIdentity(_number(value), shape, input_dtype=dtype)
    op: LinearOperator = value
    if not isinstance(value, LinearOperator):
        op = linop.MatrixOperator(on_device(value.astype(dtype)))
    if op.output_shape != shape:
        raise ValueError(f"{name} gives shape {op.output_shape}, but its constraint has {shape}.")
    return op


def _filled(name: str, c: Vector | None, zero: Vector, layout: Layout) -> Vector:
    """Return a right-hand side with the shape and the type of `zero`."""
    if c is None:
        return layout.zeros(zero.shape, zero.dtype)
    blocks, structure = jax.tree.flatten(zero)
    if not _has_shape(c):
        values = [c] * len(blocks)
    elif c.shape == zero.shape:
        values = jax.tree.leaves(c)
    else:
        raise ValueError(f"{name} has shape {c.shape}, but its constraint has {zero.shape}.")
    pairs = zip(blocks, values, strict=True)
    filled = []
    for block, value in pairs:
        xp = numpy_for(value)
        filled.append(xp.broadcast_to(xp.array(value, block.dtype), block.shape))
    return jax.tree.unflatten(structure, layout.placed(filled))


def _check_domain(name: str, domain: LinearOperator | None, op: LinearOperator) -> None:
    if domain is not None and domain.input_shape != op.input_shape:
        raise ValueError(
            f"{name} takes shape {domain.input_shape}, but its operators take {op.input_shape}."
        )
