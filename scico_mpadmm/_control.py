"""Control flow that works both inside a compiled program and outside one.

JAX's own loops and branches always trace their bodies, which fails for an operator written in
NumPy. These trace only when they are already being traced.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    """Tell whether any array in `tree` is a placeholder of a program being compiled."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def loop(go_on: Callable[[T], Any], body: Callable[[T], T], value: T) -> T:
    """Apply `body` to `value` for as long as `go_on` holds."""
    if is_traced(value):
        return jax.lax.while_loop(go_on, body, value)
    while go_on(value):
        value = body(value)
    return value


def branch(condition: Any, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Evaluate only the one of `then` and `otherwise` that `condition` selects."""
    if is_traced(condition):
        return jax.lax.cond(condition, then, otherwise)
    return then() if condition else otherwise()
