"""From SCICO's operators and functionals to the records that the steps work on.

Matrices, diagonals and quadratic losses are read directly, since their arrays are all there is to
them. Everything else is traced. The functions that are traced take their owner as an argument.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linear_adjoint, linop, loss
from scico.numpy import BlockArray
from scico.numpy.util import is_nested

from .._quadratic import Quadratic
from .._steps.terms import Dense, Diagonal, Form, Hermitian, LeastSquares, Linear, Mapped, conjugate
from .._trees import cast, inner, total, zeros
from .adjoints import derived_adjoint, is_adjoint
from .domain import Continued, continued
from .functionals import inherits, unscaled
from .parts import Part, Parts, Plain
from .substitutes import closed_form, point_response, traceable

_Sum = type(functional.L1Norm() + functional.L1Norm())  # which SCICO does not export
_ELEMENTWISE = {
    *("abs", "add", "and", "atan2", "cbrt", "clamp", "complex", "conj", "convert_element_type"),
    *("copy", "cos", "div", "eq", "exp", "expm1", "ge", "gt", "imag", "integer_pow", "le"),
    *("log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow"),
    *("real", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub", "tanh", "is_finite"),
}


def linear(parts: Parts, name: str, op: Any, x: Any) -> Linear:
    """Return an operator that takes arrays like `x`."""
    plain = not {"_eval", "adj"} & vars(op).keys() and op.output_dtype == x.dtype
    if plain and type(op) is linop.Identity:
        return Diagonal(1.0)
    if plain and type(op) is linop.MatrixOperator and op.A.dtype == x.dtype:
        return Dense(owned(op.A))
    if plain and type(op) in (linop.Diagonal, linop.ScaledIdentity):
        values = op._diagonal
        if type(op) is linop.ScaledIdentity:
            values = jax.tree.leaves(values)[0]
        if op.input_shape == op.output_shape and values.dtype == x.dtype:
            return Diagonal(owned(values))
    substituting = parts.substitute and parts.jit
    if substituting and (known := closed_form(op, x)):
        return known
    apply, adjoint = (substituting and traceable(op)) or (_apply, _adjoint)
    if inherits(op, linop.LinearOperator, "adj") and op._adj is None:
        adjoint = _transposed
    forward = parts.part(name, op, apply, x)
    image = _image_like(forward, op)
    backward = parts.part(f"the adjoint of {name}", op, adjoint, image)
    doubtful = parts.doubts_adjoints and isinstance(forward, Part) and not point_response(op, True)
    if doubtful and not is_adjoint(forward, backward, x):  # type: ignore[arg-type]
        derived = parts.part(f"the derived adjoint of {name}", op, derived_adjoint, image)
        backward = derived if isinstance(derived, Part) else backward
    return Mapped(forward, backward)


def result_like(parts: Parts, name: str, op: Any, x: Any) -> Any:
    """Return zeros like the result of `op` on `x`, without applying it."""
    return _image_like(getattr(linear(parts, name, op, x), "forward", None), op)


def _image_like(forward: Any, op: Any) -> Any:
    if isinstance(forward, Part):
        blank = [_zeros(a.shape, a.dtype) for a in forward.outputs]
        return jax.tree.unflatten(forward.structure, blank)
    return _blank(op.output_shape, op.output_dtype)


def forms(parts: Parts, name: str, f: Any, x: Any, scale: Any = 1.0) -> tuple[Form, ...] | None:
    """Return the quadratics that `scale` times `f` is the sum of, or ``None`` if it is none."""
    if f is None or inherits(f, functional.ZeroFunctional, "__call__"):
        return ()
    if type(f) is functional.ScaledFunctional:
        return forms(parts, name, f.functional, x, scale * _number(f.scale))
    if type(f) is _Sum:
        first = forms(parts, f"{name}.functional1", f.functional1, x, scale)
        second = forms(parts, f"{name}.functional2", f.functional2, x, scale)
        return None if first is None or second is None else first + second
    if inherits(f, functional.SquaredL2Norm, "__call__"):
        return (LeastSquares(Diagonal(1.0), 2 * scale, None, None),)
    if inherits(f, Quadratic, "__call__"):
        return (Hermitian(linear(parts, f"{name}.Q", f.Q, x), scale, owned(f.q)),)
    if inherits(f, loss.SquaredL2Loss, "__call__") and isinstance(f.A, linop.LinearOperator):
        return (least_squares(parts, name, f, x, scale),)
    return None


def least_squares(parts: Parts, name: str, f: Any, x: Any, scale: Any = 1.0) -> LeastSquares:
    """Return the quadratic that SCICO's solvers take a ``SquaredL2Loss`` for."""
    weights = None if type(f.W) is linop.Identity else owned(f.W.diagonal)
    op = linear(parts, f"{name}.A", f.A, x)
    return LeastSquares(op, 2 * scale * _number(f.scale), weights, owned(f.y))


def value(parts: Parts, name: str, f: Any, x: Any) -> Part | Plain:
    """Return the value of `f`, as a function."""
    return parts.part(f"the value of {name}", f, _value, x, counted=True)


def slope(parts: Parts, name: str, f: Any, x: Any) -> Part | Plain:
    """Return the value and the gradient of `f`, as a function."""
    own = _differentiable_value(parts, name, f, x)
    if isinstance(own, Plain):
        return parts.part(f"the gradient of {name}", f, _slope, x)
    return parts.part(f"the gradient of {name}", own, _slope, x)


def domain(parts: Parts, name: str, f: Any, x: Any) -> Continued | None:
    """Return the continuation of `f` beyond the edges of its domain, if any are known."""
    return continued(_differentiable_value(parts, name, f, x))


