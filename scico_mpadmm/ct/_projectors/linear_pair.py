"""Making a kernel and its transpose one linear function that JAX can differentiate and batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Kernel = Callable[[jax.Array, Any], jax.Array]


def linear_pair(name: str, forward: Kernel, transpose: Kernel) -> Callable[..., jax.Array]:
    """Return ``apply(x, tables, adjoint)``, which runs one of two kernels of ``(x, tables)``.

    Left to itself JAX would transpose a kernel's gathers into scatters, which are slow on a CPU.
    The `tables` are any tree of arrays, and are constants as far as derivatives go.
    """
    primitive = Primitive(name)

    def evaluate(x: Any, *leaves: Any, tree: Any, adjoint: bool) -> jax.Array:
        return (transpose if adjoint else forward)(x, jax.tree.unflatten(tree, leaves))

    def describe(*arguments: Any, **settings: Any) -> Any:
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments]
        result = jax.eval_shape(partial(evaluate, **settings), *shapes)
        return jax.core.ShapedArray(result.shape, result.dtype)

    def tangent(primals: Sequence[Any], tangents: Sequence[Any], **settings: Any) -> Any:
        change = ad.instantiate_zeros(tangents[0])
        return tuple(primitive.bind(x, *primals[1:], **settings) for x in (primals[0], change))

    def transposed(y: Any, x: Any, *leaves: Any, tree: Any, adjoint: bool) -> list[Any]:
        result = primitive.bind(ad.instantiate_zeros(y), *leaves, tree=tree, adjoint=not adjoint)
        return [result, *[None] * len(leaves)]

    def batched(arguments: Sequence[Any], axes: Sequence[Any], **settings: Any) -> Any:
        stack = jnp.moveaxis(arguments[0], axes[0], 0)
        return jax.lax.map(lambda x: primitive.bind(x, *arguments[1:], **settings), stack), 0

    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(describe)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=False))
    ad.primitive_jvps[primitive] = tangent
    ad.primitive_transposes[primitive] = transposed
    batching.primitive_batchers[primitive] = batched

    @partial(jax.jit, static_argnames="adjoint")
    def apply(x: Any, tables: Any, adjoint: bool) -> jax.Array:
        leaves, tree = jax.tree.flatten(tables)
        x = x.astype(jnp.result_type(x, *leaves))
        return primitive.bind(x, *leaves, tree=tree, adjoint=adjoint)

    return apply
