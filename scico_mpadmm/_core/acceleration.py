r"""Safeguarded Anderson acceleration.

ADMM is a map from the z-step's targets to the next ones, and it never expands distances in the
metric of the penalties. Anderson's method takes the combination of the last few results whose
moves nearly cancel. Three things keep it safe:

- It starts afresh whenever a penalty changes, since the map is then another.
- A combination after which the move grows is given up for the plain result that it replaced.
- The departures from the plain results have a finite sum, with which ADMM still converges
  (Eckstein and Bertsekas, 1992).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._sums import inner, norm
from .._trees import hollow_of, is_sharded, ravel, select, size_of, total, typed_as, unravel
from .._types import Array, Count, Flag, PyTree, Vector, Weight

_REACH = 1e3  # bound on the n-th departure, times n to the 1.1, in units of the first move
_FADE = 1.1  # that power: any above 1 makes the sum finite
_RIDGE = 1e-4  # added to the normalised Gram matrix, which nearly parallel moves make singular
_NOISE = 10  # rounding errors of the result, below which a move tells nothing


class History(NamedTuple):
    """The last few results and moves, scaled by the roots of the penalties.

    The large ones are lists: of one vector that joins all arrays, or of the arrays if sharded.

    Attributes:
        results: Differences of consecutive results, a row each.
        moves: Differences of consecutive moves.
        gram: The inner products of those.
        result: The last plain result.
        move: The last move.
        weights: The penalties for which all these hold.
        seen: How many results have been seen with those penalties.
        departed: Whether the last targets were a combination.
        departures: How many have been.
        first: The size of the first move.
    """

    results: Sequence[Array]
    moves: Sequence[Array]
    gram: Array
    result: Sequence[Array]
    move: Sequence[Array]
    weights: Sequence[Array]
    seen: Count
    departed: Flag
    departures: Array
    first: Array


def start(
    depth: int, targets: Sequence[Vector], weights: Sequence[Weight], real: DTypeLike
) -> History:
    """Return an empty history that holds `depth` differences."""
    dtype = jnp.result_type(*jax.tree.leaves(targets))
    shapes, of_weights = [(size_of(targets),)], [(size_of(weights),)]
    if is_sharded(targets):
        shapes, of_weights = ([*map(np.shape, jax.tree.leaves(v))] for v in (targets, weights))
    vector = [hollow_of(shape, dtype) for shape in shapes]
    table = [hollow_of((depth, *shape), dtype) for shape in shapes]
    return History(
        results=table,
        moves=table,
        gram=np.zeros((depth, depth), real),
        result=vector,
        move=vector,
        weights=[hollow_of(shape, real) for shape in of_weights],
        seen=np.int32(0),
        departed=np.False_,
        departures=np.zeros((), real),
        first=np.zeros((), real),
    )


def forget(history: History) -> History:
    """Return the history with which to go on after the problem or the iterates have changed."""
    zero = np.zeros((), history.gram.dtype)
    return history._replace(seen=np.int32(0), departed=np.False_, departures=zero, first=zero)


def extrapolate(
    targets: list[Vector], moves: list[Vector], weights: Sequence[Weight], past: History
) -> tuple[list[Vector], History]:
    """Return better targets, given the plain ones and their `moves` from the last."""
    past = jax.tree.map(jnp.asarray, past)
    real = jnp.finfo(past.gram.dtype)
    ones = jax.tree.map(lambda v: jnp.ones(v.shape, real.dtype), targets)
    pairs = zip(ones, weights, strict=True)
    root = [*map(jnp.sqrt, _listed([one * weight for one, weight in pairs], past.result))]
    plain = _listed(targets, past.result)
    result = [*map(jnp.multiply, plain, root)]
    # The move only chooses the combination.
    move = jax.lax.stop_gradient([*map(jnp.multiply, _listed(moves, past.move), root)])
    size = norm(move)
    current = _listed(list(weights), past.weights)
    are_same = jnp.stack([*map(jnp.array_equal, current, past.weights)]).all()
    seen = jnp.where(are_same, past.seen, 0)
    worse = past.departed & (seen > 0) & ~(size <= norm(past.move))

    present, overlaps = _remember(past, seen, result, move)
    mixture = _mixture(present.gram, overlaps, seen)
    departure = [jnp.tensordot(mixture, table, 1) for table in present.results]

    first = jnp.maximum(past.first, jnp.where(past.departures == 0, size, 0))
    reach = _REACH * first / (past.departures + 1) ** _FADE
    length = norm(jax.lax.stop_gradient(departure))
    above_noise = size**2 > (_NOISE * real.eps) ** 2 * inner(result, result)
    departs = (seen > 0) & ~worse & above_noise & (length < jnp.inf)
    share = jnp.fmin(1, reach / length)
    better = jax.tree.map(lambda v, way: v - way * share, result, departure)
    chosen: Sequence[Array] = [*map(jnp.divide, select(worse, past.result, better), root)]
    chosen = select(worse | departs, chosen, plain)
    present = present._replace(
        weights=current,
        seen=jnp.where(worse, 0, seen + 1),
        departed=departs,
        departures=past.departures + departs,
        first=first,
    )
    if _is_joined(chosen):
        return unravel(chosen[0], targets), present
    return typed_as(jax.tree.unflatten(jax.tree.structure(targets), chosen), targets), present


def _is_joined(arrays: Sequence[Array]) -> bool:
    return len(arrays) == 1 and arrays[0].ndim == 1


def _listed(tree: PyTree, like: Sequence[Array]) -> Sequence[Array]:
    """Return the arrays in the form that the history has them in."""
    return [ravel(tree)] if _is_joined(like) else jax.tree.leaves(tree)


def _remember(
    past: History, seen: jax.Array, result: Sequence[Array], move: Sequence[Array]
) -> tuple[History, jax.Array]:
    """Put the newest differences in the place of the oldest.

    Returns:
        The history, and the inner product of each difference of moves with `move`.
    """
    slot = (seen - 1) % len(past.gram)

    def stored(table: Array, row: Array) -> jax.Array:
        return jnp.asarray(table).at[slot].set(row)

    def products(table: Array, *vectors: Array) -> jax.Array:
        return jnp.tensordot(table.conj(), jnp.stack(vectors, axis=-1), table.ndim - 1).real

    change = [*map(jnp.subtract, move, past.move)]
    results = [*map(stored, past.results, map(jnp.subtract, result, past.result))]
    moves = [*map(stored, past.moves, change)]
    with_change, with_move = total([*map(products, moves, change, move)]).T
    gram = jnp.asarray(past.gram).at[slot].set(with_change).at[:, slot].set(with_change)
    present = past._replace(results=results, moves=moves, gram=gram, result=result, move=move)
    return present, with_move


def _mixture(gram: Array, overlaps: jax.Array, seen: jax.Array) -> jax.Array:
    """Return the γ that minimises ‖move − Σ γᵢ differenceᵢ‖, over the differences that hold."""
    depth = len(gram)
    used = (jnp.arange(depth) < seen) & (jnp.diag(gram) > 0)
    unit = jnp.where(used, jax.lax.rsqrt(jnp.diag(gram)), 0)
    system = jnp.where(used & used[:, None], gram * unit * unit[:, None], 0)
    system += _RIDGE * jnp.eye(depth, dtype=gram.dtype)
    return unit * jnp.linalg.solve(system, jnp.where(used, unit * overlaps, 0))
