"""Reading the edges of a functional's domain off its trace."""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive

from .._trees import pytree, static
from .._types import Vector
from .part import Part, Plain

#: By the name of each logarithm, what is added to its operand to give the quantity that must not
#: be negative.
_LOGARITHMS = {"log": 0.0, "log1p": 1.0}
#: The operations whose result holds a NaN if any operand does.
_SPOILT_BY_NAN = {
    *("add", "add_any", "sub", "neg", "mul", "div", "reduce_sum", "dot_general", "copy"),
    *("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate"),
}
#: Stands for minus infinity, but gives zero when multiplied by zero.
_BEYOND = -1e36
_LARGEST_VALUE = 1e24  # of a functional; a larger one has come from a multiple of that


@pytree
class Continued:
    """A functional that is continued where it takes zero times the logarithm of a negative number.

    Attributes:
        value: The functional.
        logarithms: The register of each logarithm's result, with its entry in ``_LOGARITHMS``.
    """

    value: Part
    logarithms: tuple[tuple[int, float], ...] = static()

    def __call__(self, x: Vector) -> tuple[jax.Array, list[jax.Array]]:
        """Return the value, and the arrays that are positive inside the functional's own domain."""
        return _evaluate(self, x)


def continued(value: Part | Plain) -> Continued | None:
    """Return the continuation of a traced functional, if it has logarithms that bound its domain.

    One does if it depends on x, and a NaN in its result is certain to reach the value.
    """
    if not isinstance(value, Part):
        return None
    block = value.template.block
    varying = set(block.inputs)
    for step in block.instructions:
        if varying.intersection(step.operands):
            varying.update(step.results)
    essential = set(block.outputs)
    logarithms = []
    for step in reversed(block.instructions):
        name = step.primitive.name
        if essential.isdisjoint(step.results):
            continue
        if name in _SPOILT_BY_NAN:
            essential.update(step.operands)
        elif name in _LOGARITHMS and step.results[0] in varying:
            logarithms.append((step.results[0], _LOGARITHMS[name]))
    return Continued(value, tuple(logarithms)) if logarithms else None


@jax.jit
def _evaluate(functional: Continued, x: Vector) -> tuple[jax.Array, list[jax.Array]]:
    part = functional.value
    offsets = dict(functional.logarithms)
    edges = []

    def logarithm(register: int, primitive: Primitive, operand: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(operand):
            return primitive.bind(operand)
        edges.append(operand + offsets[register])
        inside = edges[-1] > 0
        return jnp.where(inside, primitive.bind(jnp.where(inside, operand, 1)), _BEYOND)

    replaced = dict.fromkeys(offsets, logarithm)
    (value,) = part.template.evaluate(part.constants, *jax.tree.leaves(x), replaced=replaced)
    value = jnp.real(value).reshape(()).astype(jnp.finfo(x.dtype).dtype)
    return jnp.where(abs(value) < _LARGEST_VALUE, value, jnp.inf), edges
