"""The minimizer of the CT problem, found without ADMM."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from ._precision import double_precision
from ._star import TV_WEIGHT, StarProblem

_ROUND, _MOST_ROUNDS = 1000, 200
_DUAL_STEP = 5.0  # affects the speed only: the primal step shrinks to match


def minimize(problem: StarProblem, tol: float) -> np.ndarray:
    """Solve `problem` by the primal-dual hybrid gradient method, in double precision.

    The steps are diagonally preconditioned (Pock and Chambolle, 2011). After each round of 1000
    iterations the method restarts from their average.

    Args:
        problem: The problem.
        tol: Stop when a round changes the image by at most this share of its norm.
    """
    with double_precision(), tqdm(desc="minimizer by PDHG", leave=False, disable=None) as bar:
        A, D = problem.operators(np.float64)
        d = jnp.asarray(problem.sinogram, np.float64)
        # Dual steps in proportion to the bound on each multiplier, over the row sums of A and D.
        data_step = _DUAL_STEP / jnp.maximum(A(jnp.ones(A.input_shape)), 1)
        tv_step = _DUAL_STEP * TV_WEIGHT / 2
        step = 1 / (_DUAL_STEP * A.adj(jnp.ones(A.output_shape)) + 8 * tv_step)

        def iterate(_: int, carry: Any) -> Any:
            (x, u, v), total = carry
            new = x - step * (A.adj(u) + D.adj(v))
            ahead = 2 * new - x
            u = jnp.clip(u + data_step * (A(ahead) - d), -1, 1)
            v = v + tv_step * D(ahead)
            v = v / jnp.maximum(jnp.sqrt(v[0] ** 2 + v[1] ** 2) / TV_WEIGHT, 1)
            return (new, u, v), jax.tree.map(lambda t, p: t + p / _ROUND, total, (new, u, v))

        @jax.jit
        def one_round(point: Any) -> Any:
            start = point, jax.tree.map(jnp.zeros_like, point)
            return jax.lax.fori_loop(0, _ROUND, iterate, start)[1]

        point = tuple(np.zeros(shape) for shape in (A.input_shape, d.shape, D.output_shape))
        for _ in range(_MOST_ROUNDS):
            old, point = np.asarray(point[0]), one_round(point)
            x = np.asarray(point[0])
            change = np.linalg.norm(x - old) / np.linalg.norm(x)
            if change <= tol:
                return x
            bar.set_postfix_str(f"change {change:.1e}, tol {tol:g}", refresh=False)
            bar.update(_ROUND)
    raise ValueError(f"PDHG did not reach tol={tol:g} in {_MOST_ROUNDS * _ROUND} iterations.")
