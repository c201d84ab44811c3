"""Preconditioned CG that runs until its error is small enough."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control import branch, loop
from .._trees import inner, pytree, ratio, static
from .._types import Count, Flag, Scalar, Vector
from .accuracy import STRICT_TOL, Status, compliance, round_off
from .base import LinearMap, RowSupport, Solution, Solve, Step, Subproblem, Task
from .carried import CarryingStep, Memory, System, as_blocks, carried
from .cg import CGStep
from .preconditioner import Preconditioner
from .terms import Image

# The calls in which CG is also run the other way, with or without the preconditioner: the first,
# one after the penalties have changed most, and then few enough to cost 3%.
_EARLY_CONTEST = 8
_CONTEST_PERIOD = 32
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
        move_images: Those of its images that are carried.
        residual: Minus the gradient.
        squared_residual: Its squared norm.
        direction: That of the last step.
        rz: The residual times the preconditioned one, at the last step.
        progress: By how much the squared error has fallen.
        compliance: The largest ratio of squared error to squared residual that is expected.
        solved: Whether the error is small enough.
    """

    steps: Count
    move: Vector
    move_images: list[Image]
    residual: Vector
    squared_residual: jax.Array
    direction: Vector
    rz: jax.Array
    progress: jax.Array
    compliance: jax.Array
    solved: Flag

    def ended(self) -> "_Run":
        """Drop the arrays that only a further step would need."""
        return self._replace(residual=None, direction=None)


class _Start(NamedTuple):
    """Where each run of CG begins: at a `share` of the last move, which is in `memory`.

    It is kept while CG runs, so it holds no array that a run can make for itself.
    """

    memory: Memory
    share: jax.Array
    residual: Vector
    squared_residual: jax.Array
    compliance: jax.Array

    def run(self) -> _Run:
        last = self.memory.move, self.memory.move_images
        move, move_images = jax.tree.map(lambda v: v * self.share, last)
        zero = jnp.zeros_like(self.share)
        return _Run(
            steps=np.int32(0),
            move=move,
            move_images=move_images,
            residual=self.residual,
            squared_residual=self.squared_residual,
            direction=jax.tree.map(jnp.zeros_like, move),
            rz=zero,
            progress=zero,
            compliance=self.compliance,
            solved=np.False_,
        )


class _Contest(NamedTuple):
    """The number of runs of CG so far, the best of them, and whether that was preconditioned."""

    runs: Count
    best: _Run
    preconditioned: Flag


