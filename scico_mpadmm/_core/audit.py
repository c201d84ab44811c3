r"""Checking the steps that the user wrote, on the values of the run itself.

A step claims that its answer v minimises f(v) + ½ ‖A v − t‖², in the metric of the penalties. With
the multipliers y = ρ (A v − t), that says for a convex f that −Aᴴy is a subgradient, so that

    f(w) ≥ f(v) − ⟨y, A (w − v)⟩    for every *rival* w.

A rival that breaks this proves that f is not convex, or the step not exact. If it does so by more
than ½ ‖A (w − v)‖², it beats the answer, and the step is inexact whatever f is. The rivals are the
step's own answers, since the value of an indicator is often written as zero even outside its set.

That rests on the value of f, which users often leave as a stub, or without the weight that their
prox has. So a prox still passes if it gives the same answer for the same y at a lower penalty, as
the exact prox of any convex function does.

A solver of a smooth f may well be inexact. Its residual ∇f + Aᴴy must then stay as small as it was
at the user's penalties.

Once a step has failed, the penalties that it depends on go back to the user's, and stay there. A
false alarm therefore costs only the time that adapting them would have saved.
"""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._noise import positions
from .._steps.base import Subproblem, Task
from .._sums import inner, norm
from .._trees import cast, pytree, ratio, static, total
from .._types import Array, Flag, Scalar, Vector

_SIGNIFICANT = 1e-3  # of the objective: a twentieth of what a result may be off by
_ROUND_OFF = 30  # errors, within which a sum over a whole array proves nothing
_TRACE = 1e-3  # of its answer, which is left in the targets that give a prox a distant rival
_HARMLESS = 0.01  # of the forces: a residual that changes a weight by no more than that share
_WORSE = 10  # times what it was at the user's penalties, from which on a residual is a fault
#: The most that it may be at those: over the change of the forces in one iteration, as a few inner
#: steps leave it, or over the right-hand side, as SCICO's usual tolerance does.
_MOST_SHARES = 1.0, 2e-4


class Author(enum.Enum):
    """Which of the user's code takes a variable's step."""

    NOBODY = enum.auto()
    PROX = enum.auto()
    SOLVER = enum.auto()
    STEP = enum.auto()  # the optimizer's overridden ``step``, unless that calls ours


class Finding(enum.IntEnum):
    """What is proved of a step. Each overrules those before it. Checkpoints store the numbers."""

    NOTHING = 0
    NOT_CONVEX = 1  # or else inexact
    INEXACT = 2


class Audit(NamedTuple):
    """What the run has shown of the step of x, and of each z. Checkpoints store it in this order.

    Attributes:
        findings: The ``Finding`` of each.
        shares: For each solver, its largest residual at the user's penalties, in the two senses of
            ``_MOST_SHARES``.
    """

    findings: Array
    shares: Array

    @classmethod
    def blank(cls, count: int, real: DTypeLike) -> Audit:
        """Return that of `count` steps which have not run."""
        return cls(np.zeros(count, np.int32), np.zeros((count, len(_MOST_SHARES)), real))

    @property
    def failed(self) -> Flag:
        """Whether any step has."""
        return (self.findings > Finding.NOTHING).any()


@pytree
class AuditPlan:
    """Which steps are checked, and what becomes of the penalties if one fails.

    Attributes:
        authors: That of the step of x, and of each z.
        depends: For each of those, a row that tells which penalties it depends on.
        given: The penalties that the user gave, or else those of the start.
        roaming: Which penalties go on adapting beside a term that is not convex.
        accurate: For each penalty, a value that it rises to beside an inexact prox, or 0.
        formulas: For each step, whether it is a prox whose trace has no loop and no callback. Any
            other might never end on arguments far larger than its author has tried.
        guarded: The constraints of those others, if the user's code for them has a loop.
        accelerates: Whether the user has asked for the acceleration, so that it stays on.
    """

    authors: tuple[Author, ...] = static()
    depends: Array
    given: Array
    roaming: Array
    accurate: Array
    formulas: tuple[bool, ...] = static()
    guarded: tuple[int, ...] = static()
    accelerates: bool = static()

    @property
    def of_solvers(self) -> np.ndarray:
        """Which of the steps are not a prox."""
        return np.array([author is not Author.PROX for author in self.authors])

    def remedies(self, audit: Audit) -> tuple[Array, Array]:
        """Return which penalties are kept as they were given, and which rise until accurate."""
        findings = self.depends * audit.findings[:, None]
        unfollowed = (findings * self.of_solvers[:, None]).any(axis=0)
        inexact = (findings == Finding.INEXACT).any(axis=0)
        rising = inexact & (self.accurate > 0) & ~unfollowed
        kept = (inexact & ~rising) | (findings.any(axis=0) & ~inexact & ~self.roaming)
        return kept, rising


class Claim(NamedTuple):
    """What a step was asked, and what it answered.

    Attributes:
        task: The question, with the last answer as its x.
        answer: The answer.
        y: The multipliers that go with it.
        y_old: Those that the iteration began with.
    """

    task: Task
    answer: Vector
    y: Sequence[Vector]
    y_old: Sequence[Vector]


