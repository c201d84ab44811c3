"""Running iterations: many in one compiled call where possible, else one stage at a time."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from . import _iteration as stages
from ._compile import Compiler, NotCompiled
from ._iteration import FIGURES, Policy, Problem, State, Verdict
from ._steps._base import Step, Subproblem
from ._watch import fingerprint

_SECONDS_A_CALL = 0.2  # short enough for Ctrl-C and a display, long enough to hide the dispatch


class Batch(NamedTuple):
    """The outcome of some iterations.

    Attributes:
        state: The state after the last.
        verdict: The verdict on the last.
        finite: Whether the state is finite.
        rho: The penalties that each used, a row each.
        figures: The value of each statistic at each iteration.
        info: What the x-step reported last.
    """

    state: State
    verdict: Verdict
    finite: bool
    rho: np.ndarray
    figures: dict[str, np.ndarray]
    info: dict[str, Any]


class Engine:
    """Runs the iterations of one solver, and keeps what its steps have precomputed.

    Attributes:
        compiler: Compiles for this solver.
        compiled: Whether the last iteration ran as one compiled program.
        reason: Why it did or did not.
    """

    def __init__(self, jit: bool | str) -> None:
        if jit not in (True, False, "auto"):
            raise ValueError(f"jit must be 'auto', True or False; got {jit!r}.")
        self.compiler = Compiler(jit)
        self.compiled = False
        self.reason = "no iteration has run yet"
        self._pace = 1
        self._prepared: dict[int, tuple[Any, Any]] = {}

    def prepare(self, problem: Problem, state: State) -> tuple[Problem, State]:
        """Give the steps their constants and memories, anew where the problem has changed."""
        weights = state.u._spread(state.rho)
        subs, memories = [], []
        for i, (sub, v, w, memory) in enumerate(
            zip(
                [problem.x, *problem.z],
                [state.x, *state.z],
                [weights, *problem.by_z(weights)],
                [state.x_memory, *state.z_memory],
                strict=True,
            )
        ):
            if type(sub.step).prepare is not Step.prepare:
                token = _curvature(sub)
                if i not in self._prepared or self._prepared[i][0] != token:
                    memory = None if i in self._prepared else memory
                    self._prepared[i] = token, sub.step.prepare(sub.f, sub.ops)
                sub = replace(sub, constants=self._prepared[i][1])
            subs.append(sub)
            memories.append(memory or sub.step.start(sub, v, w))
        problem = replace(problem, x=subs[0], z=subs[1:])
        return problem, state._replace(x_memory=memories[0], z_memory=memories[1:])

    def advance(
        self,
        problem: Problem,
        policy: Policy,
        wanted: Sequence[str],
        state: State,
        most: int,
    ) -> Batch:
        """Run between one and `most` iterations, stopping at the first that is not finite."""
        reason = next(filter(None, (sub.step.obstacle() for sub in (problem.x, *problem.z))), "")
        if not reason:
            try:
                batch = self._compiled(problem, policy, wanted, state, most)
                self.compiled, self.reason = True, "the whole iteration is one compiled program"
                return batch
            except NotCompiled as refusal:
                reason = str(refusal)
        self.compiled, self.reason = False, reason
        if self.compiler.jit is True:
            raise ValueError(f"jit=True, but the iteration cannot be compiled: {reason}.")
        found = self._stage(stages.x_stage, problem.keeping(x=True), state)
        new = self._stage(stages.z_stage, problem.keeping(z=True), state, found._replace(info=None))
        return self.finish(problem, policy, wanted, state, new, found.image, found.info or {})

    def finish(
        self,
        problem: Problem,
        policy: Policy,
        wanted: Sequence[str],
        old: State,
        new: State,
        image: Sequence[Any],
        info: dict[str, Any],
    ) -> Batch:
        """Measure and adapt after the iterates have moved from `old` to `new`."""
        call, figures = self.compiler.call, dict(info)
        if wanted:
            terms = problem.keeping(x=True, z=True, steps=False)
            figures |= call(stages.measure, (terms, wanted), new, image)
        state, verdict, more = call(stages.adapt, (problem.keeping(), policy), old, new, image)
        figures = {name: np.asarray(value)[None] for name, value in (figures | more).items()}
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state.x, state.u)))
        return Batch(state, jax.device_get(verdict), finite, np.array([new.rho]), figures, info)

    def _stage(self, stage: Any, problem: Problem, *args: Any) -> Any:
        if any(sub.step.obstacle() for sub in (problem.x, *problem.z)):
            return stage(problem, *args)
        return self.compiler.call(stage, problem, *args)

    def _compiled(
        self, problem: Problem, policy: Policy, wanted: Sequence[str], state: State, most: int
    ) -> Batch:
        capacity = 1024 if state.rho.size <= 64 else 16
        count = min(most, self._pace, capacity)
        parts = problem, policy, wanted, capacity
        while True:
            begin = time.perf_counter()
            new, *rest = self.compiler.compiled(stages.run, parts, state, np.int32(count))
            done = int(new.k) - int(state.k)
            self._pace = max(1, int(done * _SECONDS_A_CALL / (time.perf_counter() - begin)))
            verdict, finite, table = jax.device_get(rest)
            if finite or done == 1:
                break
            count = done // 2
        figures = dict(zip(FIGURES, table[:done].T.copy(), strict=False))
        info = {}
        if not np.isnan(figures["accuracy"][-1]):
            info = {"accuracy": figures["accuracy"][-1]}
        if not np.isnan(figures["num_iter"][-1]):
            figures["num_iter"] = figures["num_iter"].astype(int)
            info = {"num_iter": int(figures["num_iter"][-1]), "rel_res": figures["rel_res"][-1]}
        return Batch(new, verdict, bool(finite), table[:done, len(FIGURES) :], figures, info)


def _curvature(sub: Subproblem) -> Any:
    """Fingerprint what a step's constants depend on, which excludes the data of a loss."""
    f = [item for item in getattr(sub.f, "__dict__", {}).items() if item[0] not in ("y", "_grad")]
    return type(sub.step), fingerprint((f, sub.ops))
