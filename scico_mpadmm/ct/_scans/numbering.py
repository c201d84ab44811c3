"""The numbers in the names of a series of files: their order, and the angles that they may be."""

import re
import warnings
from pathlib import Path

import numpy as np

from .angles import Angles

_WHOLE = re.compile(r"\d+")
_DECIMAL = re.compile(r"[-+]?\d+(?:[.,p]\d+)?")
_ANGLE_WORD = re.compile(r"(?:angle|ang|tilt|theta|rot|deg)[\W_]*$")
_DEGREES = re.compile(r"[ _]?(?:deg|°)")


def series_of(path: Path) -> str:
    """Return a file's name without its numbers, which the files of one series share."""
    return _DECIMAL.sub("#", path.stem.lower())


def in_order(paths: list[Path]) -> tuple[list[Path], Angles | None]:
    """Sort the files of one series by their numbers, and return the angles that these state."""
    names = [path.stem.lower() for path in paths]
    parts = series_of(paths[0]).split("#")
    fields = zip(*(_DECIMAL.findall(name) for name in names), strict=True)
    columns = [_read_field(texts, before) for texts, before in zip(fields, parts, strict=False)]
    order = sorted(range(len(paths)), key=lambda k: ([c[k] for c in columns], paths[k]))
    paths, columns = [paths[k] for k in order], [[c[k] for k in order] for c in columns]
    for column, before, after in zip(columns, parts, parts[1:], strict=False):
        if len(column[0]) == 1 and _are_angles(np.array(column, float)[:, 0], before, after):
            origin = f"the names {paths[0].name} to {paths[-1].name}"
            return paths, Angles(np.ravel(column).astype(float), origin, "degrees", from_names=True)
    _warn_of_gap(paths)
    return paths, None


def _read_field(texts: tuple[str, ...], before: str) -> list[tuple[float, ...]]:
    """Read one field of every name as a number, or as two if its point only separates them."""
    # A dash that every name has, straight after a word or a number, only joins them.
    joining = all(text[0] == "-" for text in texts) and not re.search(r"[\W_]$", before)
    texts = tuple(text[1:] for text in texts) if joining else texts
    if not any(re.search("[.,p]", text) for text in texts):
        return [(int(text),) for text in texts]  # exact, even for a time stamp
    decimals = [(float(re.sub("[,p]", ".", text)),) for text in texts]
    pairs = [tuple(map(int, _WHOLE.findall(text))) for text in texts]
    if len(set(decimals)) < len(set(pairs)) or len({pair[0] for pair in pairs}) == 1:
        return list(pairs) if all(len(pair) == 2 for pair in pairs) else list(decimals)
    return list(decimals)


def _are_angles(values: np.ndarray, before: str, after: str) -> bool:
    span = np.ptp(values)
    if not 0 < span <= 720:
        return False
    if _DEGREES.match(after):
        return True
    whole = np.all(values == np.round(values))
    if whole and values.min() >= 0 and np.median(np.diff(np.sort(values))) <= 1:
        return False  # they may just count the files
    return bool(
        span > 40 and (_ANGLE_WORD.search(before) or values.min() < 0 or (not whole and span > 150))
    )


def _warn_of_gap(paths: list[Path]) -> None:
    """Warn of a missing frame, which would silently shift the angle of every later one."""
    numbers = [[int(n) for n in _WHOLE.findall(path.stem)] for path in paths]
    if len(paths) < 3 or len(set(map(len, numbers))) > 1:
        return
    steps = next((s for s in np.diff(np.array(numbers, object), axis=0).T if s.any()), None)
    if steps is not None and (steps > 0).all() and np.median(steps) == 1 < steps.max():
        before, after = (paths[int(steps.argmax()) + k] for k in (0, 1))
        warnings.warn(
            f"The numbering in {before.parent} skips from {before.name} to {after.name}. "
            "If views are missing, give the angles (--angles) of those that are there.",
            stacklevel=2,
        )
