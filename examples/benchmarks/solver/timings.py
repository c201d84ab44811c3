"""The measurements of the speed benchmark. Each is run in a fresh process, after the imports."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scico.optimize
from scico import functional, linop, loss
from scico.linop.xray import XRayTransform2D
from scico.optimize import admm

from examples.benchmarks.common import count, distance
from examples.benchmarks.ct import scans
from examples.benchmarks.rules import reference, suite
from scico_mpadmm import ADMM, ct
from scico_mpadmm._kernels import shear


def seconds(work: Callable[[], Any]) -> float:
    begin = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - begin


def steady(*works: Callable[[], Any], repeats: int = 7) -> list[float]:
    """Return the median time of each, after a first call. They take turns, to share any noise."""
    times = [[seconds(work) for work in works] for _ in range(1 + repeats)]
    return np.median(times[1:], axis=0).tolist()


def ct_iterations(name: str) -> float:
    scan = scans.build(name)
    return count(
        lambda watch: scan.reconstruct(tol=0, callback=watch), scan.minimizer(), scans.GOAL
    )


def ct_calls(name: str, who: str, settings: dict[str, Any]) -> list[float]:
    """Return the times of a first and a second solve from scratch, and the distance reached."""
    scan, images = scans.build(name), []

    def solve() -> Any:
        if who == "ours":
            images.append(scan.reconstruct(**settings).image)
        elif who == "pdhg":
            images.append(scans.pdhg(scan, scan.projector(XRayTransform2D), **settings).solve())
        else:
            problem = scan.problem(scan.projector(XRayTransform2D), settings["cg_steps"])
            options = {"rho_list": settings["rho"], "maxiter": settings["iterations"]}
            images.append(scico.optimize.ADMM(**problem.arguments(), **options).solve())
        return images[-1]

    return [seconds(solve), seconds(solve), distance(images[-1], scan.minimizer())]


def projector_pairs(size: int, views: int) -> list[float]:
    """Return the time of a pair for ours, SCICO's and, if it is installed, ASTRA's."""
    angles = np.linspace(0, np.pi, views, endpoint=False)
    ops = [ct.Radon((size, size), angles), XRayTransform2D((size, size), angles)]
    try:
        from scico.linop.xray import astra

        ops.append(
            astra.XRayTransform2D((size, size), ops[0].det_count, 2**0.5, angles, device="cpu")
        )
    except ImportError:
        pass
    x = jnp.asarray(np.random.default_rng(0).random((size, size)), jnp.float32)
    return [
        steady(lambda A=A: A.adj(A(x)), repeats=3 if i and size > 256 else 15)[0]
        for i, A in enumerate(ops)
    ]


def batched_slices(size: int, views: int) -> list[float]:
    """Return the time of a pair for eight slices: one by one, and vectorised over the slices."""
    A = ct.Radon((size, size), np.linspace(0, np.pi, views, endpoint=False))
    stack = jnp.ones((8, size, size))

    def pair(x: Any, tables: Any) -> Any:
        return shear.back_project(shear.project(x, tables), tables, A.input_shape)

    single, batch = jax.jit(pair), jax.jit(jax.vmap(pair, (0, None)))
    return steady(lambda: [single(x, A._tables) for x in stack], lambda: batch(stack, A._tables))


def _denoising(dtype: Any = np.float32) -> suite.Problem:
    noisy = ct.salt_and_pepper(0.2 + 0.6 * suite.shapes(np.random.default_rng(0), 256))
    shape = noisy.shape
    return suite.Problem(
        None,
        [loss.Loss(y=jnp.asarray(noisy, dtype), f=functional.L1Norm()), 1.5 * functional.L21Norm()],
        [linop.Identity(shape, dtype), linop.FiniteDifference(shape, dtype, append=0)],
        lambda: admm.LinearSubproblemSolver(cg_kwargs={"tol": 1e-3, "maxiter": 20}),
    )


def _lasso() -> suite.Problem:
    both = suite.build("nonnegative_lasso")
    return suite.Problem(both.f, both.g_list[:1], both.C_list[:1], both.solver)


def _solving(kind: Any, problem: suite.Problem, **settings: Any) -> Callable[[], Any]:
    """Return a function that solves from the start, with the solvers already built."""
    solvers = [kind(**problem.arguments(), **settings) for _ in range(8)]
    return lambda: solvers.pop().solve()


def iteration(name: str) -> list[float]:
    """Return the time of an iteration with the same fixed penalty, for ours and SCICO's."""
    problem, maxiter = (_denoising(), 100) if name == "denoising" else (_lasso(), 1000)
    settings = {"rho_list": [5.0] * len(problem.g_list), "maxiter": maxiter}
    ours = _solving(ADMM, problem, **settings, penalty="fixed")
    theirs = _solving(scico.optimize.ADMM, problem, **settings)
    return [t / maxiter for t in steady(ours, theirs, repeats=3)]


