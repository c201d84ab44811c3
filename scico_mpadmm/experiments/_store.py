"""Keeping the results of long computations from one run to the next."""

import hashlib
import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._files import atomic_path

FORMAT_VERSION = 1


class Store:
    """A file of arrays that is only ever read under the settings that it was written with.

    Args:
        folder: Where to keep the file.
        name: Start of its name. The rest follows from the settings, so that several can coexist.
        **settings: All that the arrays depend on: what JSON can hold, and NumPy arrays.
    """

    def __init__(self, folder: Path, name: str, **settings: Any) -> None:
        self._header = json.dumps(
            {"format_version": FORMAT_VERSION, "settings": settings},
            sort_keys=True,
            default=lambda array: _digest(array.tobytes()),
        )
        self.path = folder / f"{name}-{_digest(self._header.encode())[:8]}.npz"

    def load(self) -> dict[str, np.ndarray] | None:
        """Return the arrays, or ``None`` if there are none that can be trusted."""
        if not self.path.exists():
            return None
        try:
            with open(self.path, "rb") as file:
                arrays = dict(np.lib.npyio.NpzFile(file))
            if str(arrays.pop("header", "")) == self._header:
                return arrays
            cause = "has another format version or other settings"
        except (ValueError, EOFError, zipfile.BadZipFile):
            cause = "is damaged"
        warnings.warn(f"{self.path} {cause}; computing it again.", stacklevel=2)
        return None

    def save(self, **arrays: Any) -> None:
        """Replace the file's arrays, all or none."""
        with atomic_path(self.path) as scratch, open(scratch, "wb") as file:
            np.savez(file, header=self._header, **arrays)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