class Point(NamedTuple):
    """A point with the functional's value there and, if that is smooth, its gradient."""

    x: Vector
    value: Scalar
    gradient: Vector | None


def distant_rival(sub: Subproblem, claim: Claim, factor: Scalar) -> Vector:
    """Ask a prox again, at `factor` times the scaled multipliers and only a trace of its answer.

    With a factor of 1, a norm's prox answers nearly zero, against which its whole error shows, and
    one that keeps the largest elements keeps others. A larger factor passes a hard threshold.
    """
    pairs = zip(claim.task.targets, sub.apply(claim.answer), strict=True)
    targets = [(target - image) * factor + image * _TRACE for target, image in pairs]
    return sub.step.bind(sub)(claim.task._replace(targets=targets)).x


def stands_by(sub: Subproblem, claim: Claim, factor: Scalar) -> jax.Array:
    """Tell whether a prox repeats its answer when the penalties are divided by `factor`."""
    task = claim.task
    pairs = zip(task.targets, sub.apply(claim.answer), strict=True)
    targets = [image + (target - image) * factor for target, image in pairs]
    weights = [weight / factor for weight in task.weights]
    again = sub.step.bind(sub)(task._replace(targets=targets, weights=weights)).x
    return norm(sub.apply(again - claim.answer)) <= _round_off(factor * _reach(sub, claim))


def jittered(sub: Subproblem, claim: Claim) -> Vector:
    """Return the answer as round-off might have left it. Its zeros stay."""
    reach = _reach(sub, claim)
    share = jnp.fmin(_round_off(reach) / norm(sub.apply(claim.answer)), 1)

    def jitter(array: jax.Array) -> jax.Array:
        is_odd = positions(array.shape) % 2 == 1
        return array * (1 + jnp.where(is_odd, share, -share))

    return jax.tree.map(jitter, claim.answer)


def by_values(
    sub: Subproblem, claim: Claim, own: Point, rival: Point, nearby: Point, size: Scalar
) -> jax.Array:
    """Return the finding from one rival.

    Args:
        sub: The operators.
        claim: The step's claim.
        own: Its answer.
        rival: The rival.
        nearby: The :func:`jittered` answer. At a kink that costs more than the multipliers tell.
        size: That of the whole objective.
    """
    moves = sub.apply(rival.x - own.x)
    forces = [move * weight for move, weight in zip(moves, claim.task.weights, strict=True)]
    shortfall = own.value - rival.value - inner(claim.y, moves)
    spring = inner(forces, moves) / 2

    reach = _reach(sub, claim)
    of_values = _round_off(jnp.abs(own.value) + jnp.abs(rival.value))
    of_forces = _round_off((norm(claim.y) + norm(forces)) * reach)
    noise = of_values + of_forces + jnp.nan_to_num(jnp.abs(nearby.value - own.value))
    is_distinct = norm(moves) > _round_off(reach)
    # A penalty that is lost in the values' round-off is one at which closed forms cancel too.
    registers = ratio(norm(forces), norm(moves)) * reach**2 > of_values
    allowed = jnp.where(is_distinct & registers, _SIGNIFICANT * size + noise, jnp.inf)
    finding = jnp.where(shortfall > allowed, Finding.NOT_CONVEX, Finding.NOTHING)
    return jnp.where(shortfall > allowed + spring, Finding.INEXACT, finding).astype(np.int32)


def by_gradients(
    sub: Subproblem, claim: Claim, own: Point, last: Point, shares: Array, as_given: Flag
) -> tuple[jax.Array, jax.Array]:
    """Tell whether a solver's residual is too large, and return its `shares` brought up to date."""
    assert own.gradient is not None and last.gradient is not None
    pulls = [cast(op.adjoint(y), own.x.dtype) for op, y in zip(sub.ops, claim.y, strict=True)]
    residual = norm(own.gradient + total(pulls))
    force = jnp.stack([*map(norm, [own.gradient, *pulls])]).max()
    changes = [y - y_old for y, y_old in zip(claim.y, claim.y_old, strict=True)]
    pace = norm(own.gradient - last.gradient) + norm(sub.adjoint(changes))
    rhs = norm(sub.right_hand_side()(claim.task))
    sizes = jnp.stack([pace, rhs])

    most = np.array(_MOST_SHARES, shares.dtype)
    shares = jnp.where(as_given, jnp.fmax(shares, ratio(residual, sizes)), shares)
    is_content = norm(own.x - last.x) == 0  # as a solver is that starts within its tolerance
    allowed = jnp.where(as_given | is_content, most, _WORSE * jnp.minimum(shares, most))
    bound = (allowed * sizes).max() + _HARMLESS * force + _round_off(rhs)
    return residual > bound, shares.astype(most.dtype)


def _reach(sub: Subproblem, claim: Claim) -> jax.Array:
    """Return the size of the arrays that a step has worked with."""
    return norm(sub.apply(claim.answer)) + norm(claim.task.targets)


def _round_off(size: jax.Array) -> jax.Array:
    return _ROUND_OFF * jnp.finfo(size.dtype).eps * size
