"""Adjoints for a script that gives no solver of the x-step.

SCICO then differentiates each operator, and never uses its ``adj``, which may therefore be wrong.
"""

from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from .._control import at_once, is_traced
from .._steps.terms import conjugate
from .._trees import random_direction, ravel, zeros
from .parts import Part, Plain

_ROUND_OFF = 100  # errors by which the two sides of the test may differ
_verdicts: WeakKeyDictionary[Part | Plain, tuple[Part, bool]] = WeakKeyDictionary()


def is_adjoint(forward: Part, backward: Part | Plain, x: Any) -> bool:
    """Tell whether `backward` passes for the adjoint of `forward`, on one random vector."""
    if is_traced((forward, backward)):  # so there are no values to look at
        return isinstance(backward, Part)
    tested, verdict = _verdicts.get(backward, (None, False))
    if tested is not forward:
        with at_once():
            verdict = _passes(forward, backward, random_direction(x))
        _verdicts[backward] = forward, verdict
    return verdict


def _passes(forward: Part, backward: Part | Plain, v: Any) -> bool:
    image = forward(v)
    try:
        back = ravel(backward(image))
    except Exception:  # whatever the cause, it is of no use
        return False
    squared = np.linalg.norm(ravel(image).astype(complex)) ** 2
    product = np.vdot(ravel(v).astype(complex), back).real
    return bool(abs(product - squared) <= _ROUND_OFF * np.finfo(back.dtype).eps * squared)


def derived_adjoint(op: Any, y: Any) -> Any:
    """Apply the adjoint that differentiating `op` gives."""
    transposed = jax.vjp(op, zeros(op.input_shape, op.input_dtype))[1]
    return conjugate(transposed(conjugate(y))[0])
