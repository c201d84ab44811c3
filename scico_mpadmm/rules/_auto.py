"""The default rule. Its changes and its evidence are natural logarithms of factors."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import number
from .._fusion import in_one_kernel
from .._sums import inner
from .._trees import numpy_for, select
from .._types import Array, Count, Flag, PyTree
from ._base import Needs, Rule, rescale
from ._evidence import Measured, Moves, evidence, is_swamped, least_seen, stiffness
from ._record import Blocks, Iteration, dots, is_per_row
from ._sketch import blank_sketches, sketched

# The constants were chosen on the benchmark's tuned kinds, where each may change by a fifth
# with little effect.
_LARGEST_CHANGE = 2.2
_SMALLEST_CHANGE = 0.1  # a smaller one is not worth new factors
_REVERSAL = 0.35  # what is left of a change that goes against the last
_LATE_FALL = 0.5  # what is left of a fall after the search, when the pull adds to it
_WHOLE_WAY = 1.5  # times x's way: the move against which a penalty may push as the multipliers do
_LATER_WAY = 8  # times the way since the anchor, which bounds that move after a far start
_ANCHOR_AGE = 5  # by which the first moves have left the start behind
_LONGEST_WAY = 2  # times all that a constraint sees of x: a longer way only led in from afar
_PULL = 0.4  # the share of that excess that each update takes off
_CLEAR = 1.6  # evidence for a rise that overrules the pull

_SEARCHING = 25  # iterations, which are enough to cross about nine decades
_FAST = 0.5  # a fall that shows a search from farther off not to have arrived
_LEASH = 4  # times the rule's age: the factor by which a penalty may leave what the search found

_FAR = 30  # the factor by which a start must be off for it, or its multipliers, to be given up
_DOUBTING = 3  # iterations in which the typical penalties may take the place of the start
_CONVINCING = 6.5  # the evidence for that, times their distance: the farther, the less is needed

_SPACING = 0.05  # iterations between updates, as a share of those so far
_SHORTEST_WAIT = 2  # the iteration after a change shows the change, and not the problem
_SHARE_OF_BUDGET = 0.1  # of what is left, that one change may spend
_OLD = 100  # iterations, after which a changed problem needs more frequent updates again
_WOKEN_AGE = 20


class Memory(NamedTuple):
    """What the rule carries. Checkpoints store it in this order.

    Attributes:
        y: The sketch of the multipliers at the last update.
        Bz: That of B z.
        start: The iteration from which the rule's age counts.
        done: That of the last update.
        due: That of the next.
        spent: For each penalty, the sum of the sizes of its changes.
        change: Its last change.
        found: The penalty that the search has arrived at.
        typical: The typical penalties at the start, by which a change of units is noticed.
        first: The sketch of B z at the start.
        anchor: That of a few iterations later.
    """

    y: Blocks
    Bz: Blocks
    start: Count
    done: Count
    due: Count
    spent: Array
    change: Array
    found: Array
    typical: Array
    first: Blocks
    anchor: Blocks


_SKETCHES = "y", "Bz", "first", "anchor"


@dataclass(frozen=True, kw_only=True)
class Auto(Rule):
    r"""MpSRA in a form that can be left on, from any start, in any precision and for any length.

    It moves each :math:`\rho_j` towards :math:`\|\Delta y_j\| / \|B_j \Delta z\|`, often at first
    and ever more rarely, and stops where a further change would make no difference beside the
    other constraints. Without ``rho_list`` it starts from values that suit the problem's scale.
    Under this rule the optimizer also chooses the x-step, the relaxation and the acceleration,
    unless they are given.

    Args:
        budget: Bound on :math:`\sum_k |\log (\rho_j^{(k+1)} / \rho_j^{(k)})|` for each constraint,
            not counting the replacement of a far start. It is what guarantees convergence.
    """

    budget: float = 100.0

    automatic: ClassVar[bool] = True
    needs: ClassVar[Needs] = Needs(
        starting_point=False, doubted_iterations=_SEARCHING, doubted_factor=_FAR
    )

    def __post_init__(self) -> None:
        number("budget", self.budget, least=0)

    def init(self, it: Iteration) -> Memory:
        xp = numpy_for(it.k, it.rho)
        k = xp.asarray(it.k, np.int32)
        zero = np.zeros(it.rho.shape, it.rho.dtype)
        blank = blank_sketches(it.y)
        return Memory(blank, blank, k, k, k, zero, zero, it.rho, _typical(it), blank, blank)

    def renew(self, it: Iteration, memory: Memory) -> Memory:
        """Start afresh if the problem's scale has changed, and otherwise only update more often."""
        sketches = {name: getattr(memory, name) for name in _SKETCHES}  # large, and best left alone
        fresh = _without_sketches(self.init(it))
        xp = numpy_for(fresh, memory)
        memory = jax.tree.map(xp.asarray, _without_sketches(memory))
        k = fresh.start
        woken = memory._replace(start=k - np.int32(_WOKEN_AGE), due=k, spent=fresh.spent)
        is_old = k - memory.start > _OLD
        is_rescaled = xp.any(xp.abs(xp.log(xp.asarray(fresh.typical) / memory.typical)) > 1)

        def chosen(if_rescaled: Array, if_old: Array, otherwise: Array) -> Array:
            return xp.where(is_rescaled, if_rescaled, xp.where(is_old, if_old, otherwise))

        return jax.tree.map(chosen, fresh, woken, memory)._replace(**sketches)

    def due(self, k: Count, memory: Memory) -> Flag:
        return k >= memory.due

    def update(self, it: Iteration, memory: Memory) -> tuple[jax.Array, Memory]:
        return select(self.due(it.k, memory), when_due(self, it, memory), (it.rho, memory))


