"""Preconditioned CG that runs until its error is small enough."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control import branch, loop
from .._sums import inner
from .._trees import pytree, ratio, static
from .._types import Count, Flag, Scalar, Vector
from .accuracy import STRICT_TOL, Status, compliance, round_off
from .base import LinearMap, RowSupport, Solution, Solve, Step, Subproblem, Task
from .carried import CarryingStep, Memory, System, carried
from .cg import CGStep
from .preconditioner import Preconditioner
from .terms import Image, completed

# The calls in which CG is also run the other way, with or without the preconditioner: the first,
# one after the penalties have changed most, and then few enough to cost 6%.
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

    def score(self) -> "_Score":
        """Return what a contest compares."""
        return _Score(self.steps, self.solved, self.progress, self.squared_residual)


class _Score(NamedTuple):
    steps: Count
    solved: Flag
    progress: jax.Array
    squared_residual: jax.Array


class _Contest(NamedTuple):
    """Runs of CG for one call.

    Attributes:
        runs: How many there have been.
        last: The last.
        preconditioned: Whether that was.
        before: The score of the one before it.
    """

    runs: Count
    last: _Run
    preconditioned: Flag
    before: _Score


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
            precondition = self.inverse(sub, weights, task.x)

            def is_solved(run: _Run, goal: jax.Array) -> jax.Array:
                solved = run.squared_residual <= goal
                if pace is None:
                    return solved
                known = jax.tree.map(jnp.add, memory.images, run.move_images)[: len(sub.ops)]
                images = completed(sub.penalties(task.targets, weights), task.x + run.move, known)
                allowed = pace.allowed_error(images, weights)
                return solved | (run.compliance * run.squared_residual <= allowed)

            def run_cg(preconditioned: Flag, most: Count) -> _Run:
                def scaled(r: Vector) -> Vector:
                    return branch(preconditioned, lambda: precondition(r), lambda: r)

                start = _start(system, task.x, memory, compliance(stiffnesses))
                goal = self._squared_goal(task, stiffnesses, squared_rhs, start.squared_residual)
                return _iterate(system, scaled, partial(is_solved, goal=goal), most, start)

            run, preconditioned = _contest(run_cg, memory, squared_rhs, self.most)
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
        self, task: Task, stiffnesses: jax.Array, squared_rhs: jax.Array, squared_first: jax.Array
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
            goal = jnp.minimum(goal, _CUT**2 * squared_first)
            squared_size = jnp.where(pace.age == 0, squared_first, squared_rhs)
            fixed = squared_tolerance(jnp.where(self.tol > 0, self.tol, STRICT_TOL), squared_size)
            goal = jnp.where(pace.convex, goal, fixed)
        return jnp.maximum(goal, round_off(real) ** 2 * squared_rhs)


def _start(system: System, x: Vector, memory: Memory, compliance: jax.Array) -> _Run:
    """Repeat as much of the last move as helps, which needs no costly operator to be applied."""
    images = system.images(x, memory.images)
    moved = system.images(memory.move, memory.move_images)
    share = ratio(system.descent(images, moved), system.dot(moved, moved))
    share = jnp.clip(share, -1, 1)  # a larger one would magnify the round-off in the images
    residual = system.residual(jax.tree.map(lambda a, b: a + b * share, images, moved))
    move, move_images = jax.tree.map(lambda v: v * share, (memory.move, memory.move_images))
    return _unstarted(memory, share)._replace(
        move=move,
        move_images=move_images,
        residual=residual,
        squared_residual=inner(residual, residual),
        direction=jax.tree.map(jnp.zeros_like, move),
        compliance=compliance,
    )


def _unstarted(memory: Memory, like: jax.Array) -> _Run:
    """Return the end of a run of no steps, whose numbers have the type of `like`."""
    move, move_images = jax.tree.map(jnp.zeros_like, (memory.move, memory.move_images))
    zero = jnp.zeros_like(like)
    return _Run(np.int32(0), move, move_images, None, zero, None, zero, zero, zero, np.False_)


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


def _contest(
    run_cg: Callable[[Flag, Count], _Run], memory: Memory, like: jax.Array, most: int
) -> tuple[_Run, Flag]:
    """Run CG in the way that it last ran. Return the run, and whether it was preconditioned.

    If a contest is due it then runs the other way, for no more steps. If that loses, the first run
    is repeated, which is rare enough not to keep its arrays for. All are passes of one loop, to be
    compiled only once.
    """
    scheduled = (memory.calls == _EARLY_CONTEST) | (memory.calls % _CONTEST_PERIOD == 0)

    def run_next(contest: _Contest) -> _Contest:
        is_rival = contest.runs == 1
        preconditioned = (memory.steps > 0) ^ is_rival
        run = run_cg(preconditioned, jnp.where(is_rival, contest.last.steps, most))
        return _Contest(contest.runs + 1, run, preconditioned, contest.last.score())

    def go_on(contest: _Contest) -> Flag:
        runs, run, preconditioned, first = contest
        last = run.score()
        rival_is_due = (runs == 1) & scheduled & (last.steps > _FEW_STEPS)
        has_won = jnp.where(preconditioned, _helps(last, first), ~_helps(first, last))
        return (runs == 0) | rival_is_due | ((runs == 2) & ~has_won)

    nothing = _unstarted(memory, like)
    end = loop(go_on, run_next, _Contest(np.int32(0), nothing, np.False_, nothing.score()))
    return end.last, end.preconditioned


def _helps(preconditioned: _Score, plain: _Score) -> Flag:
    """Tell whether the preconditioner did better. In any doubt it did not, as SCICO uses none."""
    sooner = preconditioned.solved & (~plain.solved | (preconditioned.steps < plain.steps))
    smaller_error = preconditioned.progress > plain.progress
    smaller_residual = preconditioned.squared_residual < plain.squared_residual
    return sooner | (~plain.solved & smaller_error & smaller_residual)
