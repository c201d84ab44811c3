"""Keeping the scaled multipliers in step with the penalties, when the user assigns either.

In SCICO ρ never changes, so a script may hand `u_list` on to another solver and say nothing of ρ.
Ours are scaled by a ρ that the script has never seen. So we remember which that was, for as long as
the arrays live. Any multipliers lead to the same minimizer, so a mistake here costs only time.
"""

import weakref
from collections.abc import Sequence

import jax
import numpy as np

from .._control import is_traced
from .._trees import is_sharded, same
from .._types import Array, Vector, Weight
from ..rules import Blocks
from ..rules._record import like, spread

#: By the id of each array that a solver has published: that array, and its penalty.
_published: dict[int, tuple[weakref.ref[jax.Array], Weight]] = {}


def remember(u: Blocks, rho: Array) -> None:
    """Note the penalties that these multipliers go with."""
    for multiplier, penalty in zip(u, spread(u, rho), strict=True):
        array = jax.tree.leaves(multiplier)[0]
        if isinstance(array, jax.Array):
            key = id(array)
            _published[key] = weakref.ref(array, lambda _, k=key: _published.pop(k, None)), penalty  # type: ignore[misc]


def in_step(u: Blocks, rho: Array, last_u: Sequence[Vector] | None, last_rho: Array) -> Blocks:
    """Return the multipliers as they go with `rho`, given both as the solver last left them.

    Those that the user has assigned along with their penalty are taken as meant.
    """
    if is_traced((rho, last_rho)):
        return u

    def rescaled(now: Vector, last: Vector | None, penalty: Weight, former: Weight) -> Vector:
        if last is not None and same(now, last):
            scaled_by = former
        elif last is None or np.all(penalty == former):
            scaled_by = _penalty_of(now, otherwise=penalty)
        else:
            return now
        if np.all(scaled_by == penalty):
            return now
        return now * np.asarray(scaled_by / penalty, np.finfo(now.dtype).dtype)

    lasts = last_u or [None for _ in u]
    return like(u, map(rescaled, u, lasts, spread(u, rho), spread(u, last_rho)))


def _penalty_of(multiplier: Vector, otherwise: Weight) -> Weight:
    """Return the penalty with which some solver has published these values."""
    array = jax.tree.leaves(multiplier)[0]
    if is_traced(array):
        return otherwise
    if id(array) in _published:
        return _published[id(array)][1]
    if is_sharded(array):  # whose processes might not all have the same arrays to compare it with
        return otherwise
    for reference, penalty in list(_published.values()):
        known = reference()
        if known is None or known.shape != array.shape or known.is_deleted():
            continue
        if not np.asarray(array).any():  # as at any start, which no penalty changes
            break
        if same(known, array):
            return penalty
    return otherwise