def when_due(rule: Auto, it: Iteration, memory: Memory) -> tuple[jax.Array, Memory]:
    """Return what ``rule.update`` does, in an iteration in which the rule is known to be due."""
    it = sketched(it, memory.y)
    age = it.k - memory.start
    first = select(age == 0, it.Bz_old, memory.first)
    anchor = select(age <= _ANCHOR_AGE, it.Bz, memory.anchor)
    ways = {
        "y": it.y,
        "Bz": it.Bz,
        "dy": it.y - it.y_old,
        "dz": it.Bz - it.Bz_old,
        "y_since": it.y - memory.y,
        "z_since": it.Bz - memory.Bz,
        "from_first": it.Bz - first,
        "from_anchor": it.Bz - anchor,
    }
    along = [(ways["y_since"], ways["dy"]), (ways["z_since"], ways["dz"])]
    products = dots([(way, way) for way in ways.values()] + along)
    squared_x = inner(it.x, it.x)
    squared_move = inner(it.x - it.x_old, it.x - it.x_old)

    def decide() -> tuple[jax.Array, Memory]:
        *squares, along_y, along_z = products()
        measured = Measured(
            k=it.k,
            rho=it.rho,
            typical=_typical(it),
            free=True if it.held is None else ~it.held,
            gains=1 if it.gains is None else it.gains,
            x=jnp.sqrt(squared_x),
            x_moved=squared_move > 0,
            along_y=along_y,
            along_z=along_z,
            **dict(zip(ways, map(jnp.sqrt, squares), strict=True)),
        )
        return _decided(rule, measured, _without_sketches(memory))

    rho, following = decide() if is_per_row(it.y) else in_one_kernel(decide)
    return rho, following._replace(y=it.y, Bz=it.Bz, first=first, anchor=anchor)