def _differentiable_value(parts: Parts, name: str, f: Any, x: Any) -> Part | Plain:
    label = f"the value of {name}, to be differentiated,"
    return parts.part(label, f, _value, x, differentiable=True)


def prox(parts: Parts, name: str, f: Any, x: Any, by_row: bool = False) -> Part | Plain:
    """Return the prox of `f`, with one step or, if `by_row`, a step for each element."""
    real = np.finfo(x.dtype).dtype
    step = jax.tree.map(_ones_like, _blank(x.shape if by_row else (), real))
    label = f"the prox of {name}" + ", row by row," * by_row
    return parts.part(label, f, _prox, x, step, x, counted=True)


def row_groups(parts: Parts, name: str, f: Any, x: Any) -> tuple[int, ...] | None:
    """Return the axes along which a prox mixes elements, or ``None`` if that is not known.

    For all but the l2,1 norm, it is read from the trace whether there are none.
    """
    norm = unscaled(f)
    if inherits(norm, functional.L21Norm, "prox") and norm.l2_axis is not None:
        return None if isinstance(x, BlockArray) else tuple(np.ravel(norm.l2_axis).tolist())

    if isinstance(parts.last(f"the prox of {name}", f) or prox(parts, name, f, x), Plain):
        return None
    by_row = prox(parts, name, f, x, by_row=True)
    return () if isinstance(by_row, Part) and _acts_by_element(by_row) else None


def _acts_by_element(prox: Part) -> bool:
    """Tell whether each element of a prox depends only on the same element of its arguments."""
    block, count = prox.template.block, len(prox.outputs)
    # Each argument has a register for each block of a BlockArray, and so has the result.
    sources = {register: i % count for i, register in enumerate(block.inputs)}
    for step in block.instructions:
        blocks = {sources[register] for register in step.operands if register in sources}
        if not blocks:
            continue
        if len(blocks) > 1 or step.primitive.name not in _ELEMENTWISE:
            return False
        sources |= dict.fromkeys(step.results, blocks.pop())
    return all(sources.get(register, i) == i for i, register in enumerate(block.outputs))


def subproblem_objective(parts: Parts, name: str, f: Any, ops: Any, *examples: Any) -> Part | Plain:
    """Return the objective of a subproblem and its gradient, by differentiating the operators."""
    return parts.part(f"the objective in {name}", (f, *ops), _subproblem_slope, *examples)


def preconditioner(parts: Parts, M: Any, x: Any) -> Part | Plain | None:
    """Return the user's preconditioner."""
    return None if M is None else parts.part("the preconditioner M", M, _apply, x)


def _apply(op: Any, x: Any) -> Any:
    return op(x)


def _adjoint(op: Any, y: Any) -> Any:
    return _in_input_type(op, op.adj(_in_output_type(op, y)))


def _transposed(op: Any, y: Any) -> Any:
    """Apply the adjoint that `op` would build and keep, after which it could not be pickled."""
    transposed = linear_adjoint(op.__call__, zeros(op.input_shape, op.input_dtype))
    return _in_input_type(op, transposed(_in_output_type(op, y))[0])


def _in_output_type(op: Any, y: Any) -> Any:
    return y if np.dtype(op.output_dtype).kind != y.dtype.kind else cast(y, op.output_dtype)


def _in_input_type(op: Any, x: Any) -> Any:
    return x if np.dtype(op.input_dtype).kind == "c" else cast(x, np.finfo(x.dtype).dtype)


def _value(f: Any, x: Any) -> Any:
    return f(x)


def _slope(f: Any, x: Any) -> tuple[Any, Any]:
    real = np.finfo(x.dtype).dtype
    result, gradient = jax.value_and_grad(lambda v: jnp.asarray(f(v)).real.astype(real))(x)
    return result, conjugate(gradient)


def _prox(f: Any, v: Any, step: Any, start: Any) -> Any:
    if isinstance(step, np.generic | jax.Array) and not isinstance(step, jax.core.Tracer):
        step = step if step.ndim else float(step)  # as SCICO passes it
    result = jax.tree.map(jnp.asarray, f.prox(v, step, v0=start))
    if result.shape != v.shape or (result.dtype.kind == "c" and v.dtype.kind != "c"):
        raise ValueError(
            f"The prox of {type(f).__name__} turns {v.dtype} of shape {v.shape} into "
            f"{result.dtype} of shape {result.shape}."
        )
    return cast(result, v.dtype)


def _subproblem_slope(owner: Any, x: Any, targets: Any, weights: Any) -> tuple[Any, Any]:
    f, *ops = owner

    def objective(v: Any) -> Any:
        misfits = [op(v) - target for op, target in zip(ops, targets, strict=True)]
        penalty = total([inner(r * w, r) / 2 for r, w in zip(misfits, weights, strict=True)])
        return penalty if f is None else penalty + f(v)

    return _slope(objective, x)


def _blank(shape: Any, dtype: Any) -> Any:
    if is_nested(shape):
        return BlockArray([np.zeros(block, dtype) for block in shape])
    return _zeros(tuple(map(int, shape)), jax.dtypes.canonicalize_dtype(dtype))


@functools.lru_cache(maxsize=64)
def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return read-only zeros that take no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def _ones_like(array: Any) -> np.ndarray:
    return np.broadcast_to(np.ones((), array.dtype), array.shape)


def _number(scale: Any) -> Any:
    return scale if isinstance(scale, jax.core.Tracer) else np.asarray(scale).real.item() * 1.0


def owned(values: Any) -> Any:
    """Return an array that no one else can change."""
    if isinstance(values, jax.Array | BlockArray):
        return jax.tree.map(lambda leaf: leaf, values)
    array = np.asarray(values)
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))
