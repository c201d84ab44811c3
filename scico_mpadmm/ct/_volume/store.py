"""The finished slabs of a run, kept so that it can go on after being killed.

The folder ``OUTPUT.partial`` holds ``run.json``, with the format's version and all that the slices
depend on, and a file ``slice-N.npz`` for each finished slice, or for the slab that begins with it.
Every file appears whole or not at all. It carries a digest of its sinograms and of the run, so none
is taken for another's. Files ``state-N-*`` are those of a slab that is under way.
"""

import hashlib
import json
import shutil
import zipfile
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ..._files import atomic_path
from .._slice.result import Reconstruction
from .._slice.solve import RINGS_NOTE, notes_on
from .earlier import RunDescription, differences
from .plan import VolumePlan
from .slabs import Slab
from .tasks import SlabTask, blank_slice

FORMAT_VERSION = 1
_FIELDS = [field.name for field in fields(Reconstruction)]
# What the file of coupled slices holds for each slice of its core. The rest holds for them all.
_BY_SLICE = ("center", "excluded", "misfit")


class PartialRun:
    """The store of finished slices for the output file `output`."""

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f"{output.name}.partial")
        self._manifest = self.folder / "run.json"
        self._run_digest = ""

    def earlier_run(self) -> RunDescription | None:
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

    def check(self, plan: VolumePlan) -> None:
        """Refuse to go on with another run than that of `plan`."""
        earlier = self.earlier_run()
        if earlier is not None and (changes := differences(earlier, describe_run(plan))):
            raise self._refusal(f"has other settings ({'; '.join(changes)})")

    def begin(self, plan: VolumePlan) -> None:
        """Start the run of `plan`, which has been checked, or go on with it."""
        earlier = self.earlier_run()
        # The slices that are there carry the digest of the run as it was first described.
        manifest = {"format_version": FORMAT_VERSION, "run": earlier or describe_run(plan)}
        text = json.dumps(manifest, indent=1, sort_keys=True)
        self._run_digest = hashlib.sha256(text.encode()).hexdigest()
        if earlier is None:
            self.folder.mkdir(exist_ok=True)
            with atomic_path(self._manifest) as scratch:
                scratch.write_text(text)

    def holds(self, slab: Slab) -> bool:
        """Tell whether there is a file for `slab`."""
        return self._path(slab).exists()

    def is_finished(self, task: SlabTask) -> bool:
        """Tell whether the file of `task` is sound, and refuse one made from other sinograms."""
        try:
            stored = self._read(task.slab)
        except (OSError, EOFError, KeyError, zipfile.BadZipFile):
            return False
        if stored["sinogram_digest"] != task.digest:
            raise self._refusal(f"was made from other data (slice {task.slab.core.start} differs)")
        return True

    def save(self, task: SlabTask, slices: list[Reconstruction]) -> None:
        """Keep the `slices` that `task` gave."""
        core = [slices[task.slab.kept.index(index)] for index in task.slab.core]
        stored = {k: value for one in core for k, value in vars(one).items() if value is not None}
        if task.plan.coupling is not None:
            rings = task.plan.settings.rings
            del stored["notes"]
            stored["image"] = [one.image for one in slices]
            stored["striped"] = [rings is True or RINGS_NOTE in one.notes for one in core]
            stored |= {name: [getattr(one, name) for one in core] for name in _BY_SLICE}
        with atomic_path(self._path(task.slab)) as scratch, open(scratch, "wb") as file:
            np.savez(file, run_digest=self._run_digest, sinogram_digest=task.digest, **stored)
        for path in self.folder.glob(f"{self.state_path(task).stem}.*"):
            path.unlink(missing_ok=True)

    def state_path(self, task: SlabTask) -> Path:
        """Name the file for the solver's state, which no other run or data would find."""
        digest = hashlib.sha256(f"{self._run_digest}{task.digest}".encode()).hexdigest()
        return self.folder.absolute() / f"state-{task.slab.core.start:06d}-{digest[:16]}.npz"

    def load(self, slab: Slab, plan: VolumePlan) -> list[Reconstruction]:
        """Return the slices that were kept of `slab`. Beyond its core, only their images count."""
        stored = self._read(slab)
        # Earlier releases stored fewer fields.
        common = replace(blank_slice(plan), **{k: stored[k] for k in _FIELDS if k in stored})
        if plan.coupling is None:
            return [replace(common, notes=tuple(map(str, common.notes)))]
        slices = []
        for index, image in zip(slab.kept, common.image, strict=True):
            row = np.clip(index - slab.core.start, 0, len(slab.core) - 1)
            own = {name: stored[name][row].item() for name in _BY_SLICE}
            if index != len(plan.rows) // 2:
                own |= {"sinogram": None, "residual": None}
            notes = notes_on(plan.margin, stored["striped"][row], plan.settings)
            slices.append(replace(common, image=image, notes=notes, **own))
        return slices

    def discard(self) -> None:
        """Remove the folder, the slices first, so that no stage of it is taken for a stranger's."""
        for path in self.folder.iterdir():
            if path.is_file() and path != self._manifest:
                path.unlink()
        shutil.rmtree(self.folder)

    def _read(self, slab: Slab) -> dict[str, Any]:
        with open(self._path(slab), "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            stored = {name: a if a.ndim else a.item() for name, a in archive.items()}
        if stored["run_digest"] != self._run_digest:
            raise self._refusal(f"holds a slice {slab.core.start} that another run has written")
        return stored

    def _path(self, slab: Slab) -> Path:
        return self.folder / f"slice-{slab.core.start:06d}.npz"

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The unfinished run in {self.folder} {reason}. "
            "Repeat that run to finish it, or delete the folder to start afresh."
        )


def describe_run(plan: VolumePlan) -> RunDescription:
    """Return all that the slices of a run depend on."""
    run = {
        "version": __version__,
        "shape": [len(plan.rows), len(plan.angles), plan.bins],
        "angles": plan.angles.tolist(),
        "center_found": "center" in plan.inferred,
        "tilt": plan.tilt,
        "row_binning": plan.row_binning,
        "inferred": list(plan.inferred),
        "notes": list(plan.notes),
        **plan.settings.as_keywords(),
    }
    if plan.coupling is not None:
        run |= {**asdict(plan.coupling), "overview": plan.overview._asdict()}
    return run
