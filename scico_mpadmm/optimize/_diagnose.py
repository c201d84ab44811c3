"""Finding the input that holds a NaN."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scico.functional import Functional
from scico.loss import Loss
from scico.numpy import BlockArray
from scico.operator import Operator

from .._control import is_traced


def check_data(named: dict[str, Any], thorough: bool = False) -> None:
    """Raise a ValueError naming the first of the objects' arrays that cannot be right.

    Args:
        named: Arrays, functionals, operators or lists of them, under the names that the user knows.
        thorough: Also suspect arrays other than the data of a loss. They may hold NaN on purpose,
            so this is for when an iteration has already failed.
    """
    for name, obj in named.items():
        for path, value, is_data in _arrays(name, obj, True, set()):
            if is_data or thorough:
                test = (lambda a: ~np.isfinite(a)) if is_data else np.isnan
                if count := sum(int(test(np.asarray(a)).sum()) for a in jax.tree.leaves(value)):
                    raise ValueError(f"{path} contains {count} NaN or infinite value(s).")


def _arrays(path: str, obj: Any, is_data: bool, seen: set[int]) -> Iterator[tuple[str, Any, bool]]:
    if isinstance(obj, float | np.ndarray | jax.Array | BlockArray):
        if not is_traced(obj) and _is_float(jax.tree.leaves(obj)[0]):
            yield path, obj, is_data
    elif isinstance(obj, list | tuple):
        for i, item in enumerate(obj):
            yield from _arrays(f"{path}[{i}]", item, is_data, seen)
    elif isinstance(obj, Functional | Operator) and id(obj) not in seen:
        seen.add(id(obj))
        stock_loss = isinstance(obj, Loss) and type(obj).__module__.startswith("scico.")
        for name, value in vars(obj).items():
            is_data = stock_loss and name == "y"
            yield from _arrays(f"{path}.{name.lstrip('_')}", value, is_data, seen)


def _is_float(array: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(array, "dtype", float), np.inexact)
