"""The end of an iteration: judging the new iterates, and changing the penalties."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .._control import branch, held_constant, loop
from .._fusion import overwriting
from .._steps.base import Figures
from .._steps.terms import Image
from .._sums import difference, is_finite, summed
from .._trees import select, size_of
from .._types import Array, Flag, PyTree
from ..rules import Blocks
from ..rules._sketch import sketch
from . import review
from .policy import Policy
from .problem import Problem
from .record import multipliers_shown, record
from .rows import rebalance
from .state import Rows, State
from .stopping import relative_residuals

T = TypeVar("T")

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


def primal_residual(problem: Problem, state: State, images: Sequence[Image]) -> jax.Array:
    """Return SCICO's primal residual. It is NaN if any element of A x or B z is not finite."""
    residual = problem.blocks(map(difference, problem.Ax(images), problem.at_rest(state.z)))
    squares = residual.dot(jax.tree.map(lambda v: v + 0 * v, residual))
    return jnp.sqrt(summed(state.rho * squares))


def adapt(
    problem: Problem, policy: Policy, old: State, new: State, images: Sequence[Image]
) -> tuple[State, Verdict, Figures]:
    """Test the residuals, and change the penalties as the rule says."""
    policy = review.heeding(policy, new)
    primal = primal_residual(problem, new, images)
    finite = ~jnp.isnan(primal) & is_finite(new.x)
    y_old = _sketch_for_rule(policy, old)
    if y_old is not None:
        # The new u can now take the old one's place, if XLA sees that the sketch comes first.
        finite &= is_finite([leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(y_old)])
        new = new._replace(u=_if_taken(policy, finite, new.u, old.u))
    settled, figures = _settled(problem, policy, new, images)

    answer = _consult(problem, policy, old, new, images, y_old, finite)
    verdict = Verdict(settled, settled, finite, answer.rho)
    rho = _next_penalties(problem, policy, new, verdict)
    keep_u = _start_was_wrong(policy, new, rho)

    def rescaled(u: Blocks) -> Blocks:
        return new._replace(u=u).with_rho(rho, keep_u).u

    if y_old is None:
        u = _if_taken(policy, verdict.is_sound, rescaled(new.u), old.u)
    else:
        u = overwriting(rescaled, new.u, (rho != new.rho).any())
    moved, unmoved = (new.x, old.k + 1, True), (old.x, old.k, False)
    x, k, taken = _if_taken(policy, verdict.is_sound, moved, unmoved)
    new = new._replace(x=x, u=u, rho=rho, k=k, memory=answer.memory, rows=answer.rows)
    figures["primal"] = primal
    return review.plainer(policy.audit, new), verdict._replace(taken=taken), figures


def _settled(
    problem: Problem, policy: Policy, state: State, images: Sequence[Image]
) -> tuple[jax.Array, Figures]:
    """Tell whether the relative residuals meet the tolerance, and return them."""
    if policy.tol is None:
        return jnp.asarray(False), {}
    residuals = relative_residuals(problem, policy, state, images)
    at_goal = (state.rho >= policy.goal).all()
    if policy.audit is not None:  # what a failed step has settled on counts for nothing
        at_goal &= (jnp.clip(state.rho, *policy.bounds) == state.rho).all()
    settled = (residuals.max() <= policy.tol) & (policy.tol > 0) & at_goal
    return settled, {"relative_primal": residuals[0], "relative_dual": residuals[1]}


def _next_penalties(problem: Problem, policy: Policy, state: State, verdict: Verdict) -> jax.Array:
    """Return the rule's proposal, as far as the goals, the audit and the bounds allow it."""
    rho = jnp.where(policy.goal > 0, jnp.minimum(_RISE * state.rho, policy.goal), verdict.proposal)
    rho = jnp.clip(review.within_reach(policy.audit, problem, state, rho), *policy.bounds)
    # A penalty that stays keeps its derivative, since it may be part of the model.
    return jnp.where(verdict.is_sound & (rho != state.rho), held_constant(rho), state.rho)


def _if_taken(policy: Policy, is_sound: Flag, new: T, old: T) -> T:
    """Return `new`, unless the policy is wary of an iteration that is not sound."""
    if policy.in_place is None:
        return new
    return select(is_sound | jnp.logical_not(policy.wary), new, old)


def _sketch_for_rule(policy: Policy, old: State) -> Blocks | None:
    """Return that of the old multipliers, if it is smaller and nothing needs the whole."""
    rule = policy.rule
    assert rule is not None
    like = None if policy.in_place is None else rule.sketches(old.memory)
    pays = like is not None and size_of(like) < size_of(old.u)
    if not pays or any(plan.adapts for plan in policy.rows):
        return None
    return branch(
        rule.due(old.k, old.memory),
        lambda: jax.tree.map(sketch, held_constant(multipliers_shown(old)), like),
        lambda: jax.tree.map(jnp.zeros_like, like),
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
