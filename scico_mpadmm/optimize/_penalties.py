"""The penalty parameters as the user gives them: values, bounds and pins."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._trees import numpy_for


def parse_rho(
    rho_list: Any, count: int, dtype: Any, allow_none: bool = False
) -> tuple[Any, np.ndarray]:
    """Return `count` penalty parameters as a vector, and which of them were left out."""
    single = not isinstance(rho_list, list | tuple) and np.ndim(rho_list) == 0
    entries = [rho_list] * count if single else list(rho_list)
    if len(entries) != count:
        raise ValueError(
            f"len(rho_list)={len(entries)} is not the number of constraints, {count}. "
            "Give one value for each, one number for all, or none."
        )
    limits = np.finfo(dtype)
    low, high = float(limits.tiny), float(limits.max)

    def parse(j: int, entry: Any) -> Any:
        if isinstance(entry, jax.core.Tracer):
            return entry
        try:
            value = np.nan if entry is None or isinstance(entry, str) else float(entry)
        except (TypeError, ValueError):
            value = np.nan
        if not (low <= value <= high or (entry is None and allow_none)):
            raise ValueError(
                f"rho_list[{j}] must be a positive, finite {limits.dtype} number; got {entry!r}."
            )
        return value

    values = [parse(j, entry) for j, entry in enumerate(entries)]
    return numpy_for(values).array(values, float), np.array([entry is None for entry in entries])


def parse_bounds(rho_bounds: Any, count: int) -> np.ndarray:
    """Return the lower and upper bounds as two rows."""
    if rho_bounds is None:
        rho_bounds = None, None
    try:
        bounds = np.array(
            [np.broadcast_to(np.array(side, dtype=float), (count,)) for side in rho_bounds]
        ).reshape(2, count)
    except (TypeError, ValueError):
        raise ValueError(
            f"rho_bounds must be a pair (lower, upper), each a number, None, or a list of {count} "
            f"of those; got {rho_bounds!r}."
        ) from None
    lower, upper = bounds = np.where(np.isnan(bounds), np.array([[0], [np.inf]]), bounds)
    if not np.all((lower >= 0) & (lower < np.inf) & (upper > 0) & (lower <= upper)):
        raise ValueError(
            f"rho_bounds must have 0 <= lower <= upper, and admit a positive, finite value; "
            f"got {rho_bounds!r}."
        )
    return bounds


def parse_pins(pinned: Sequence[int], count: int) -> np.ndarray:
    """Return the mask of the constraints whose indices are in `pinned`."""
    indices, mask = np.asarray(pinned), np.zeros(count, bool)
    if indices.size:
        if indices.dtype.kind not in "iu" or indices.min() < -count or indices.max() >= count:
            raise ValueError(
                f"pinned must list indices of constraints, from 0 to {count - 1}; got {pinned!r}."
            )
        mask[indices] = True
    return mask