def _decided(rule: Auto, it: Measured, memory: Memory) -> tuple[jax.Array, Memory]:
    """Return the next penalties, and the next memory but for its sketches."""
    age = it.k - memory.start
    whole_way, way = _ways(it)
    asked = evidence(it, _steady_moves(it, memory, age), way, at_the_start=age <= _DOUBTING)
    searching = age < _SEARCHING

    change = jnp.clip(asked, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    change = _damped(change, memory)
    length = jnp.minimum(_WHOLE_WAY * whole_way, _LATER_WAY * way)
    later = _cautious(change, it, memory) - _relief(it, asked, length)
    change = jnp.where(searching, change, _leashed(later, it, memory, age))
    change = _affordable(_permitted(change, it, age), rule.budget - memory.spent)

    replaced = _trusts_the_guess(it, asked, age) & it.free & ~jnp.isnan(it.typical)
    rho = jnp.where(replaced, it.typical, rescale(it.rho, jnp.exp(change)))
    change = jnp.where(replaced, 0, change)
    return rho, memory._replace(
        done=it.k,
        due=it.k + _wait(age, replaced.any()),
        spent=memory.spent + jnp.abs(change),
        change=change,
        found=jnp.where(searching | _is_still_falling(change, it, memory), rho, memory.found),
    )


def _without_sketches(memory: Memory) -> Memory:
    none: dict[str, PyTree] = dict.fromkeys(_SKETCHES, Blocks([]))
    return memory._replace(**none)


def _affordable(change: jax.Array, budget: Array) -> jax.Array:
    """Keep the sum of all changes within what is left of the budget, and skip the smallest."""
    largest = _SHARE_OF_BUDGET * budget
    change = jnp.clip(change, -largest, largest)
    return jnp.where(jnp.abs(change) > _SMALLEST_CHANGE, change, 0)


def _ways(it: Measured) -> tuple[jax.Array, jax.Array]:
    """Return how far x has come since the first B z, and since the anchor.

    Those tell the size of a move that matters, wherever the zero of x lies.
    """
    whole = jnp.minimum(it.from_first, _LONGEST_WAY * it.Bz)
    later = jnp.minimum(it.from_anchor, whole)
    return least_seen(it, whole), least_seen(it, later)


def _steady_moves(it: Measured, memory: Memory, age: Count) -> Moves:
    """Return the last moves or, once the search is over, the mean ones since the last update.

    Oscillation and the x-step's errors move u and z alike at any penalty, and would let it wander
    until x stalls. They cancel in the mean. If that is the larger, it is out of date.
    """
    last = Moves(it.dy / it.rho, it.dz)
    span = jnp.asarray(it.k - memory.done, it.rho.dtype)
    du = jnp.fmin(last.du, it.y_since / it.rho / span)
    dz = jnp.fmin(last.dz, it.z_since / span)
    return select(age >= _SEARCHING, Moves(du, dz), last)


def _cautious(change: jax.Array, it: Measured, memory: Memory) -> jax.Array:
    """Scale a change by how far the last move agrees with all since the last update, from 0 to 1.

    Moves that do not add up are noise, and a penalty that followed them would never settle.
    """
    last = it.dy**2 / it.rho + it.dz**2 * it.rho
    along = it.along_y / it.rho + it.along_z * it.rho
    span = jnp.asarray(it.k - memory.done, along.dtype)
    steadiness = jnp.nan_to_num(jnp.clip(along.sum() / (span * last.sum()), 0, 1), nan=1)
    return steadiness * jnp.where(change > 0, change, _LATE_FALL * change)


def _relief(it: Measured, asked: jax.Array, length: jax.Array) -> jax.Array:
    """Return how far to draw down a penalty that holds a move of this `length` back too hard.

    The ratio is content while y and z creep equally fast, but only z's progress shows in x. Clear
    evidence for a rise overrules this, since any penalty is stiff where the multipliers vanish.
    """
    excess = jnp.nan_to_num(jnp.log(stiffness(it, length)), posinf=0)
    return jnp.where(asked > _CLEAR, 0, jnp.clip(_PULL * excess, 0, _LARGEST_CHANGE))


def _damped(change: jax.Array, memory: Memory) -> jax.Array:
    """Weaken a reversal. A penalty that swings with the iterates' own period drives them apart."""
    return jnp.where(change * memory.change < 0, _REVERSAL * change, change)


def _leashed(change: jax.Array, it: Measured, memory: Memory, age: Count) -> jax.Array:
    """Keep a penalty near what the search found, by a bound that widens without end.

    An x-step that is cut short can ask for a higher penalty at every update, and one that drifts
    for a lower, until the errors that this magnifies have swamped the iterates.
    """
    length = jnp.log(_LEASH * jnp.asarray(age, it.rho.dtype))
    away = jnp.log(it.rho / memory.found)
    return jnp.clip(change, jnp.minimum(-length - away, 0), jnp.maximum(length - away, 0))


def _is_still_falling(change: jax.Array, it: Measured, memory: Memory) -> jax.Array:
    """Tell which penalties have fallen fast ever since the search, and so have not yet arrived.

    The same is not granted to a rise, which a problem with no feasible point asks for without end.
    """
    return (change < -_FAST) & (it.rho == memory.found)


def _permitted(change: jax.Array, it: Measured, age: Count) -> jax.Array:
    """Drop the changes of held penalties, and those that would feed on themselves.

    While the x-step leaves x where it was, the multipliers grow at any penalty, and a higher one
    makes the x-step stall the more. So none rises then. And none falls into round-off. The first
    iteration moves from wherever z was put, so it changes nothing.
    """
    is_safe = jnp.where(change > 0, it.x_moved, ~is_swamped(it))
    return jnp.where(it.free & (age > 0) & is_safe, change, 0)


def _trusts_the_guess(it: Measured, asked: jax.Array, age: Count) -> jax.Array:
    """Tell whether a start is far from its typical penalty, and the iterates point that way too."""
    distance = jnp.log(it.typical / it.rho)
    is_far = jnp.abs(distance) > math.log(_FAR)
    return (age <= _DOUBTING) & jnp.any(it.free & is_far & (asked * distance > _CONVINCING))


def _wait(age: Count, restarted: jax.Array) -> jax.Array:
    """Return the number of iterations until the next update."""
    shortest = jnp.where((age == 0) & ~restarted, 1, _SHORTEST_WAIT)
    return jnp.maximum(_SPACING * (age + 1), shortest).astype(np.int32)


def _typical(it: Iteration) -> Array:
    if it.typical is None:
        return np.full(it.rho.shape, np.nan, it.rho.dtype)
    return it.typical
