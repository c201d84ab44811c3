r"""One ADMM iteration on the general form, in pure stages.

With the scaled multipliers u and the relaxation α, and writing r = A x − c:

    x⁺ = argmin f(x) + ½ ‖A x − (c − B z − u)‖²         the x-step
    t  = −(α r⁺ + (α − 1) B z + u)                        the z-step's targets
    z⁺ = argmin g(z) + ½ ‖B z − t‖²                       the z-step
    u⁺ = B z⁺ − t

The norms are weighted by the penalties. The rule then changes those, and u is rescaled.

``iterate`` joins the stages. It passes each through `call`, so that a caller who cannot compile the
whole can compile them one by one. Each stage is given only what it uses.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp

from .._control import Call, branch, is_traced
from .._steps.accuracy import Pace
from .._steps.base import Figures, Solution, Solve, Subproblem, Task, operators_only
from .._steps.terms import Image, Term
from .._sums import norm
from .._trees import pytree, static
from .._types import Flag, PyTree, Scalar, Vector, Weight
from ..rules import Blocks
from . import acceleration, review
from .adaptation import Verdict, adapt
from .in_place import Recomputed, over_its_target
from .policy import Policy
from .problem import Problem, for_step
from .state import Rows, State, weigh
from .stopping import is_optimal

T = TypeVar("T")

_EASE_IN = 8  # iterations; relaxing the first, large moves would overshoot


@pytree
class Wanted:
    """The names of the figures that a program can compute, and whether it is to do so now."""

    names: tuple[str, ...] = static(default=())
    now: Flag = True


def directly(stage: Callable[..., T], *args: PyTree) -> T:
    """Run a stage as part of the caller."""
    return stage(*args)


def iterate(
    problem: Problem,
    policy: Policy,
    wanted: Wanted,
    old: State,
    solvers: Sequence[Solve] = (),
    call: Call = directly,
) -> tuple[State, Verdict, Figures]:
    """Return the next state, the verdict on it, and the figures for the statistics.

    Args:
        problem: The problem.
        policy: The policy.
        wanted: Which of SCICO's figures to compute.
        old: The state.
        solvers: The bound x-step and z-steps, if the caller has bound them.
        call: Runs a stage.
    """

    def staged(sub: Subproblem) -> Solve:
        return lambda task: call(solve_step, for_step(sub), task)

    solve_x, *solve_z = solvers or [staged(sub) for sub in (problem.x, *problem.z)]
    outline = problem.outline()
    state = old.without_rule()

    targets, weights = call(x_targets, outline, state)
    pace = Pace(list(call(Problem.at_rest, outline, old.z)), old.age, review.is_believed(old))
    found = solve_x(Task(targets, weights, old.x, old.x_memory, pace))
    images: Sequence[Image] = _images(problem, found, call)
    if policy.in_place is not None:
        images = Recomputed(problem.x.ops, found.x, images)
        solve_z = [*map(partial(over_its_target, true=policy.in_place), problem.z, solve_z)]

    targets, history = call(z_targets, outline, policy.without_rule(), state, images)
    tasks = map(Task, problem.by_z(targets), problem.by_z(weights), old.z, old.z_memory)
    solved = [solve(task) for solve, task in zip(solve_z, tasks, strict=True)]
    z = [solution.x for solution in solved]
    if policy.in_place is not None and history is None:  # the steps have overwritten them
        targets, _ = z_targets(outline, policy, state, images)

    new = old._replace(
        x=found.x,
        z=z,
        z_old=old.z,
        u=call(multipliers, outline, targets, z, old.rows),
        x_memory=found.memory,
        z_memory=[solution.memory for solution in solved],
        history=history,
    )
    new, verdict, figures = conclude(problem, policy, wanted, old, new, images, call, found.value)
    return new, verdict, figures | (found.info or {})


def _images(problem: Problem, found: Solution, call: Call) -> list[Image]:
    """Return the images of the new x under all operators, and those known under f's forms."""
    ops = problem.x.ops
    images = list(found.images) or [None] * len(ops)
    missing = [j for j in range(len(ops)) if images[j] is None]
    applied = call(Subproblem.apply, operators_only([ops[j] for j in missing]), found.x)
    for j, image in zip(missing, applied, strict=True):
        images[j] = image
    return images