@pytree
class BoundedCGStep(CarryingStep):
    """Solves H x = b by CG, until the error meets the bound of `accuracy`, or r the tolerance.

    The squared error is r H⁻¹ r for the residual r. It is taken to be ‖r‖² times the largest
    ratio of the two that the terms' curvatures or the steps so far suggest.

    It starts from the best point on the line of the last move. It always takes a step, and ends on
    the tolerance only once it has halved the residual, so a warm start cannot pass for a solution.
    The preconditioner is a guess. So now and then CG is run both with and without it, and goes on
    in the way that did better.

    Attributes:
        tol: Residual that is small enough, relative to the right-hand side or, for a convex
            problem, to as much of that as the constraints see.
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

    @property
    def row_support(self) -> RowSupport:
        return RowSupport.RELUCTANT

    def unrollable(self) -> Step:
        return CGStep(
            jnp.maximum(self.tol, _UNROLLED_TOL),
            self.atol,
            self.most,
            plain_residual=True,
            must_progress=True,
            preconditioner=self.preconditioner,
        )

    def bind(self, sub: Subproblem) -> Solve:
        rhs_of = sub.right_hand_side()

        def solve(task: Task) -> Solution:
            weights = task.weights
            pace = None if self.strict else task.pace
            system = self.system(sub, task)
            memory = self.recall(system, task.x)
            rhs = rhs_of(task)
            squared_rhs = inner(rhs, rhs)
            stiffnesses = self.preconditioner.stiffnesses(sub, weights).astype(squared_rhs.dtype)
            start = _start(system, task.x, memory, compliance(stiffnesses))
            goal = self._squared_goal(task, stiffnesses, squared_rhs, start)
            precondition = self.inverse(sub, weights, task.x)

            def is_solved(run: _Run) -> jax.Array:
                solved = run.squared_residual <= goal
                if pace is None:
                    return solved
                images = jax.tree.map(jnp.add, memory.images, run.move_images)
                images = system.images(task.x + run.move, images)
                in_blocks = pace._replace(rest=as_blocks(sub, pace.rest))
                allowed = in_blocks.allowed_error(images, as_blocks(sub, weights))
                return solved | (run.compliance * run.squared_residual <= allowed)

            def run_cg(preconditioned: Flag, most: Count) -> _Run:
                def scaled(r: Vector) -> Vector:
                    return branch(preconditioned, lambda: precondition(r), lambda: r)

                return _iterate(system, scaled, is_solved, most, start.run())

            _, run, preconditioned = _contest(run_cg, start, self.most)
            images = jax.tree.map(jnp.add, memory.images, run.move_images)
            x = task.x + run.move
            steps = jnp.where(preconditioned, run.steps, -run.steps)
            info = {
                "num_iter": run.steps,
                "rel_res": jnp.sqrt(ratio(run.squared_residual, squared_rhs)),
                "status": jnp.where(run.solved, Status.SOLVED, Status.OUT_OF_STEPS),
            }
            following = Memory(memory.calls + 1, images, run.move, run.move_images, steps)
            return Solution(x, following, info, images)

        return solve

    def _squared_goal(
        self, task: Task, stiffnesses: jax.Array, squared_rhs: jax.Array, start: _Start
    ) -> jax.Array:
        """Return the squared residual that is small enough however little the iteration moves."""
        real = squared_rhs.dtype

        def squared_tolerance(tol: Scalar, squared_size: jax.Array) -> jax.Array:
            return jnp.maximum(tol**2 * squared_size, self.atol**2).astype(real)

        pace = task.pace
        if pace is None or self.strict:
            goal = squared_tolerance(self.tol, squared_rhs)
        else:
            # The right-hand side itself grows with any level under the data.
            squared_seen = stiffnesses.sum() ** 2 * pace.squared_extent(task.weights, stiffnesses)
            goal = squared_tolerance(self.tol, squared_seen) * pace.fading(real) ** 2
            goal = jnp.minimum(goal, _CUT**2 * start.squared_residual)
            squared_size = jnp.where(pace.age == 0, start.squared_residual, squared_rhs)
            fixed = squared_tolerance(jnp.where(self.tol > 0, self.tol, STRICT_TOL), squared_size)
            goal = jnp.where(pace.convex, goal, fixed)
        return jnp.maximum(goal, round_off(real) ** 2 * squared_rhs)


def _start(system: System, x: Vector, memory: Memory, compliance: jax.Array) -> _Start:
    """Repeat as much of the last move as helps, which needs no costly operator to be applied."""
    images = system.images(x, memory.images)
    moved = system.images(memory.move, memory.move_images)
    share = ratio(system.descent(images, moved), system.dot(moved, moved))
    share = jnp.clip(share, -1, 1)  # a larger one would magnify the round-off in the images
    residual = system.residual(jax.tree.map(lambda a, b: a + b * share, images, moved))
    return _Start(memory, share, residual, inner(residual, residual), compliance)


def _iterate(
    system: System,
    precondition: LinearMap,
    is_solved: Callable[[_Run], jax.Array],
    most: Count,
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
        kept = carried(system.forms, images)
        following = _Run(
            steps=run.steps + 1,
            move=run.move + direction * length,
            move_images=jax.tree.map(lambda a, b: a + b * length, run.move_images, kept),
            residual=residual,
            squared_residual=inner(residual, residual),
            direction=direction,
            rz=rz,
            progress=run.progress + gain,
            compliance=jnp.maximum(run.compliance, ratio(gain, run.squared_residual)),
            solved=run.solved,
        )
        return following._replace(solved=is_solved(following))

    def go_on(run: _Run) -> Flag:
        unfinished = (run.steps < most) & ~run.solved & jnp.isfinite(run.rz)
        return (run.steps == 0) | unfinished

    return loop(go_on, advance, start).ended()


def _contest(run_cg: Callable[[Flag, Count], _Run], start: _Start, most: int) -> _Contest:
    """Run CG in the way that it last ran.

    If a contest is due it then runs the other way, for no more steps, and the better run is kept.
    Both are passes of one loop, to be compiled only once.
    """
    memory = start.memory
    scheduled = (memory.calls == _EARLY_CONTEST) | (memory.calls % _CONTEST_PERIOD == 0)

    def run_next(contest: _Contest) -> _Contest:
        best = contest.best
        is_rival = contest.runs > 0
        preconditioned = contest.preconditioned ^ is_rival
        run = run_cg(preconditioned, jnp.where(is_rival, best.steps, most))
        better = jnp.where(preconditioned, _helps(run, best), ~_helps(best, run))
        winner, way = branch(
            ~is_rival | better,
            lambda: (run, preconditioned),
            lambda: (best, contest.preconditioned),
        )
        return _Contest(contest.runs + 1, winner, way)

    def go_on(contest: _Contest) -> Flag:
        rival_is_due = (contest.runs == 1) & scheduled & (contest.best.steps > _FEW_STEPS)
        return (contest.runs == 0) | rival_is_due

    return loop(go_on, run_next, _Contest(np.int32(0), start.run().ended(), memory.steps > 0))


def _helps(preconditioned: _Run, plain: _Run) -> Flag:
    """Tell whether the preconditioner did better. In any doubt it did not, as SCICO uses none."""
    sooner = preconditioned.solved & (~plain.solved | (preconditioned.steps < plain.steps))
    smaller_error = preconditioned.progress > plain.progress
    smaller_residual = preconditioned.squared_residual < plain.squared_residual
    return sooner | (~plain.solved & smaller_error & smaller_residual)
