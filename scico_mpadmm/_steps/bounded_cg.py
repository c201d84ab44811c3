"""Preconditioned CG that runs until its error is small enough."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control import branch, loop
from .._trees import cast, inner, pytree, static
from .accuracy import Pace, Status, round_off
from .base import Solution, Solve, Step, Subproblem, ratio
from .carried import CarryingStep, Memory, System
from .cg import CGStep
from .preconditioner import Preconditioner

# The calls in which CG is also run the other way, with or without the preconditioner: two while
# the penalties still change much, and then few enough to cost 3%.
_EARLY_CONTEST, _CONTEST_PERIOD = 8, 32
_UNROLLED_TOL = 1e-6  # of a derivative's equations, for which the iteration gives no bound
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
    """Takes steps until the residual meets a tolerance, or the error the bound of `accuracy`.

    It starts from the best point on the line of the last move, and always takes a step, so that a
    warm start cannot pass for a solution. The preconditioner is a guess. So now and then CG is run
    both with and without it, and goes on in the way that needed fewer steps.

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
            goal = self._squared_goal(squared_rhs, pace)

            def is_solved(run: _Run) -> jax.Array:
                solved = run.squared_residual <= goal
                if pace is None:
                    return solved
                images = jax.tree.map(jnp.add, memory.images, run.move_images)
                error = run.compliance * run.squared_residual
                return solved | (error <= pace.allowed_error(images, weights))

            stiffnesses = jnp.stack(self.preconditioner.stiffnesses(sub, weights))
            weakest = jnp.where(stiffnesses > 0, stiffnesses, jnp.inf).min()
            start = _start(system, memory, (1 / weakest).astype(goal.dtype))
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

    def _squared_goal(self, squared_rhs: jax.Array, pace: Pace | None) -> jax.Array:
        """Return the squared residual that is small enough however little the iteration moves."""
        real = squared_rhs.dtype
        goal = jnp.maximum(self.tol**2 * squared_rhs, self.atol**2).astype(real)
        if pace is not None:
            goal *= pace.fading(real) ** 2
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
    """Run CG in the way that it last ran. Return that run, and whether to precondition the next.

    If a contest is due, it is first run the other way, for no more steps than the last call took.
    Both runs are passes of one loop, so that CG is compiled only once.
    """
    preconditioned, last_steps = memory.steps > 0, abs(memory.steps)
    scheduled = (memory.calls == _EARLY_CONTEST) | (memory.calls % _CONTEST_PERIOD == 1)
    due = scheduled & (last_steps > _FEW_STEPS)

    def run_next(carry: tuple[Any, _Run, Any]) -> tuple[Any, _Run, Any]:
        remaining, previous, _ = carry
        is_rival = remaining == 2
        run = run_cg(preconditioned ^ is_rival, jnp.where(is_rival, last_steps, most))
        return remaining - 1, run, due & _is_better(previous, run)

    passes = jnp.where(due, 2, 1)
    _, run, beaten = loop(lambda carry: carry[0] > 0, run_next, (passes, start, np.False_))
    return run, preconditioned ^ beaten


def _is_better(rival: _Run, run: _Run) -> jax.Array:
    sooner = rival.solved & ((rival.steps < run.steps) | ~run.solved)
    further = ~run.solved & (rival.progress > run.progress)
    return sooner | further
