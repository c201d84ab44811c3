"""Checking the arguments that both optimizers take."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._checks import as_float, flag, integer
from .._planning import tuning
from .._planning.options import Options
from .._trees import numpy_for
from .._types import Array
from ..rules._names import Penalty, as_rule

#: One penalty for all constraints, or one for each. ``None`` stands for one that is left out.
RhoList: TypeAlias = ArrayLike | Sequence[ArrayLike | None] | None
#: The lower and the upper bounds, each of which is like a ``RhoList``.
RhoBounds: TypeAlias = Sequence[RhoList] | None


def parse_options(
    count: int,
    *,
    penalty: Penalty,
    rho_bounds: RhoBounds,
    pinned: Sequence[int],
    substitute: bool,
    anderson: int | None,
    row_weights: bool | None,
    has_scicos_step: bool,
) -> Options:
    """Return the options that are set once and for all, for `count` constraints."""
    flag("substitute", substitute)
    if row_weights not in (None, True, False):
        raise ValueError(f"per_row must be True, False or None; got {row_weights!r}.")
    return Options(
        rule=as_rule(penalty),
        bounds=_parse_bounds(rho_bounds, count),
        pins=_parse_pins(pinned, count),
        left_out=np.zeros(count, bool),
        substitute=bool(substitute),
        anderson=_parse_depth(anderson),
        row_weights=None if row_weights is None else bool(row_weights),
        has_scicos_step=has_scicos_step,
    )


def parse_jit(jit: bool | str) -> bool | str:
    """Return ``"auto"``, ``True`` or ``False``."""
    if jit not in (True, False, "auto"):
        raise ValueError(f"jit must be 'auto', True or False; got {jit!r}.")
    return jit if isinstance(jit, str) else bool(jit)


def parse_rho(rho_list: RhoList, count: int, real: DTypeLike, allow_none: bool = False) -> Array:
    """Return `count` penalty parameters as a vector, with NaN for any that are left out."""
    values = [_parse_entry(j, entry, real, allow_none) for j, entry in _entries(rho_list, count)]
    return numpy_for(values).array(values, float)


def left_out_of(rho_list: RhoList, count: int) -> np.ndarray:
    """Return which penalty parameters are left out."""
    return np.array([entry is None for _, entry in _entries(rho_list, count)])


def _entries(rho_list: RhoList, count: int) -> "enumerate[object]":
    is_list = isinstance(rho_list, list | tuple) or np.ndim(rho_list) > 0  # type: ignore[arg-type]
    entries: list[object] = list(rho_list) if is_list else [rho_list] * count  # type: ignore[arg-type]
    if len(entries) != count:
        raise ValueError(
            f"len(rho_list)={len(entries)} is not the number of constraints, {count}. "
            "Give one value for each, one number for all, or none."
        )
    return enumerate(entries)


def _parse_entry(j: int, entry: object, real: DTypeLike, allow_none: bool) -> object:
    if isinstance(entry, jax.core.Tracer):
        return entry
    if entry is None and allow_none:
        return np.nan
    limits = np.finfo(real)
    value = as_float(entry)
    if not float(limits.tiny) <= value <= float(limits.max):
        raise ValueError(
            f"rho_list[{j}] must be a positive, finite {limits.dtype} number; got {entry!r}."
        )
    return value


def _parse_bounds(rho_bounds: RhoBounds, count: int) -> np.ndarray:
    """Return the lower and upper bounds as two rows."""
    sides = (None, None) if rho_bounds is None else rho_bounds
    try:
        lower, upper = (np.broadcast_to(np.array(side, float), (count,)) for side in sides)
    except (TypeError, ValueError):
        raise ValueError(
            f"rho_bounds must be a pair (lower, upper), each a number, None, or a list of {count} "
            f"of those; got {rho_bounds!r}."
        ) from None
    lower = np.where(np.isnan(lower), 0, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    if not np.all((lower >= 0) & (lower < np.inf) & (upper > 0) & (lower <= upper)):
        raise ValueError(
            f"rho_bounds must have 0 <= lower <= upper, and admit a positive, finite value; "
            f"got {rho_bounds!r}."
        )
    return np.stack([lower, upper])


def _parse_pins(pinned: Sequence[int], count: int) -> np.ndarray:
    """Return the mask of the constraints whose indices are in `pinned`."""
    indices = np.asarray(pinned)
    mask = np.zeros(count, bool)
    if not indices.size:
        return mask
    if indices.dtype.kind not in "iu" or indices.min() < -count or indices.max() >= count:
        raise ValueError(
            f"pinned must list indices of constraints, from 0 to {count - 1}; got {pinned!r}."
        )
    mask[indices] = True
    return mask


def _parse_depth(anderson: int | None) -> int | None:
    if anderson is None:
        return None
    if isinstance(anderson, bool):
        return tuning.DEPTH if anderson else 0
    return integer("anderson", anderson, least=0)
