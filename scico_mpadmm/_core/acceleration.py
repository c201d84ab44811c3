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
from .._trees import ravel, size_of, unravel
from .._types import Array, Count, Flag, Vector, Weight

_REACH = 1e3  # bound on the n-th departure, times n to the 1.1, in units of the first move
_FADE = 1.1  # that power: any above 1 makes the sum finite
_RIDGE = 1e-4  # added to the normalised Gram matrix, which nearly parallel moves make singular
_NOISE = 10  # rounding errors of the result, below which a move tells nothing


class History(NamedTuple):
    """The last few results and moves, scaled by the roots of the penalties.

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

    results: Array
    moves: Array
    gram: Array
    result: Array
    move: Array
    weights: Array
    seen: Count
    departed: Flag
    departures: Array
    first: Array


def start(
    depth: int, targets: Sequence[Vector], weights: Sequence[Weight], real: DTypeLike
) -> History:
    """Return an empty history that holds `depth` differences."""
    vector = np.zeros(size_of(targets), jnp.result_type(*jax.tree.leaves(targets)))
    table = np.zeros((depth, vector.size), vector.dtype)
    return History(
        results=table,
        moves=table,
        gram=np.zeros((depth, depth), real),
        result=vector,
        move=vector,
        weights=np.zeros(size_of(weights), real),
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
    root = jnp.sqrt(ravel([one * weight for one, weight in zip(ones, weights, strict=True)]))
    result = ravel(targets) * root
    move = jax.lax.stop_gradient(ravel(moves) * root)  # which only chooses the combination
    size = norm(move)
    current = ravel(list(weights))
    seen = jnp.where((current == past.weights).all(), past.seen, 0)
    worse = past.departed & (seen > 0) & ~(size <= norm(past.move))

    present, overlaps = _remember(past, seen, result, move)
    departure = _mixture(present.gram, overlaps, seen) @ present.results

    first = jnp.maximum(past.first, jnp.where(past.departures == 0, size, 0))
    reach = _REACH * first / (past.departures + 1) ** _FADE
    length = norm(jax.lax.stop_gradient(departure))
    above_noise = size**2 > (_NOISE * real.eps) ** 2 * inner(result, result)
    departs = (seen > 0) & ~worse & above_noise & (length < jnp.inf)
    better = result - departure * jnp.fmin(1, reach / length)
    chosen = jnp.where(worse, past.result, better) / root
    chosen = jnp.where(worse | departs, chosen, ravel(targets))
    present = present._replace(
        weights=current,
        seen=jnp.where(worse, 0, seen + 1),
        departed=departs,
        departures=past.departures + departs,
        first=first,
    )
    return unravel(chosen, targets), present


def _remember(
    past: History, seen: jax.Array, result: Array, move: Array
) -> tuple[History, jax.Array]:
    """Put the newest differences in the place of the oldest.

    Returns:
        The history, and the inner product of each difference of moves with `move`.
    """
    slot = (seen - 1) % len(past.gram)
    change = move - past.move
    results = jnp.asarray(past.results).at[slot].set(result - past.result)
    moves = jnp.asarray(past.moves).at[slot].set(change)
    with_change, with_move = (moves.conj() @ jnp.stack([change, move], axis=1)).real.T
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
