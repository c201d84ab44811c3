"""The audit's part in an iteration: when each step is checked, and what follows if one fails."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._control import Call, branch, held_constant, obstacle
from .._sharding import on_host
from .._steps.base import Subproblem, Task, operators_only
from .._steps.terms import Image, Term
from .._sums import inner, peak
from .._trees import typed_as
from .._types import Array, Flag, Scalar, Vector, Weight
from ..rules._record import spread
from . import audit
from .audit import Audit, AuditPlan, Author, Claim, Finding, Point
from .policy import Policy
from .problem import Problem, for_step
from .state import Rows, State

_UNCHANGED = 2  # iterations on a problem, before "auto" first follows the iterates
_FAR = 1e4  # times u, which shows any hard threshold that 100 iterations would reach
_NEAR = 4  # times u, for a prox that may loop: less than one change of a penalty can make it
_DWARFS = 4  # times the largest element of z, beyond which u does
_EARLY = 25  # iterations in all of which a solver is checked, as it must be after a first change


def reviewed(
    problem: Problem,
    policy: Policy,
    old: State,
    new: State,
    images: Sequence[Image],
    call: Call,
    by_user: bool,
) -> Audit:
    """Return the audit after the iteration from `old` to `new`, which the user's own may be."""
    plan, rule, last = policy.audit, policy.rule, old.audit
    assert plan is not None and rule is not None and last is not None
    authors = {Author.PROX, Author.SOLVER, Author.STEP if by_user else None}
    checked = [i for i, author in enumerate(plan.authors) if author in authors]
    if not checked:
        return last
    k, since, findings = on_host((old.k, old.since, last.findings))
    due = on_host(rule.due(k, old.memory))  # since no penalty changes at any other time
    if plan.of_solvers[checked].any():
        due = due | (k - since < _EARLY)
    is_open = (findings[np.array(checked)] < Finding.INEXACT).any()

    def check_all() -> Audit:
        arguments = problem, plan, old.without_rule(), new.without_rule(), images
        return _checked(*held_constant(arguments), checked, call)

    return branch(due & is_open, check_all, lambda: last)


def _checked(
    problem: Problem,
    plan: AuditPlan,
    old: State,
    new: State,
    images: Sequence[Image],
    checked: Sequence[int],
    call: Call,
) -> Audit:
    """Check the steps with these numbers."""
    assert old.audit is not None
    claims = call(_claims, problem.outline(), old, new, images)
    size = call(_objectives_size, Term(problem.x.f.forms), new, images)
    subs = problem.x, *problem.z
    findings, shares = map(list, on_host(old.audit))
    for i in checked:
        if plan.authors[i] is Author.PROX:
            found = _of_prox(subs[i], claims[i], size, old, plan.formulas[i], call)
        else:
            found, shares[i] = _of_solver(subs[i], claims[i], size, old, plan, shares[i], call)
        findings[i] = jnp.maximum(findings[i], found)
    return typed_as(Audit(jnp.stack(findings), jnp.stack(shares)), old.audit)


def _claims(problem: Problem, old: State, new: State, images: Sequence[Image]) -> list[Claim]:
    """Return that of the x-step, and of each z-step."""
    weights = old.weights()
    y_old = list(old.u * old.rho)
    targets = problem.at_rest(old.z) - old.shifts()
    misses = problem.Ax(images) - targets
    y = [miss * weight for miss, weight in zip(misses, weights, strict=True)]
    claims = [Claim(Task(list(targets), weights, old.x), new.x, y, y_old)]

    of_z = problem.Bz(new.z) - new.shifts(), weights, new.u * new.rho, y_old
    dealt = [problem.by_z(list(values)) for values in of_z]
    for last, answer, *own in zip(old.z, new.z, *dealt, strict=True):
        claims.append(Claim(Task(own[0], own[1], last), answer, *own[2:]))
    return claims


def _objectives_size(f: Term, state: State, images: Sequence[Image]) -> Scalar:
    """Return about how large the objective is: for a norm, ⟨y, A x⟩ is its value."""
    y = list(state.u * state.rho)
    size = sum(abs(inner(*pair)) for pair in zip(y, images, strict=False))
    return size + jnp.abs(f(state.x, images[len(y) :])) if f.forms else size


