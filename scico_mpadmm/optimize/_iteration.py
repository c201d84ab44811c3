"""One ADMM iteration on the general form, as four pure stages.

``x_stage`` and ``z_stage`` move the iterates, ``adapt`` asks the rule for the next penalty, and
``measure`` computes the statistics. ``run`` joins them into a loop that can be compiled whole.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._control import loop
from ..rules import Auto, Blocks, Iteration, Rule
from ..rules._names import rule_name
from ..rules._record import norm
from ._steps._base import Solution, Solve, Step, Subproblem
from ._stopping import relative_residuals

#: The figures that an iteration can report, in the order of a row of ``run``'s table.
FIGURES = (
    *("objective", "primal", "dual", "relative_primal", "relative_dual"),
    *("num_iter", "rel_res", "accuracy"),
)


@dataclass(frozen=True)
class Problem:
    """Minimise f(x) + g(z) subject to A_j x + B_j z = c_j.

    Attributes:
        x: `f` and the A_j.
        z: `g` and the B_j: one subproblem with all operators, or one for each.
        c: The right-hand sides, or ``None`` for zero.
        alpha: Relaxation parameter.
        per_row: Whether each row has a penalty of its own.
    """

    x: Subproblem
    z: Sequence[Subproblem]
    c: Sequence[Any] | None
    alpha: Any
    per_row: bool = False

    def blocks(self, arrays: Sequence[Any]) -> Blocks:
        """Wrap an array for each operator."""
        return Blocks(arrays, self.per_row)

    def Bz(self, z: Sequence[Any]) -> Blocks:
        """Return B_j z."""
        return self.blocks([v for sub, zi in zip(self.z, z, strict=True) for v in sub.apply(zi)])

    def minus_c(self, v: Blocks) -> Blocks:
        """Return v_j - c_j."""
        return v if self.c is None else v - self.blocks(self.c)

    def by_z(self, values: Sequence[Any]) -> list[Sequence[Any]]:
        """Deal a value for each operator out to the z-subproblems."""
        return [values] if len(self.z) == 1 else [[value] for value in values]

    def keeping(self, *, x: bool = False, z: bool = False, steps: bool = True) -> Problem:
        """Drop what a stage does not use, so that it cannot keep the stage from being compiled."""

        def trim(sub: Subproblem, keep: bool) -> Subproblem:
            return sub if keep and steps else Subproblem(sub.f if keep else None, sub.ops, Step())

        return replace(self, x=trim(self.x, x), z=[trim(sub, z) for sub in self.z])


@dataclass(frozen=True)
class Policy:
    """How the penalty changes, and when to stop.

    Attributes:
        rule: Proposes the next penalty.
        bounds: The lowest and highest value of each penalty, as two rows.
        tol: Tolerance on the relative residuals, or ``None`` not to compute them.
    """

    rule: Rule
    bounds: Any
    tol: float | None


class State(NamedTuple):
    """All that one iteration hands to the next."""

    x: Any
    z: list[Any]
    z_old: list[Any]
    u: Blocks
    rho: Any
    k: Any
    memory: Any  # the rule's
    peaks: Any  # see relative_residuals
    x_memory: Any
    z_memory: list[Any]


class Verdict(NamedTuple):
    """What ``adapt`` found."""

    converged: Any
    proposal: Any  # the rule's answer, before the bounds

    @property
    def usable(self) -> Any:
        """Whether the rule's answer can serve as a penalty."""
        return ((self.proposal > 0) & (self.proposal < jnp.inf)).all()


def x_stage(problem: Problem, state: State, solve: Solve | None = None) -> Solution:
    """Minimise over x."""
    targets = -problem.minus_c(problem.Bz(state.z)) - state.u
    solve = solve or problem.x.step.bind(problem.x)
    found = solve(list(targets), state.u._spread(state.rho), state.x, state.x_memory)
    return found._replace(image=found.image or problem.x.apply(found.x))


def z_stage(problem: Problem, state: State, found: Solution, solves: Sequence[Solve] = ()) -> State:
    """Minimise over z, and update the multipliers."""
    assert found.image is not None
    Ax = problem.minus_c(problem.blocks(found.image))
    relaxed = Ax * problem.alpha + problem.Bz(state.z) * (problem.alpha - 1)
    shifted = relaxed + state.u
    results = [
        solve(*arguments)
        for solve, *arguments in zip(
            solves or [sub.step.bind(sub) for sub in problem.z],
            problem.by_z(list(-shifted)),
            problem.by_z(state.u._spread(state.rho)),
            state.z,
            state.z_memory,
            strict=True,
        )
    ]
    z = [result.x for result in results]
    return state._replace(
        x=found.x,
        z=z,
        z_old=state.z,
        u=shifted + problem.Bz(z),
        x_memory=found.memory,
        z_memory=[result.memory for result in results],
    )


def record(problem: Problem, old: State, new: State, image: Sequence[Any]) -> Iteration:
    """Describe the iteration from `old` to `new`, given the A_j x of `new`."""
    Ax, Bz = problem.blocks(image), problem.Bz(new.z)
    return Iteration(
        k=old.k,
        rho=new.rho,
        Ax=Ax,
        Bz=Bz,
        Bz_old=problem.Bz(old.z),
        y=new.u * new.rho,
        y_old=old.u * old.rho,
        residual=problem.minus_c(Ax + Bz),
        x=new.x,
        x_old=old.x,
        adjoint=lambda v: problem.x.adjoint(list(v)),
    )


