"""Minimizers computed without ADMM: by restarted PDHG in double precision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import loss

from examples.benchmarks.common import cached
from examples.benchmarks.rules import suite


def pdhg(problem: suite.Problem, tol: float, rounds: int = 200) -> np.ndarray:
    """Run PDHG in rounds of 1000 iterations, until a round moves x by less than `tol`."""
    terms = list(zip(problem.g_list, problem.C_list, strict=True))
    if problem.f is not None:
        f = problem.f
        terms.append((loss.SquaredL2Loss(y=f.y, W=f.W, scale=f.scale), f.A))
    first = problem.C_list[0]
    x = jnp.zeros(first.input_shape, first.input_dtype)
    weights = [1 / (1.05 * len(terms) * _norm_squared(C, x)) for _, C in terms]

    @jax.jit
    def one_round(x: Any, y: list[Any], balance: float) -> Any:
        def iterate(_: int, carry: Any) -> Any:
            (x, y), total = carry
            new = x - sum(C.adj(v) for (_, C), v in zip(terms, y, strict=True)) / balance
            y = [
                g.conj_prox(v + balance * w * C(2 * new - x), balance * w)
                for (g, C), v, w in zip(terms, y, weights, strict=True)
            ]
            return (new, y), jax.tree.map(lambda t, v: t + v / 1000, total, (new, y))

        start = (x, y), jax.tree.map(jnp.zeros_like, (x, y))
        return jax.lax.fori_loop(0, 1000, iterate, start)[1]

    def dual_norm(y: list[Any]) -> float:
        return (
            float(sum(jnp.linalg.norm(v) ** 2 / w for v, w in zip(y, weights, strict=True))) ** 0.5
        )

    y, balance = [C(x) for _, C in terms], 1.0
    for _ in range(rounds):
        (old_x, old_y), (x, y) = (x, y), one_round(x, y, balance)
        moved = float(jnp.linalg.norm(x - old_x))
        if moved <= tol * float(jnp.linalg.norm(x)):
            break
        # Balance the steps by how far each side moved, but never so far that x seems at rest.
        ratio = dual_norm([a - b for a, b in zip(y, old_y, strict=True)]) / moved
        usual = dual_norm(y) / float(jnp.linalg.norm(x))
        balance = float(np.sqrt(balance * np.clip(ratio, usual / 100, usual * 100)))
    return np.asarray(x)


def _norm_squared(C: Any, like: Any) -> float:
    v = jnp.asarray(np.random.default_rng(0).normal(size=like.shape), like.dtype)
    for _ in range(100):
        v = C.adj(C(v / jnp.linalg.norm(v)))
    return float(jnp.linalg.norm(v))


def solved(name: str, build: Callable[[Any], suite.Problem], tol: float = 1e-7) -> np.ndarray:
    """Return the minimizer of the problem `build(dtype)`, from the cache if it is there."""

    def compute() -> np.ndarray:
        jax.config.update("jax_enable_x64", True)
        try:
            return pdhg(build(np.float64), tol)
        finally:
            jax.config.update("jax_enable_x64", False)

    return cached(f"{name}.npy", compute)


def minimizer(name: str, seed: int = 0) -> np.ndarray:
    """Return the minimizer of a problem of the suite."""
    if name in suite.COPIES:
        original, data, _ = suite.COPIES[name]
        return data * minimizer(original, seed)
    return solved(f"{name}-{seed}", lambda dtype: suite.build(name, seed, dtype))
