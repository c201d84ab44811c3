"""The finished slices of a run, kept so that it can go on after being killed.

The folder ``OUTPUT.partial`` holds ``run.json``, with the format's version and all that the slices
depend on, and a file ``slice-N.npz`` for each finished slice, or for the slab that begins with it.
Every file appears whole or not at all. It carries a digest of its sinograms and of the run, so none
is taken for another's.
"""

import hashlib
import json
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._files import atomic_path
from .resume import differences

FORMAT_VERSION = 1


class PartialRun:
    """The store of finished slices for the output file `output`."""

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f"{output.name}.partial")
        self._manifest = self.folder / "run.json"
        self._run_digest = ""

    def earlier_run(self) -> dict[str, Any] | None:
        """Return the description of the run whose slices are here, if there are any."""
        if not self.folder.exists():
            return None
        if not self._manifest.exists():
            if self.folder.is_dir() and all(p.suffix == ".part" for p in self.folder.iterdir()):
                return None
            raise FileExistsError(f"{self.folder} is in the way: it is not an unfinished run.")
        if not any(self.folder.glob("slice-*.npz")):
            return None
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version = manifest["format_version"]
            if version == FORMAT_VERSION:
                return dict(manifest["run"])
        except (ValueError, KeyError, TypeError):
            raise self._refusal("has a damaged run.json") from None
        raise self._refusal(f"is in format {version}, and this version reads {FORMAT_VERSION}")

    def check(self, run: dict[str, Any]) -> None:
        """Refuse to go on with another run than the one described by `run`."""
        earlier = self.earlier_run()
        if earlier is not None and (changes := differences(earlier, run)):
            raise self._refusal(f"has other settings ({'; '.join(changes)})")

    def begin(self, run: dict[str, Any]) -> None:
        """Start the run described by `run`, which has been checked, or go on with it."""
        earlier = self.earlier_run()
        # The slices that are there carry the digest of the run as it was first described.
        manifest = {"format_version": FORMAT_VERSION, "run": run if earlier is None else earlier}
        text = json.dumps(manifest, indent=1, sort_keys=True)
        self._run_digest = hashlib.sha256(text.encode()).hexdigest()
        if earlier is None:
            self.folder.mkdir(exist_ok=True)
            with atomic_path(self._manifest) as scratch:
                scratch.write_text(text)

    def holds(self, index: int) -> bool:
        """Tell whether there is a file for slice `index`."""
        return self._path(index).exists()

    def verify(self, index: int, digest: str) -> bool:
        """Tell whether slice `index` is sound, and refuse one made from another sinogram."""
        try:
            stored = self.load(index)
        except (OSError, EOFError, KeyError, zipfile.BadZipFile):
            return False
        if stored["sinogram_digest"] != digest:
            raise self._refusal(f"was made from other data (slice {index} differs)")
        return True

    def save(self, index: int, fields: dict[str, Any]) -> None:
        """Keep the `fields` of slice `index`, among which is its ``sinogram_digest``."""
        with atomic_path(self._path(index)) as scratch, open(scratch, "wb") as file:
            np.savez(file, run_digest=self._run_digest, **fields)

    def load(self, index: int) -> dict[str, Any]:
        """Return what was saved for slice `index`."""
        with open(self._path(index), "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            fields = {name: a if a.ndim else a.item() for name, a in archive.items()}
        if fields["run_digest"] != self._run_digest:
            raise self._refusal(f"holds a slice {index} that another run has written")
        return fields

    def discard(self) -> None:
        """Remove the folder, the slices first, so that no stage of it is taken for a stranger's."""
        for path in self.folder.iterdir():
            if path.is_file() and path != self._manifest:
                path.unlink()
        shutil.rmtree(self.folder)

    def _path(self, index: int) -> Path:
        return self.folder / f"slice-{index:06d}.npz"

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The unfinished run in {self.folder} {reason}. "
            "Repeat that run to finish it, or delete the folder to start afresh."
        )


def digest_of(sinogram: NDArray) -> str:
    """Compute the digest by which a finished slice knows its sinogram."""
    return hashlib.sha256(np.ascontiguousarray(sinogram, "<f4").tobytes()).hexdigest()