def _of_prox(
    sub: Subproblem, claim: Claim, size: Scalar, old: State, is_formula: bool, call: Call
) -> Array:
    rival = claim.task.x
    is_fair: Flag = old.age > 0
    if not obstacle(sub.f.prox):  # or the user may count its calls
        is_early = old.age < _UNCHANGED
        factor = jnp.where(is_formula & (old.age == 0), _FAR, 1).astype(old.rho.dtype)
        rival = branch(
            is_early,
            lambda: call(audit.distant_rival, for_step(sub), claim, factor),
            lambda: claim.task.x,
        )
        is_fair = True
    bare = operators_only(sub.ops)
    points = claim.answer, rival, call(audit.jittered, bare, claim)
    own, other, nearby = (_point(Term(value=sub.f.value), v, call) for v in points)
    # The last answer to another problem may lie outside a set whose indicator does not show it.
    is_fair = is_fair | ((old.k > 0) & (other.value != 0))
    found = call(audit.by_values, bare, claim, own, other, nearby, size)
    lower = old.rho.dtype.type(_FAR if is_formula else _NEAR)
    is_confirmed = branch(
        on_host(is_fair & (found > Finding.NOTHING)),
        lambda: ~call(audit.stands_by, for_step(sub), claim, lower),
        lambda: jnp.asarray(False),
    )
    return jnp.where(is_confirmed, found, Finding.NOTHING)


def _of_solver(
    sub: Subproblem,
    claim: Claim,
    size: Scalar,
    old: State,
    plan: AuditPlan,
    shares: Array,
    call: Call,
) -> tuple[jax.Array, Array]:
    bare = replace(operators_only(sub.ops), f=Term(sub.f.forms))
    points = claim.answer, claim.task.x, call(audit.jittered, bare, claim)
    own, last, nearby = (_point(replace(sub.f, prox=None), v, call) for v in points)
    found = call(audit.by_values, bare, claim, own, last, nearby, size)
    found = jnp.where(old.k > 0, found, Finding.NOTHING)  # as the start is no answer of its own
    if own.gradient is None:
        fails = found > Finding.NOTHING
    else:
        as_given = (old.rho == plan.given).all()
        fails, shares = call(audit.by_gradients, bare, claim, own, last, shares, as_given)
        fails |= found == Finding.INEXACT
    return jnp.where(fails, Finding.INEXACT, Finding.NOTHING), shares


def _point(f: Term, x: Vector, call: Call) -> Point:
    """Evaluate a functional. Where it has no value, that is NaN, which proves nothing."""
    if f.value is None and f.forms is None:
        return Point(x, np.nan, None)
    if not obstacle(f):
        return call(_evaluated, f, x)
    with suppress(Exception):  # as SCICO may never have called it
        return _evaluated(f, x)
    return Point(x, np.nan, None)


def _evaluated(f: Term, x: Vector) -> Point:
    value = jnp.real(jnp.asarray(f(x))).reshape(())
    is_smooth = f.forms is not None or f.slope is not None
    gradient = f.gradient(x) if is_smooth else None
    return Point(x, jnp.where(jnp.isfinite(value), value, np.nan), gradient)


def heeding(policy: Policy, state: State) -> Policy:
    """Return the policy as the audit's findings have changed it."""
    plan, found = policy.audit, state.audit
    if plan is None or found is None:
        return policy
    kept, rising = plan.remedies(found)
    goal = jnp.where(rising, plan.accurate, policy.goal)
    return replace(
        policy,
        bounds=jnp.where(kept, plan.given, policy.bounds),
        goal=jnp.where(kept, 0, goal),
        alpha=jnp.where(found.failed, 1, policy.alpha) if policy.ease_in else policy.alpha,
    )


def within_reach(plan: AuditPlan | None, problem: Problem, state: State, rho: Array) -> Array:
    """Keep a guarded penalty from falling so far below the user's that u would dwarf z.

    The prox is called at z + u. A loop to a fixed tolerance there would be stalled by round-off.
    """
    if plan is None or not plan.guarded:
        return rho
    Bz = problem.Bz(state.z)
    rho = jnp.asarray(rho)
    for j in plan.guarded:
        share = jnp.minimum(jnp.nan_to_num(peak(state.u[j]) / peak(Bz[j])) / _DWARFS, 1)
        rho = rho.at[j].max(jnp.minimum(share * state.rho[j], plan.given[j]))
    return rho


def plainer(plan: AuditPlan | None, state: State) -> State:
    """Take the rows' weights and the acceleration back, where the audit's findings call for it."""
    if plan is None or state.audit is None:
        return state
    history = state.history
    if history is not None and not plan.accelerates:
        history = history._replace(seen=jnp.where(state.audit.failed, 0, history.seen))
    kept, rising = plan.remedies(state.audit)
    return state._replace(history=history, rows=_evened(state, kept | rising))


def _evened(state: State, chosen: Array) -> Rows:
    def even(rows: Vector | None, is_chosen: Weight) -> Vector | None:
        return jax.tree.map(lambda weights: jnp.where(is_chosen, 1, weights), rows)

    return [*map(even, state.rows, spread(state.u, chosen))]


def is_believed(state: State) -> Flag:
    """Tell whether the problem counts as convex: the user's steps are checked, and pass."""
    if state.audit is None:
        return True
    return jnp.logical_and(state.k > 0, ~state.audit.failed)