def conclude(
    problem: Problem,
    policy: Policy,
    wanted: Wanted,
    old: State,
    new: State,
    images: Sequence[Image],
    call: Call = directly,
    f_value: Scalar | None = None,
    by_user: bool = False,
) -> tuple[State, Verdict, Figures]:
    """Measure, adapt and judge, after we or the user have moved the iterates on from `old`."""
    if policy.audit is not None:
        new = new._replace(audit=review.reviewed(problem, policy, old, new, images, call, by_user))
    costly = _costly_figures(problem, wanted, new, images, f_value, call)
    new, verdict, cheap = call(adapt, problem.operators(), policy, old, new, images)
    if policy.tol is not None:
        arguments = problem.for_optimality(), policy.without_rule(), new.without_rule()
        converged = branch(
            verdict.settled, lambda: call(is_optimal, *arguments), lambda: verdict.settled
        )
        verdict = verdict._replace(converged=converged)
    return new, verdict, costly | cheap


def _costly_figures(
    problem: Problem,
    wanted: Wanted,
    state: State,
    images: Sequence[Image],
    f_value: Scalar | None,
    call: Call,
) -> Figures:
    """Return the figures that call a functional or an operator, or NaN if they are not due."""
    terms = [Term(sub.f.forms, sub.f.value) for sub in (problem.x, *problem.z)]
    points = [state.x, *state.z]
    images_under_forms = images[len(problem.x.ops) :]
    stages: dict[str, Callable[[], Scalar]] = {
        "objective": lambda: call(objective, terms, points, images_under_forms, f_value),
        "dual": lambda: call(dual_residual, problem.operators(), state.without_rule()),
    }
    names = [name for name in stages if name in wanted.names]
    if not names:
        return {}

    def typed(value: Scalar) -> Scalar:
        """Give both sides of a compiled branch one shape and type."""
        if not is_traced((wanted.now, value)):
            return value
        return jnp.real(jnp.asarray(value)).reshape(()).astype(state.rho.dtype)

    return branch(
        wanted.now,
        lambda: {name: typed(stages[name]()) for name in names},
        lambda: {name: typed(jnp.nan) for name in names},
    )


def x_targets(problem: Problem, state: State) -> tuple[list[Vector], list[Weight]]:
    """Return what the x-step should make of each A_j x, and the weights of that."""
    targets = problem.at_rest(state.z) - state.shifts()
    return list(targets), state.weights()


def solve_step(sub: Subproblem, task: Task) -> Solution:
    """Solve a subproblem once."""
    return sub.step.bind(sub)(task)


def z_targets(
    problem: Problem, policy: Policy, state: State, images: Sequence[Image]
) -> tuple[list[Vector], acceleration.History | None]:
    """Return what the z-step should make of each B_j z, and the acceleration's history.

    The iteration is a map from these targets to the next ones, which is what is accelerated.
    """
    alpha = review.heeding(policy, state).alpha
    if policy.ease_in:
        alpha = 1 + (alpha - 1) * jnp.minimum(jnp.asarray(state.k, state.rho.dtype) / _EASE_IN, 1)
    Ax = problem.minus_c(problem.Ax(images))
    Bz = problem.Bz(state.z)
    targets = -(Ax * alpha + Bz * (alpha - 1) + state.shifts())
    if state.history is None:
        return list(targets), None
    move = (Ax + Bz) * -alpha
    return acceleration.extrapolate(list(targets), list(move), state.weights(), state.history)


def multipliers(
    problem: Problem, targets: Sequence[Vector], z: Sequence[Vector], rows: Rows
) -> Blocks:
    """Return the scaled multipliers that go with a new z."""
    return weigh(problem.Bz(z) - problem.blocks(targets), rows, 1)


def objective(
    terms: Sequence[Term],
    points: Sequence[Vector],
    images: Sequence[Image],
    first: Scalar | None = None,
) -> Scalar:
    """Add up the functionals at x and z, given the value of the first's forms, or any images."""
    value = terms[0](points[0], images) if first is None or terms[0].value else first
    for term, point in zip(terms[1:], points[1:], strict=True):
        value = value + term(point)
    return value


def dual_residual(problem: Problem, state: State) -> jax.Array:
    """Return SCICO's dual residual."""
    moved = (problem.Bz(state.z) - problem.Bz(state.z_old)) * state.rho
    return norm(problem.x.adjoint(list(moved)))
