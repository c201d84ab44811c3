"""Making a kernel and its transpose one linear function that JAX can differentiate and batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from .._types import PyTree


def linear_pair(
    name: str,
    forward: Callable[[jax.Array, PyTree], jax.Array],
    transpose: Callable[[jax.Array, PyTree, tuple[int, ...]], jax.Array],
) -> Callable[..., jax.Array]:
    """Return ``apply(x, tables, shape, adjoint)``, which runs one of two kernels.

    Left to itself JAX would transpose a kernel's gathers into scatters, which are slow on a CPU.
    The `tables` are any tree of arrays, and are constants as far as derivatives go. The `shape` is
    that of the result, and is passed on to `transpose`.
    """
    primitive = Primitive(name)

    def evaluate(
        x: jax.Array, *leaves: jax.Array, tree: PyTreeDef, shape: tuple[int, ...], adjoint: bool
    ) -> jax.Array:
        tables = jax.tree.unflatten(tree, leaves)
        return transpose(x, tables, shape) if adjoint else forward(x, tables)

    def describe(x: ShapedArray, *_: ShapedArray, **settings: Any) -> ShapedArray:
        return ShapedArray(settings["shape"], x.dtype)

    def tangent(
        primals: Sequence[jax.Array], tangents: Sequence[jax.Array], **settings: Any
    ) -> tuple[jax.Array, ...]:
        change = ad.instantiate_zeros(tangents[0])
        return tuple(primitive.bind(x, *primals[1:], **settings) for x in (primals[0], change))

    def transposed(
        y: jax.Array, x: ad.UndefinedPrimal, *leaves: jax.Array, **settings: Any
    ) -> list[jax.Array | None]:
        settings |= {"shape": x.aval.shape, "adjoint": not settings["adjoint"]}
        return [primitive.bind(ad.instantiate_zeros(y), *leaves, **settings), *[None] * len(leaves)]

    def batched(
        arguments: Sequence[jax.Array], axes: Sequence[int], **settings: Any
    ) -> tuple[jax.Array, int]:
        stack = jnp.moveaxis(arguments[0], axes[0], 0)
        return jax.lax.map(lambda x: primitive.bind(x, *arguments[1:], **settings), stack), 0

    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(describe)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=False))
    ad.primitive_jvps[primitive] = tangent
    ad.primitive_transposes[primitive] = transposed
    batching.primitive_batchers[primitive] = batched

    @partial(jax.jit, static_argnames=("shape", "adjoint"))
    def apply(x: jax.Array, tables: PyTree, shape: tuple[int, ...], adjoint: bool) -> jax.Array:
        leaves, tree = jax.tree.flatten(tables)
        x = x.astype(jnp.result_type(x, *leaves))
        return primitive.bind(x, *leaves, tree=tree, shape=shape, adjoint=adjoint)

    return apply
