"""One reconstruction by one tool at its defaults, in a process of its own. See `volumes`.

It imports nothing but that tool, so that a rival may live in another environment. The arguments
are the tool's name, an ``.npz`` file and any options of ours as JSON. It prints its figures
as JSON too.
"""

import json
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

Reconstruct = Callable[[], np.ndarray]
Project = Callable[[np.ndarray], np.ndarray]

FIGURES: dict[str, float] = {}


def ours(
    views: np.ndarray, angles: np.ndarray, distance: float, **options: object
) -> tuple[Reconstruct, None]:
    from scico_mpadmm import ct

    if np.isfinite(distance):
        lengths = {"source_distance": distance, "detector_distance": distance}
        options |= {"beam": "cone", "direction": 1, **lengths}

    def reconstruct() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            result = ct.reconstruct_volume(views, angles, Path(folder, "v.npy"), **options)
            print(*result.notes, f"{result.iterations.mean():.0f} iterations", file=sys.stderr)
            if planned := re.search(r"about (\S+) GB", " ".join(result.notes)):
                FIGURES["planned"] = 1000 * float(planned[1])
            return np.load(result.path)

    return reconstruct, None


def coupled(views: np.ndarray, angles: np.ndarray, distance: float) -> tuple[Reconstruct, None]:
    return ours(views, angles, distance, couple_slices=True)


def svmbir(views: np.ndarray, angles: np.ndarray, distance: float) -> tuple[Reconstruct, Project]:
    import svmbir

    def turned(volume: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(volume[..., ::-1])

    def project(volume: np.ndarray) -> np.ndarray:
        return svmbir.project(turned(volume), angles, views.shape[2], verbose=0).swapaxes(0, 1)

    return lambda: turned(svmbir.recon(views.swapaxes(0, 1), angles, verbose=0)), project


def mbirjax(views: np.ndarray, angles: np.ndarray, distance: float) -> tuple[Reconstruct, Project]:
    import mbirjax

    sinogram = views.swapaxes(0, 1)
    model = mbirjax.ConeBeamModel(sinogram.shape, angles, distance, distance)
    model.set_params(verbose=0)
    beyond = (model.get_params("recon_shape")[2] - len(views)) // 2

    def reconstruct() -> np.ndarray:
        volume = np.asarray(model.recon(sinogram)[0])
        return volume[::-1, :, beyond : beyond + len(views)].T

    def project(volume: np.ndarray) -> np.ndarray:
        padded = np.pad(volume.T[::-1], ((0, 0), (0, 0), (beyond, beyond)), "edge")
        return np.asarray(model.forward_project(padded)).swapaxes(0, 1)

    return reconstruct, project


def _megabytes() -> float:
    """Return this process's peak. ``getrusage`` would give its parent's, if that is higher."""
    status = Path("/proc/self/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6


def _distance(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def main(tool: str, path: str, options: str = "{}") -> None:
    scan = np.load(path)
    views = scan["views"]
    make = {"ours": ours, "coupled": coupled, "svmbir": svmbir, "mbirjax": mbirjax}[tool]
    reconstruct, project = make(
        views, scan["angles"], float(scan["distance"]), **json.loads(options)
    )
    before, began = _megabytes(), time.perf_counter()
    volume = reconstruct()
    FIGURES.update(seconds=time.perf_counter() - began, peak=_megabytes(), before=before)
    truth = scan["truth"]
    middle = slice(len(truth) // 4, len(truth) - len(truth) // 4)  # which every view of a cone sees
    FIGURES.update(error=_distance(volume, truth), inner=_distance(volume[middle], truth[middle]))
    if project is not None:  # which shows that the rival has been given the right geometry
        FIGURES["misfit"] = _distance(project(truth)[middle], views[middle])
    print(json.dumps(FIGURES))


if __name__ == "__main__":
    main(*sys.argv[1:])
