"""The CT problems of the speed benchmark, and the peers' best settings for them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scico.optimize
from scico import functional, linop, loss
from scico.optimize.admm import LinearSubproblemSolver

from examples.benchmarks.common import cached, count, search
from examples.benchmarks.rules import reference, suite
from scico_mpadmm import ADMM, ct

NAMES = "star", "ellipses"
GOAL = 1e-2


@dataclass(frozen=True)
class Scan:
    """An l1-TV problem on a square grid."""

    name: str
    sinogram: np.ndarray
    angles: np.ndarray
    size: int
    pixel_size: float
    weight: float

    def projector(self, kind: Any = ct.Radon, **options: Any) -> Any:
        geometry = {"dx": self.pixel_size, "det_count": self.sinogram.shape[1]}
        return kind((self.size, self.size), self.angles, **geometry, **options)

    def problem(self, A: Any, cg_steps: int = 0) -> suite.Problem:
        data = loss.Loss(y=jnp.asarray(self.sinogram, A.output_dtype), f=functional.L1Norm())
        gradient = linop.FiniteDifference(A.input_shape, input_dtype=A.input_dtype, append=0)
        return suite.Problem(
            None,
            [data, self.weight * functional.L21Norm()],
            [A, gradient],
            lambda: LinearSubproblemSolver(cg_kwargs={"tol": 0.0, "maxiter": cg_steps}),
        )

    def minimizer(self) -> np.ndarray:
        return reference.solved(
            self.name, lambda d: self.problem(self.projector(input_dtype=d)), 1e-5
        )

    def reconstruct(self, **options: Any) -> ct.Reconstruction:
        geometry = {"size": self.size, "pixel_size": self.pixel_size}
        return ct.reconstruct(self.sinogram, self.angles, **geometry, **options, progress=False)


def build(name: str) -> Scan:
    """Return the paper's problem, or one unlike it in object, scale, noise, pixels and views."""
    star = name == "star"
    views, size, pixel_size = (20, 256, 0.5**0.5) if star else (45, 160, 1.0)
    angles = np.linspace(0, np.pi, views, endpoint=False)

    def simulate() -> np.ndarray:
        rng = np.random.default_rng(0)
        image = ct.siemens_star(size) if star else 0.01 * suite.shapes(rng, size)
        clean = np.asarray(ct.Radon(image.shape, angles, dx=pixel_size)(image.astype(np.float32)))
        noise = 0 if star else 0.02 * clean.max() * rng.normal(size=clean.shape)
        return ct.salt_and_pepper(clean + noise, 0.25 if star else 0.05)

    weight = (0.9 * views) ** 0.5 / pixel_size  # reconstruct's default
    return Scan(name, cached(f"{name}-sinogram.npy", simulate), angles, size, pixel_size, weight)


def tuned_admm(scan: Scan) -> dict[str, Any]:
    """Search for the penalties and CG steps with which SCICO's ADMM projects least often.

    The search runs on our class and projector, whose iterates are the same, to save hours.
    """
    A, minimizer = scan.projector(), scan.minimizer()

    def best(steps: int, limit: float, start: list[float]) -> tuple[float, list[float]]:
        problem, pairs = (
            scan.problem(A, steps),
            steps + 3,
        )  # also the residual, z-step and statistics

        def cost(rho: np.ndarray, most: float) -> float:
            solver = ADMM(
                **problem.arguments(), rho_list=rho, penalty="fixed", maxiter=int(most / pairs)
            )
            return pairs * count(solver.solve, minimizer, GOAL)

        return search(cost, start, [0], limit)

    def compute() -> dict[str, Any]:
        unit = 1.0 if scan.name == "star" else 100.0
        found = {10: best(10, 4000, [0.1 * unit, 30 * unit])}
        for steps in (5, 20):
            found[steps] = best(steps, 2 * found[10][0], found[10][1])
        steps = min(found, key=lambda n: found[n][0])
        return {
            "cg_steps": steps,
            "rho": found[steps][1],
            "iterations": found[steps][0] // (steps + 3),
        }

    return cached(f"{scan.name}-admm.json", compute)


def pdhg(scan: Scan, A: Any, gain: float, tau: float, sigma: float, maxiter: int) -> Any:
    """Return SCICO's PDHG, with the gradient times `gain` to give its dual a step of its own."""
    problem = scan.problem(A)
    return scico.optimize.PDHG(
        f=functional.ZeroFunctional(),
        g=functional.SeparableFunctional([problem.g_list[0], problem.g_list[1] * (1 / gain)]),
        C=linop.VerticalStack([A, gain * problem.C_list[1]]),
        tau=tau,
        sigma=sigma,
        maxiter=maxiter,
    )


def tuned_pdhg(scan: Scan) -> dict[str, Any]:
    """Search for the steps, at the edge of stability, that give PDHG the fewest iterations."""
    problem, minimizer = scan.problem(scan.projector()), jnp.asarray(scan.minimizer(), jnp.float32)
    (data, tv), (A, D) = problem.g_list, problem.C_list
    norm = float(linop.operator_norm(A))

    def settings(point: np.ndarray) -> dict[str, float]:
        gain, sigma = point.tolist()  # A's top singular vector is smooth and D's is not
        return {
            "gain": gain,
            "sigma": sigma,
            "tau": 0.99 / (sigma * max(1.05 * norm**2, 8.4 * gain**2)),
        }

    @jax.jit
    def iterations(most: int, gain: float, sigma: float, tau: float) -> Any:
        def far(state: Any) -> Any:
            return jnp.linalg.norm(state[1] - minimizer) > GOAL * jnp.linalg.norm(minimizer)

        def iterate(state: Any) -> Any:
            k, x, p, q = state
            new = x - tau * (A.adj(p) + D.adj(q))
            p = data.conj_prox(p + sigma * A(2 * new - x), sigma)
            q = tv.conj_prox(q + sigma * gain**2 * D(2 * new - x), sigma * gain**2)
            return k + 1, new, p, q

        x = 0 * minimizer
        end = jax.lax.while_loop(lambda s: far(s) & (s[0] < most), iterate, (0, x, A(x), D(x)))
        return jnp.where(far(end) | jnp.isnan(end[1]).any(), jnp.inf, end[0])

    def compute() -> dict[str, Any]:
        def cost(point: np.ndarray, most: float) -> float:
            return float(iterations(int(most), **settings(point)))

        best, point = search(
            cost, [norm / 3, 3 / float(np.abs(scan.sinogram).mean())], [-1, 0, 1], 3000
        )
        return settings(np.array(point)) | {"maxiter": int(best)}

    return cached(f"{scan.name}-pdhg.json", compute)
