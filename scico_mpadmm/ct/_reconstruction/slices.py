"""A volume as independent slices."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._prepare.preprocess import bin_detector
from .checks import check_settings
from .partial import digest_of
from .plan import Plan
from .problem import Watch
from .result import Reconstruction
from .settings import Settings
from .solve import solve_slice
from .source import Source
from .tasks import Fields, Task

_FIT = ("sinogram", "residual")


@dataclass(frozen=True, eq=False)
class BySlice:
    """The tasks of a volume whose slices are solved one by one."""

    source: Source
    angles: NDArray
    plan: Plan

    @property
    def sizes(self) -> dict[int, int]:
        """The number of slices that each task finishes, by its place."""
        return dict.fromkeys(range(self.source.shape[0]), 1)

    @property
    def stored_slices(self) -> int:
        """The number of slices in the files of all tasks."""
        return self.source.shape[0]

    def tasks(self, places: Sequence[int], watch: Watch = False) -> Iterator[Task]:
        """Read the sinograms at these `places`, and bin each before it travels."""
        centers = self.plan.centers(self.source)
        for place, sinogram in self.source.read(places):
            settings = replace(self.plan.settings, center=centers[place])
            pictured = place == self.source.shape[0] // 2
            measured = {
                "sinogram_digest": digest_of(sinogram),
                "center": centers[place],
                "excluded": int(np.count_nonzero(~np.isfinite(sinogram))),
            }
            binned = bin_detector(sinogram, settings.binning)
            arguments = binned, settings.binned(sinogram.shape[1]), self.angles, pictured, watch
            yield Task(place, _solve, arguments, measured)

    def slices(self, load: Callable[[int], Fields]) -> Iterator[Fields]:
        """Yield the fields of each slice in turn, given a way to `load` those of a task."""
        return map(load, self.sizes)


def as_reconstruction(fields: Fields) -> Reconstruction:
    """Rebuild the result of a slice from those of its fields that were kept."""
    names = (f.name for f in dataclasses.fields(Reconstruction))
    return Reconstruction(**{name: fields[name] for name in names if name in fields})


def _solve(
    sinogram: NDArray, settings: Settings, angles: NDArray, pictured: bool, watch: Watch
) -> Fields:
    if not np.isfinite(sinogram).any():  # a dead detector row must not stop a volume
        image = np.zeros((settings.settled_size, settings.settled_size), np.float32)
        return {"converged": False, "iterations": 0, "tv_weight": 0.0, "image": image}
    check_settings(sinogram.shape, angles, settings)  # a worker may have less memory
    result = solve_slice(sinogram, angles, settings, progress=watch)
    fields = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
    return {k: v for k, v in fields.items() if v is not None and (pictured or k not in _FIT)}
