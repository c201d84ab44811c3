"""The settings with which a volume starts: the caller's, and the lengths that its file states."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from .._projectors.fan import LengthError
from .._scans.lengths import NAMES, lengths_of
from .checks import check_settings
from .settings import Settings
from .source import Source


def given_settings(source: Source, angles: NDArray, keywords: Mapping[str, Any]) -> Settings:
    """Join the caller's `keywords` with the file's lengths, and refuse them if they are invalid.

    Defaults are not filled in, so the result still tells what was left open.
    """
    _check_storable(keywords)
    path = Path("sinograms") if source.scan is None else source.scan.path
    lengths = lengths_of(source.geometry, path, keywords)
    others = {name: value for name, value in keywords.items() if name not in NAMES}
    given = Settings(**others, **lengths)
    try:
        check_settings(source.shape[1:], angles, given)
    except LengthError as error:
        from_file = [name for name in lengths if keywords.get(name) is None]
        blamed = [source.geometry.fields[name] for name in from_file if name in error.names]
        if not blamed:
            raise
        raise ValueError(f"{error} {path.name} states this in {' and '.join(blamed)}.") from None
    return given


def _check_storable(keywords: Mapping[str, object]) -> None:
    for name in ("projector", "callback"):
        if name in keywords:
            raise ValueError(f"{name} cannot be stored with a volume. Use reconstruct instead.")
    if not isinstance(keywords.get("penalty", "auto"), str):
        raise ValueError("penalty must be the name of a rule, which can be stored with a volume.")
