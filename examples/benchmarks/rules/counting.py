"""Counting iterations to a distance inside one compiled loop.

A callback would count the same, but a search over penalties would then take hours. So this reaches
past the public interface, to the records and the iteration that ``solve`` itself runs.
"""

import math
import time
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from examples.benchmarks.common import Problem
from scico_mpadmm import ADMM
from scico_mpadmm._core.iteration import Wanted, iterate


class Run:
    """A solver at its start, which can be run from there any number of times."""

    def __init__(self, problem: Problem, minimizer: np.ndarray, **settings: Any) -> None:
        solver = ADMM(**problem.arguments(), **settings)
        self.rho = solver.rho_list
        job = solver._read(figures=()).with_rule().job(jit=True)
        self._records = jax.device_put((job.problem, job.policy, job.state))
        self._minimizer = jnp.asarray(minimizer, solver.x.dtype)
        self._goal = problem.distance

    def pinned_at(self, rho: Any, alpha: float) -> "Run":
        """Change the penalties and the relaxation of a solver whose penalties are all pinned."""
        problem, policy, state = self._records
        rho = np.asarray(rho, np.float32)
        policy = replace(policy, bounds=np.stack([rho, rho]), alpha=np.float32(alpha))
        self._records = problem, policy, state._replace(rho=rho)
        return self

    def iterations(self, limit: float) -> float:
        """Count the iterations to the problem's distance; infinity if there are over `limit`."""
        count, distance = _run(*self._records, self._minimizer, self._goal, int(limit))
        return int(count) if distance <= self._goal else math.inf

    def distance_after(self, count: int) -> float:
        """Return the distance from the minimizer after `count` iterations."""
        return float(_run(*self._records, self._minimizer, 0.0, count)[1])

    def seconds(self, limit: float) -> float:
        """Time the iterations alone, as the best of five runs."""
        times = []
        for _ in range(5):
            begin = time.perf_counter()
            self.iterations(limit)
            times.append(time.perf_counter() - begin)
        return min(times)


@jax.jit
def _run(problem: Any, policy: Any, state: Any, minimizer: Any, goal: float, limit: int) -> Any:
    solvers = [sub.step.bind(sub) for sub in (problem.x, *problem.z)]

    def advance(carry: Any) -> Any:
        new = iterate(problem, policy, Wanted(), carry[0], solvers)[0]
        new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, carry[0])
        return new, jnp.linalg.norm(new.x - minimizer) / jnp.linalg.norm(minimizer)

    def go_on(carry: Any) -> Any:
        return (carry[0].k < limit) & (carry[1] > goal)

    state, distance = jax.lax.while_loop(go_on, advance, (state, jnp.float32(np.inf)))
    return state.k, distance
