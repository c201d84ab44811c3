"""Telling the user what is wrong: errors that name an argument, and warnings at their own line."""

import math
import operator
import sys
import warnings
from typing import SupportsIndex


def as_float(value: object) -> float:
    """Return `value` as a float, or NaN if it is not one real number."""
    if isinstance(value, str):
        return math.nan
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return math.nan


def number(
    name: str, value: object, *, above: float | None = None, least: float = -math.inf
) -> float:
    """Return `value` as a finite float that exceeds `above` and is at least `least`."""
    result = as_float(value)
    if math.isfinite(result) and result >= least and (above is None or result > above):
        return result
    limit = ""
    if above is not None:
        limit += f" above {above:g}"
    if math.isfinite(least):
        limit += f" of at least {least:g}"
    raise ValueError(f"{name} must be a finite number{limit}; got {value!r}.")


def integer(name: str, value: SupportsIndex, *, least: int = 1) -> int:
    """Return `value` as an int that is at least `least`."""
    if hasattr(value, "__index__") and not isinstance(value, bool) and int(value) >= least:
        return operator.index(value)
    raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")


def flag(name: str, value: object) -> bool:
    """Return `value` if it is true or false, and not merely something that counts as one."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def counted(count: int, noun: str) -> str:
    """Put a number before a noun."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line."""
    ours = "scico_mpadmm.", "contextlib"  # which decorates some of our methods
    frame = sys._getframe()  # noqa: SLF001, as Python documents it
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