def stepping(name: str, by_callback: bool) -> list[float]:
    """Return the time of a ``step()``, or of an iteration with a callback, for ours and SCICO's."""
    problem = _denoising() if name == "denoising" else _lasso()
    settings = {"rho_list": [5.0] * len(problem.g_list), "maxiter": 40}

    def work(solver: Any) -> Any:
        if by_callback:
            return solver.solve(lambda _: None)
        for _ in range(40):
            solver.step()
        return solver.x

    ours = [ADMM(**problem.arguments(), **settings, penalty="fixed") for _ in range(4)]
    theirs = [scico.optimize.ADMM(**problem.arguments(), **settings) for _ in range(4)]
    return [t / 40 for t in steady(lambda: work(ours.pop()), lambda: work(theirs.pop()), repeats=3)]


def rule_overhead(name: str) -> list[float]:
    """Return the time of an iteration with a fixed penalty and with "auto"."""
    problem, maxiter = _lasso(), 1000
    if name != "lasso":
        scan = scans.build("star")
        problem = _denoising() if name == "denoising" else scan.problem(scan.projector())
        # With a set number of CG steps both do the same work in the x-step.
        problem = suite.Problem(
            None, problem.g_list, problem.C_list, lambda: ct.PreconditionedCGSolver(2)
        )
        maxiter = 150
    works = [_solving(ADMM, problem, penalty=rule, maxiter=maxiter) for rule in ("fixed", "auto")]
    return [t / maxiter for t in steady(*works, repeats=5)]


def denoising_minimizer() -> np.ndarray:
    return reference.solved("denoising", _denoising, 1e-6)


def denoising_calls(who: str, maxiter: int | None) -> list[float] | None:
    """Return the iterations of l1-TV denoising to 1e-3, or given those the times of two calls."""
    problem, minimizer = _denoising(), denoising_minimizer()
    try:
        from sporco.admm.tvl1 import TVL1Denoise
    except ImportError:
        if who != "ours":
            return None

    def solve(most: int, watch: Any = None) -> Any:
        if who == "ours":
            return ADMM(**problem.arguments(), maxiter=most).solve(watch)
        options = {"MaxMainIter": most, "RelStopTol": 0.0, "AutoRho": {"Enabled": who == "auto"}}
        options["Callback"] = watch and (lambda solver: watch(solver.X))
        return TVL1Denoise(np.array(problem.g_list[0].y), 1.5, TVL1Denoise.Options(options)).solve()

    if maxiter is None:
        return [count(lambda watch: solve(1000, watch), minimizer, 1e-3)]
    return [seconds(lambda: solve(maxiter)) for _ in range(2)]


def growth(size: int, views: int, maxiter: int) -> list[float]:
    """Return the time of a CT iteration, and the peak memory in bytes after `maxiter` of them."""
    angles = np.linspace(0, np.pi, views, endpoint=False)
    profile = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, size) ** 2, 0))  # that of a disc
    sinogram = ct.salt_and_pepper(np.tile(profile, (views, 1)), 0.1)
    times = [
        seconds(lambda n=n: ct.reconstruct(sinogram, angles, maxiter=n, tol=0).image)
        for n in (1, 1, maxiter)
    ]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return [(times[2] - times[1]) / (maxiter - 1), peak]
