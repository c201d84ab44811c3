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
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .._control import Call, branch, held_constant, is_traced, loop
from .._fusion import overwriting
from .._steps.accuracy import Pace
from .._steps.base import Figures, Solution, Solve, Subproblem, Task, operators_only
from .._steps.terms import Image, Term
from .._trees import difference, is_finite, norm, pytree, select, static, summed
from .._types import Array, Flag, PyTree, Scalar, Vector, Weight
from ..rules import Blocks
from ..rules._sketch import blank_sketches, gains_from_sketches, sketch
from . import acceleration, review
from .in_place import Recomputed, over_its_target
from .policy import Policy
from .problem import Problem, for_step
from .record import multipliers_shown, record
from .rows import rebalance
from .state import Rows, State, weigh
from .stopping import is_optimal, relative_residuals

T = TypeVar("T")

_EASE_IN = 8  # iterations; relaxing the first, large moves would overshoot
_RISE = 1.07  # of a penalty towards its goal, in each iteration: tenfold in 34


class Verdict(NamedTuple):
    """What an iteration found.

    Attributes:
        settled: Whether the residuals met the tolerance.
        converged: Whether the optimality conditions then held too.
        finite: Whether the iterates are free of NaN.
        proposal: The rule's answer, before the bounds.
        taken: Whether the state has moved on. If not, it must be ``recovered``.
    """

    settled: Array
    converged: Array
    finite: Array
    proposal: Array
    taken: Flag = True

    @property
    def usable(self) -> Flag:
        """Whether the rule's answer can serve as a penalty."""
        return _is_usable(self.proposal)

    @property
    def is_sound(self) -> Flag:
        """Whether another iteration can follow."""
        return self.finite & self.usable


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
    pace = Pace(call(resting_images, outline, state), old.age, review.is_believed(old))
    found = solve_x(Task(targets, weights, old.x, old.x_memory, pace))
    images: Sequence[Image] = _images(problem, found, call)
    if policy.in_place:
        images = Recomputed(problem.x.ops, found.x, images)
        solve_z = [
            over_its_target(*pair, old.k >= 0) for pair in zip(problem.z, solve_z, strict=True)
        ]

    targets, history = call(z_targets, outline, policy.without_rule(), state, images)
    tasks = map(Task, problem.by_z(targets), problem.by_z(weights), old.z, old.z_memory)
    solved = [solve(task) for solve, task in zip(solve_z, tasks, strict=True)]
    z = [solution.x for solution in solved]
    if policy.in_place and history is None:  # the steps have overwritten them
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
    images_under_forms = images[len(problem.x.ops) :]
    stages: dict[str, Callable[[], Scalar]] = {
        "objective": lambda: call(
            objective, terms, [state.x, *state.z], images_under_forms, f_value
        ),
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
    targets = -problem.minus_c(problem.Bz(state.z)) - state.shifts()
    return list(targets), state.weights()


def resting_images(problem: Problem, state: State) -> list[Vector]:
    """Return the A_j x with which the iteration would stand still."""
    return list(-problem.minus_c(problem.Bz(state.z)))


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
    is_known = first is not None and terms[0].value is None
    value = first if is_known else terms[0](points[0], images)
    for term, point in zip(terms[1:], points[1:], strict=True):
        value = value + term(point)
    return value


def primal_residual(problem: Problem, state: State, images: Sequence[Image]) -> jax.Array:
    """Return SCICO's primal residual."""
    Ax, rest = problem.Ax(images), resting_images(problem, state)
    residual = problem.blocks(map(difference, Ax, rest))
    return jnp.sqrt(summed(state.rho * residual.dot(residual)))


def dual_residual(problem: Problem, state: State) -> jax.Array:
    """Return SCICO's dual residual."""
    moved = (problem.Bz(state.z) - problem.Bz(state.z_old)) * state.rho
    return norm(problem.x.adjoint(list(moved)))


def adapt(
    problem: Problem, policy: Policy, old: State, new: State, images: Sequence[Image]
) -> tuple[State, Verdict, Figures]:
    """Test the residuals, and change the penalties as the rule says."""
    policy = review.heeding(policy, new)
    figures = {"primal": primal_residual(problem, new, images)}
    finite = ~jnp.isnan(figures["primal"]) & is_finite(new.x)
    y_old = _sketch_for_rule(policy, old)
    if y_old is not None:  # so the old u is needed no longer, and the new one can take its place
        finite &= ~jnp.isnan(jnp.stack([leaf.ravel()[0] for leaf in jax.tree.leaves(y_old)])).any()
        new = new._replace(u=_if_taken(policy, finite, new.u, old.u))
    settled = jnp.asarray(False)
    if policy.tol is not None:
        residuals = relative_residuals(problem, policy, new, images)
        figures |= {"relative_primal": residuals[0], "relative_dual": residuals[1]}
        at_goal = (new.rho >= policy.goal).all()
        if policy.audit is not None:  # what a failed step has settled on counts for nothing
            at_goal &= (jnp.clip(new.rho, *policy.bounds) == new.rho).all()
        settled = (residuals.max() <= policy.tol) & (policy.tol > 0) & at_goal

    answer = _consult(problem, policy, old, new, images, y_old, finite)
    verdict = Verdict(settled, settled, finite, answer.rho)
    rho = jnp.where(policy.goal > 0, jnp.minimum(_RISE * new.rho, policy.goal), answer.rho)
    rho = jnp.clip(review.within_reach(policy.audit, problem, new, rho), *policy.bounds)
    # A penalty that stays keeps its derivative, since it may be part of the model.
    rho = jnp.where(verdict.is_sound & (rho != new.rho), held_constant(rho), new.rho)
    keep_u = _start_was_wrong(policy, new, rho)
    if y_old is None:
        u = _if_taken(policy, verdict.is_sound, new.with_rho(rho, keep_u).u, old.u)
    else:
        changes = (rho != new.rho).any()
        u = overwriting(lambda u: new._replace(u=u).with_rho(rho, keep_u).u, new.u, changes)

    x, k, taken = _if_taken(
        policy, verdict.is_sound, (new.x, old.k + 1, True), (old.x, old.k, False)
    )
    new = new._replace(x=x, u=u, rho=rho, k=k, memory=answer.memory, rows=answer.rows)
    return review.plainer(policy.audit, new), verdict._replace(taken=taken), figures


def _if_taken(policy: Policy, is_sound: Flag, new: T, old: T) -> T:
    """Return `new`, unless the policy is wary of an iteration that is not sound."""
    return new if policy.wary is None else select(is_sound | ~policy.wary, new, old)


def _sketch_for_rule(policy: Policy, old: State) -> Blocks | None:
    """Return that of the old multipliers, if it is smaller and nothing needs the whole."""
    rule = policy.rule
    assert rule is not None
    pays = policy.in_place and rule.sketches and gains_from_sketches(old.u)
    if not pays or any(plan.adapts for plan in policy.rows):
        return None
    return branch(
        rule.due(old.k, old.memory),
        lambda: jax.tree.map(sketch, held_constant(multipliers_shown(old))),
        lambda: jax.tree.map(jnp.zeros_like, blank_sketches(old.u)),
    )


class _Answer(NamedTuple):
    due: Flag
    rho: Array
    memory: PyTree
    rows: Rows


def _consult(
    problem: Problem,
    policy: Policy,
    old: State,
    new: State,
    images: Sequence[Image],
    y_old: Blocks | None,
    finite: Flag,
) -> _Answer:
    """Ask the rule for the next penalties and rebalance the rows, if the rule is due."""
    rule = policy.rule
    assert rule is not None

    def ask(last: _Answer) -> _Answer:
        it = record(*held_constant((problem, policy, old, new, images)))
        if y_old is not None:
            it = replace(it, y_old=y_old)
        rho, memory = rule.update(it, last.memory)
        return _Answer(False, rho, memory, rebalance(policy.rows, it, last.rows, old.age))

    due = rule.due(old.k, old.memory)
    unchanged = held_constant(_Answer(due & finite, new.rho, old.memory, new.rows))
    if due is True:
        answer = ask(unchanged)
        is_sound = finite & _is_usable(answer.rho)
        return _if_taken(policy, is_sound, answer, unchanged._replace(rho=answer.rho))
    # A loop that runs at most once: unlike a branch, it copies no memory when it is skipped.
    return loop(lambda answer: answer.due, ask, unchanged)


def _is_usable(rho: Array) -> Flag:
    return ((rho > 0) & (rho < jnp.inf)).all()


def _start_was_wrong(policy: Policy, state: State, rho: Array) -> Flag:
    """Tell whether the next penalties show the start to be as far too high as the rule doubts."""
    needs = policy.needs
    if not needs.doubted_iterations:
        return False
    lowered = jnp.any((rho < state.rho / needs.doubted_factor) & ~policy.held)
    return lowered & (state.age < needs.doubted_iterations)
