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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._trees import inner, norm, ravel, size_of, unravel

_GROWTH = 1.0  # of the move, beyond which a combination is given up
_REACH = 1e3  # bound on the n-th departure, times n to the 1.1, in units of the first move
_RIDGE = 1e-4


class History(NamedTuple):
    """The last few results and moves, scaled by the roots of the penalties.

    Attributes:
        results: Differences of consecutive results, a row each.
        moves: Differences of consecutive moves.
        gram: The inner products of those.
        result: The last plain result.
        move: The last move.
        weights: The penalties for which all these hold.
        count: How many results have been seen with those penalties.
        departed: Whether the last targets were a combination.
        departures: How many have been.
        first: The size of the first move.
    """

    results: Any
    moves: Any
    gram: Any
    result: Any
    move: Any
    weights: Any
    count: Any
    departed: Any
    departures: Any
    first: Any


def start(depth: int, targets: Sequence[Any], weights: Sequence[Any], real: Any) -> History:
    """Return an empty history that holds `depth` differences."""
    vector = np.zeros(size_of(targets), jnp.result_type(*jax.tree.leaves(targets)))
    table, gram = np.zeros((depth, vector.size), vector.dtype), np.zeros((depth, depth), real)
    unset, zero = np.zeros(size_of(weights), real), np.zeros((), real)
    return History(table, table, gram, vector, vector, unset, np.int32(0), np.False_, zero, zero)


def forget(history: History) -> History:
    """Return the history with which to go on after the problem or the iterates have changed."""
    zero = np.zeros((), history.gram.dtype)
    return history._replace(count=np.int32(0), departed=np.False_, departures=zero, first=zero)


def extrapolate(
    targets: list[Any], moves: list[Any], weights: Sequence[Any], past: History
) -> tuple[list[Any], History]:
    """Return better targets, given the plain ones and their `moves` from the last."""
    past = jax.tree.map(jnp.asarray, past)
    depth, real = len(past.gram), jnp.finfo(past.gram.dtype)
    ones = jax.tree.map(lambda v: jnp.ones(v.shape, real.dtype), targets)
    root = jnp.sqrt(ravel([one * weight for one, weight in zip(ones, weights, strict=True)]))
    result, move, current = ravel(targets) * root, ravel(moves) * root, ravel(list(weights))
    move = jax.lax.stop_gradient(move)  # which only chooses the combination
    size = norm(move)
    count = jnp.where((current == past.weights).all(), past.count, 0)
    worse = past.departed & (count > 0) & ~(size <= _GROWTH * norm(past.move))

    slot, change = (count - 1) % depth, move - past.move
    results, table = (
        past.results.at[slot].set(result - past.result),
        past.moves.at[slot].set(change),
    )
    products = (table.conj() @ jnp.stack([change, move], axis=1)).real
    gram = past.gram.at[slot].set(products[:, 0]).at[:, slot].set(products[:, 0])
    used = (jnp.arange(depth) < count) & (jnp.diag(gram) > 0)
    unit = jnp.where(used, jax.lax.rsqrt(jnp.diag(gram)), 0)
    system = jnp.where(used & used[:, None], gram * unit * unit[:, None], 0)
    system += _RIDGE * jnp.eye(depth, dtype=real.dtype)
    mix = unit * jnp.linalg.solve(system, jnp.where(used, unit * products[:, 1], 0))
    departure = mix @ results

    first = jnp.maximum(past.first, jnp.where(past.departures == 0, size, 0))
    reach, length = (
        _REACH * first / (past.departures + 1) ** 1.1,
        norm(jax.lax.stop_gradient(departure)),
    )
    above_noise = size**2 > (10 * real.eps) ** 2 * inner(result, result)
    departs = (count > 0) & ~worse & above_noise & (length < jnp.inf)
    better = result - departure * jnp.fmin(1, reach / length)
    chosen = jnp.where(worse, past.result, better) / root
    chosen = jnp.where(worse | departs, chosen, ravel(targets))
    count = jnp.where(worse, 0, count + 1)
    spent = past.departures + departs
    history = History(results, table, gram, result, move, current, count, departs, spent, first)
    return unravel(chosen, targets), history
