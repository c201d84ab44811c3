"""Time a batch of solves under ``jax.vmap``, and a gradient beside a solve.

Run ``python -m examples.benchmarks.solver.transformations`` on an idle machine.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss

from examples.benchmarks.common import ms, run_sections, table
from examples.benchmarks.rules import suite
from examples.benchmarks.solver.timings import steady
from scico_mpadmm import ADMM


def _lasso(A: Any, y: Any, weight: Any) -> Any:
    f = loss.SquaredL2Loss(y=y, A=linop.MatrixOperator(A))
    C = linop.Identity(A.shape[1:])
    return ADMM(f, [weight * functional.L1Norm()], [C], tol=1e-4, maxiter=1000).solve()


def _regressions(count: int, rows: int, columns: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, rows, columns))
    x = rng.normal(size=(count, columns, 1)) * (rng.random((count, columns, 1)) < 0.2)
    y = (A @ x)[..., 0] + 0.1 * rng.normal(size=(count, rows))
    return jnp.asarray(A, np.float32), jnp.asarray(y, np.float32)


def batch() -> None:
    A, y = _regressions(256, 40, 20)
    mapped, pairs = jax.jit(jax.vmap(_lasso, (0, 0, None))), list(zip(A, y, strict=True))
    works = lambda: mapped(A, y, 1.0), lambda: [_lasso(*pair, 1.0) for pair in pairs]
    together, looped = steady(*works, repeats=3)
    apart = np.abs(works[0]() - np.array(works[1]())).max()
    row = [
        "256 lassos of 40 × 20",
        ms(looped),
        ms(together),
        f"{looped / together:.0f}×",
        f"{apart:.0e}",
    ]
    table(["batch", "a loop of solvers", "`vmap`", "gain", "largest difference"], [row])


def gradient() -> None:
    rng = np.random.default_rng(0)
    clean = jnp.asarray(suite.shapes(rng, 128), np.float32)
    noisy = clean + 0.1 * rng.standard_normal(clean.shape, np.float32)
    (A,), (y,) = _regressions(1, 300, 200)

    def denoising(weight: Any, tol: float, **edges: Any) -> Any:
        D, g = linop.FiniteDifference(clean.shape, **edges), weight * functional.L21Norm()
        x = ADMM(loss.SquaredL2Loss(y=noisy), [g], [D], tol=tol, maxiter=1000).solve()
        return jnp.sum((x - clean) ** 2)

    costs = {
        "TV denoising, 128², by FFTs, to 1e-3": lambda w: denoising(0.1 * w, 1e-3, circular=True),
        "the same, to 1e-4": lambda w: denoising(0.1 * w, 1e-4, circular=True),
        "the same by CG, to 1e-3": lambda w: denoising(0.1 * w, 1e-3, append=0),
        "lasso, 300 × 200, to 1e-4": lambda w: jnp.sum(_lasso(A, y, 5 * w) ** 2),
    }

    def row(label: str) -> list[str]:
        functions = jax.jit(costs[label]), jax.jit(jax.value_and_grad(costs[label]))
        solve, both = steady(*(lambda f=f: f(1.0) for f in functions))
        return [label, ms(solve), ms(both), f"{both / solve:.1f}"]

    table(["problem", "a solve", "value and gradient", "ratio"], map(row, costs))


if __name__ == "__main__":
    run_sections(__doc__, batch, gradient)
