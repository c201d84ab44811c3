"""The three ways to apply an operator's adjoint, and the tests of what an operator claims."""

from weakref import WeakKeyDictionary

import jax
import numpy as np
import scico.numpy
from scico import linear_adjoint
from scico.linop import LinearOperator

from .._control import at_once, is_traced
from .._elements import Elements
from .._noise import random_direction
from .._sharding import Layout
from .._tracing.part import Part, Plain
from .._trees import cast, conjugate, has_several_devices, zeros
from .._types import Vector

_ROUND_OFF = 100  # errors by which the two sides of the test may differ
# For each adjoint that has been tested, against which operator, and whether it passed.
_verdicts: WeakKeyDictionary[Part | Plain, tuple[Part, bool]] = WeakKeyDictionary()
_BENT = 0.01  # the relative error beyond which an operator is not linear in any precision
_linearity: WeakKeyDictionary[Part, bool] = WeakKeyDictionary()


def own(op: LinearOperator, y: Vector) -> Vector:
    """Apply ``op.adj``."""
    return _in_input_type(op, op.adj(_in_output_type(op, y)))


def transposed(op: LinearOperator, y: Vector) -> Vector:
    """Apply the adjoint that ``op.adj`` would build, but keep nothing that cannot be pickled."""
    adjoint = linear_adjoint(op.__call__, _zeros_for(op))
    return _in_input_type(op, adjoint(_in_output_type(op, y))[0])


def derived(op: LinearOperator, y: Vector) -> Vector:
    """Apply the adjoint that differentiating gives, which also follows a custom derivative."""
    pull_back = jax.vjp(op, _zeros_for(op))[1]
    return conjugate(pull_back(conjugate(y))[0])


def is_adjoint(forward: Part, backward: Part | Plain, x: Vector) -> bool:
    """Tell whether ⟨v, `backward` `forward` v⟩ is seen to be ‖`forward` v‖² for a random v."""
    if is_traced((forward, backward)):  # so there are no values to look at
        return False
    tested, verdict = _verdicts.get(backward, (None, False))
    if tested is not forward:
        with at_once():
            verdict = _passes(forward, backward, random_direction(x), Layout.of(x))
        _verdicts[backward] = forward, verdict
    return verdict


def may_be_linear(forward: Part, x: Vector) -> bool:
    """Tell whether nothing shows that an operator on arrays like `x` is affine, or bent."""
    if is_traced(forward):
        return True
    if forward not in _linearity:
        with at_once():
            v = Elements.of(random_direction(x))
            images = (Layout.of(x).applied(forward, (factor * v).like(x)) for factor in (0, 1, -2))
            at_zero, ahead, behind = map(Elements.of, images)
        size = ahead.norm()
        has_offset = at_zero.norm() > np.finfo(v.dtype).eps * size
        is_bent = (ahead + behind / 2).norm() > _BENT * size
        _linearity[forward] = not (has_offset or is_bent)
    return _linearity[forward]


def _passes(forward: Part, backward: Part | Plain, v: Vector, layout: Layout) -> bool:
    image = layout.applied(forward, v)
    try:
        back = Elements.of(layout.applied(backward, image))
    except Exception:  # whatever the cause, it is of no use
        return False
    squared = Elements.of(image).norm() ** 2
    product = (Elements.of(v).each("conj") * back).real.sum()
    return bool(abs(product - squared) <= _ROUND_OFF * np.finfo(back.dtype).eps * squared)


def _zeros_for(op: LinearOperator) -> Vector:
    """Return a point to differentiate at. In a trace it is no constant, and so takes no memory."""
    make = scico.numpy.zeros if has_several_devices() else zeros
    return make(op.input_shape, op.input_dtype)


def _in_output_type(op: LinearOperator, y: Vector) -> Vector:
    if np.dtype(op.output_dtype).kind != y.dtype.kind:
        return y
    return cast(y, op.output_dtype)


def _in_input_type(op: LinearOperator, x: Vector) -> Vector:
    if np.dtype(op.input_dtype).kind == "c":
        return x
    return cast(x, np.finfo(x.dtype).dtype)