def adapt(
    parts: tuple[Problem, Policy], old: State, new: State, image: Sequence[Any]
) -> tuple[State, Verdict, dict[str, Any]]:
    """Test for convergence, and change the penalty as the rule says."""
    problem, policy = parts
    converged, figures = jnp.asarray(False), {}
    if policy.tol is not None:
        residuals, peaks = relative_residuals(record(problem, old, new, image), old.peaks)
        new = new._replace(peaks=peaks)
        converged = (residuals.max() <= policy.tol) & (policy.tol > 0)
        figures = {"relative_primal": residuals[0], "relative_dual": residuals[1]}

    def ask(carry: Any) -> Any:
        return False, *_ask(policy.rule, record(problem, old, new, image), carry[2])

    # A loop that runs at most once: unlike a branch, it copies no memory when it is skipped.
    carry: Any = True, new.rho, old.memory
    if type(policy.rule) is Auto:  # not a subclass, which may want to see every iteration
        carry = loop(lambda c: c[0], ask, (old.k >= old.memory.due, *carry[1:]))
    else:
        carry = ask(carry)
    _, proposal, memory = carry
    verdict = Verdict(converged, proposal)
    rho = jnp.where(verdict.usable, jnp.clip(proposal, *policy.bounds), new.rho)
    return with_rho(new, rho)._replace(k=old.k + 1, memory=memory), verdict, figures


def with_rho(state: State, rho: Any) -> State:
    """Change the penalty, leaving the unscaled multipliers as they are."""
    return state._replace(rho=rho, u=state.u * jnp.where(rho == state.rho, 1, state.rho / rho))


def _ask(rule: Rule, it: Iteration, memory: Any) -> tuple[jax.Array, Any]:
    answer = rule._step(it, memory) if type(rule) is Auto else rule.update(it, memory)
    blame = f"penalty: the rule {rule_name(rule)} must return"
    if not (isinstance(answer, tuple) and len(answer) == 2):
        raise ValueError(f"{blame} a pair (rho, memory) from update; got {answer!r}.")
    try:
        rho = jnp.asarray(answer[0])
    except (TypeError, ValueError):
        rho = None
    if rho is None or rho.dtype.kind not in "iuf" or rho.shape not in ((), it.rho.shape):
        raise ValueError(
            f"{blame} one real number, or {it.rho.size} as a vector; got {answer[0]!r}."
        )
    return jnp.broadcast_to(rho, it.rho.shape).astype(it.rho.dtype), answer[1]


def measure(
    parts: tuple[Problem, Sequence[str]], state: State, image: Sequence[Any]
) -> dict[str, Any]:
    """Compute the wanted ones of SCICO's objective, primal residual and dual residual."""
    problem, wanted = parts
    figures = {}
    if "objective" in wanted:
        terms = zip([problem.x, *problem.z], [state.x, *state.z], strict=True)
        figures["objective"] = sum(sub.f(v) for sub, v in terms if sub.f is not None)
    if "primal" in wanted:
        residual = problem.minus_c(problem.blocks(image) + problem.Bz(state.z))
        figures["primal"] = jnp.sqrt(jnp.sum(state.rho * residual.dot(residual)))
    if "dual" in wanted:
        moved = (problem.Bz(state.z) - problem.Bz(state.z_old)) * state.rho
        figures["dual"] = norm(problem.x.adjoint(list(moved)))
    return figures


def all_finite(state: State) -> jax.Array:
    """Tell whether the iterates are free of NaN and infinity."""
    leaves = jax.tree.leaves((state.x, state.u))
    return jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in leaves))


def run(
    parts: tuple[Problem, Policy, Sequence[str], int], state: State, count: Any
) -> tuple[State, Verdict, jax.Array, jax.Array]:
    """Iterate `count` times, or until the tolerance is met or the rule's answer is unusable.

    Returns:
        The last state and verdict, whether the state is finite, and a table with a row for each
        iteration: the ``FIGURES``, NaN where not computed, and then the penalties.
    """
    problem, policy, wanted, capacity = parts
    solve_x = problem.x.step.bind(problem.x)
    solve_z = [sub.step.bind(sub) for sub in problem.z]
    first = state.k

    def go_on(carry: tuple[State, Verdict, jax.Array]) -> Any:
        state, verdict, _ = carry
        return (state.k - first < count) & ~verdict.converged & verdict.usable

    def iterate(carry: tuple[State, Verdict, jax.Array]) -> tuple[State, Verdict, jax.Array]:
        old, _, table = carry
        found = x_stage(problem, old, solve_x)
        assert found.image is not None
        new = z_stage(problem, old, found, solve_z)
        figures = measure((problem, wanted), new, found.image) | (found.info or {})
        new, verdict, more = adapt((problem, policy), old, new, found.image)
        row = [jnp.real((figures | more).get(name, jnp.nan)) for name in FIGURES]
        row = [jnp.reshape(value, 1).astype(table.dtype) for value in row]
        return new, verdict, table.at[old.k - first].set(jnp.concatenate([*row, old.rho]))

    table = jnp.zeros((capacity, len(FIGURES) + state.rho.size), state.rho.dtype)
    start = state, Verdict(jnp.asarray(False), state.rho), table
    state, verdict, table = jax.lax.while_loop(go_on, iterate, start)
    return state, verdict, all_finite(state), table
