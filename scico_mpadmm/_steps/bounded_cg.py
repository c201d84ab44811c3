"""Preconditioned CG that runs until its error is small enough."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control import branch, loop
from .._trees import cast, inner, pytree, static
from .accuracy import Pace, Status, compliance, round_off
from .base import Solution, Solve, Step, Subproblem, ratio
from .carried import CarryingStep, Memory, System
from .cg import CGStep
from .preconditioner import Preconditioner

# The calls in which CG is also run the other way, with or without the preconditioner: the first,
# one after the penalties have changed most, and then few enough to cost 3%.
_EARLY_CONTEST, _CONTEST_PERIOD = 8, 32
_UNROLLED_TOL = 1e-6  # of a derivative's equations, for which the iteration gives no bound
#: Of the first residual. A tolerance that the warm start nearly meets would let x stand still while
#: z and the penalties adapt to it.
_CUT = 0.5
_FEW_STEPS = 2  # with no more than these there is nothing to win


class _Run(NamedTuple):
    """The state of CG.

    Attributes:
        steps: The steps so far.
        move: The change of x.
        move_images: Its images.
        residual: Minus the gradient.
        squared_residual: Its squared norm.
        direction: That of the last step.
        rz: The residual times the preconditioned one, at the last step.
        progress: By how much the squared error has fallen.
        compliance: The largest ratio of squared error to squared residual that is expected.
        solved: Whether the error is small enough.
    """

    steps: Any
    move: Any
    move_images: list[Any]
    residual: Any
    squared_residual: Any
    direction: Any
    rz: Any
    progress: Any
    compliance: Any
    solved: Any


@pytree
class BoundedCGStep(CarryingStep):
    """Takes steps until the error meets the bound of `accuracy`, or the residual the tolerance.

    It starts from the best point on the line of the last move. It always takes a step, and ends on
    the tolerance only once it has halved the residual, so a warm start cannot pass for a solution.
    The preconditioner is a guess. So now and then CG is run both with and without it, and goes on
    in the way that did better.

    Attributes:
        tol: Residual that is small enough, relative to the right-hand side.
        atol: Absolute residual that is small enough.
        most: Most steps in one call.
        strict: Whether only the tolerance counts. The other bound rests on convexity.
    """

    preconditioner: Preconditioner
    tol: float
    atol: float
    most: int
    strict: bool = static(default=False)
    steady: bool = static(default=True)

    def unrollable(self) -> Step:
        tol: Any = jnp.maximum(self.tol, _UNROLLED_TOL)
        options: dict[str, Any] = {"plain_residual": True, "must_progress": True}
        return CGStep(tol, self.atol, self.most, preconditioner=self.preconditioner, **options)

    def bind(self, sub: Subproblem) -> Solve:
        pull = sub.pull()

        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            system = System(sub.forms(targets, weights), memory)
            memory = self.recall(system, x)
            rhs = cast(sub.adjoint(targets, weights) + pull, x.dtype)
            squared_rhs = inner(rhs, rhs)
            pace = None if self.strict else pace
            stiffnesses = jnp.stack(self.preconditioner.stiffnesses(sub, weights))
            start = _start(system, memory, compliance(stiffnesses).astype(squared_rhs.dtype))
            goal = self._squared_goal(squared_rhs, start, pace)

            def is_solved(run: _Run) -> jax.Array:
                solved = run.squared_residual <= goal
                if pace is None:
                    return solved
                images = jax.tree.map(jnp.add, memory.images, run.move_images)
                error = run.compliance * run.squared_residual
                return solved | (error <= pace.allowed_error(images, weights))

            precondition = self.inverse(sub, weights, x)

            def run_cg(preconditioned: Any, most: Any) -> _Run:
                def scaled(r: Any) -> Any:
                    return branch(preconditioned, lambda: precondition(r), lambda: r)

                return _iterate(system, scaled, is_solved, most, start)

            run, preconditioned = _contest(run_cg, start, memory, self.most)
            images = jax.tree.map(jnp.add, memory.images, run.move_images)
            steps = jnp.where(preconditioned, run.steps, -run.steps)
            info = {
                "num_iter": run.steps,
                "rel_res": jnp.sqrt(ratio(run.squared_residual, squared_rhs)),
                "status": jnp.where(run.solved, Status.SOLVED, Status.OUT_OF_STEPS),
            }
            following = Memory(memory.calls + 1, images, run.move, run.move_images, steps)
            return Solution(x + run.move, following, info, images)

        return solve

    def _squared_goal(self, squared_rhs: jax.Array, start: _Run, pace: Pace | None) -> jax.Array:
        """Return the squared residual that is small enough however little the iteration moves."""
        real = squared_rhs.dtype
        goal = jnp.maximum(self.tol**2 * squared_rhs, self.atol**2).astype(real)
        if pace is not None:
            goal = jnp.minimum(goal * pace.fading(real) ** 2, _CUT**2 * start.squared_residual)
        return jnp.maximum(goal, round_off(real) ** 2 * squared_rhs)


def _start(system: System, memory: Memory, compliance: jax.Array) -> _Run:
    """Repeat as much of the last move as helps, which needs no operator to be applied."""
    moved = memory.move_images
    share = ratio(system.descent(memory.images, moved), system.dot(moved, moved))
    share = jnp.clip(share, -1, 1)  # a larger one would magnify the round-off in the images
    move, moved = jax.tree.map(lambda v: v * share, (memory.move, moved))
    residual = system.residual(jax.tree.map(jnp.add, memory.images, moved))
    zero = jnp.zeros_like(share)
    return _Run(
        steps=np.int32(0),
        move=move,
        move_images=moved,
        residual=residual,
        squared_residual=inner(residual, residual),
        direction=jax.tree.map(jnp.zeros_like, move),
        rz=zero,
        progress=zero,
        compliance=compliance,
        solved=np.False_,
    )


def _iterate(
    system: System,
    precondition: Callable[[Any], Any],
    is_solved: Callable[[_Run], jax.Array],
    most: Any,
    start: _Run,
) -> _Run:
    """Run CG from `start`."""

    def advance(run: _Run) -> _Run:
        z = precondition(run.residual)
        rz = inner(run.residual, z)
        direction = z + run.direction * ratio(rz, run.rz)
        images = system.images(direction)
        length = ratio(rz, system.dot(images, images))
        residual = run.residual - system.stiffness(images) * length
        # The step takes this much off the squared error, which was therefore at least as large.
        gain = length * rz
        following = _Run(
            steps=run.steps + 1,
            move=run.move + direction * length,
            move_images=jax.tree.map(lambda a, b: a + b * length, run.move_images, images),
            residual=residual,
            squared_residual=inner(residual, residual),
            direction=direction,
            rz=rz,
            progress=run.progress + gain,
            compliance=jnp.maximum(run.compliance, ratio(gain, run.squared_residual)),
            solved=run.solved,
        )
        return following._replace(solved=is_solved(following))

    def go_on(run: _Run) -> Any:
        return (run.steps == 0) | (run.steps < most) & ~run.solved & jnp.isfinite(run.rz)

    return loop(go_on, advance, start)


def _contest(
    run_cg: Callable[[Any, Any], _Run], start: _Run, memory: Memory, most: int
) -> tuple[_Run, Any]:
    """Return a run of CG, and whether it was preconditioned.

    It runs in the way that it last ran. If a contest is due it then runs the other way, for no
    more steps, and the better run is kept. Both are passes of one loop, to be compiled only once.
    """
    scheduled = (memory.calls == _EARLY_CONTEST) | (memory.calls % _CONTEST_PERIOD == 0)

    def run_next(carry: tuple[Any, _Run, Any]) -> tuple[Any, _Run, Any]:
        passes, best, preconditioned = carry
        is_rival = passes > 0
        way = preconditioned ^ is_rival
        run = run_cg(way, jnp.where(is_rival, best.steps, most))
        wins = ~is_rival | jnp.where(way, _helps(run, best), ~_helps(best, run))
        return passes + 1, *branch(wins, lambda: (run, way), lambda: (best, preconditioned))

    def go_on(carry: tuple[Any, _Run, Any]) -> Any:
        passes, best, _ = carry
        return (passes == 0) | (passes == 1) & scheduled & (best.steps > _FEW_STEPS)

    return loop(go_on, run_next, (np.int32(0), start, memory.steps > 0))[1:]


def _helps(preconditioned: _Run, plain: _Run) -> jax.Array:
    """Tell whether the preconditioner did better. In any doubt it did not, as SCICO uses none."""
    sooner = preconditioned.solved & (~plain.solved | (preconditioned.steps < plain.steps))
    smaller_error = preconditioned.progress > plain.progress
    smaller_residual = preconditioned.squared_residual < plain.squared_residual
    return sooner | (~plain.solved & smaller_error & smaller_residual)
