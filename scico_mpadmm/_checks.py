"""Checks of scalar arguments, with messages that name the argument."""

import math
import operator
from typing import Any


def number(name: str, value: Any, *, above: float | None = None, least: float = -math.inf) -> float:
    """Return `value` as a finite float that exceeds `above` and is at least `least`."""
    try:
        result = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if math.isfinite(result) and result >= least and (above is None or result > above):
        return result
    limit = f" above {above:g}" if above is not None else ""
    limit += f" of at least {least:g}" if math.isfinite(least) else ""
    raise ValueError(f"{name} must be a finite number{limit}; got {value!r}.")


def integer(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int that is at least `least`."""
    if hasattr(value, "__index__") and not isinstance(value, bool) and value >= least:
        return operator.index(value)
    raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
