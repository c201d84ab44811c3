"""Time, peak memory and error of whole volumes, against svmbir and mbirjax at their defaults.

The data are exact line integrals with the noise of 20,000 photons. Each run has a fresh process,
and its time includes compilation. The rivals need ``pip install svmbir mbirjax``. If they are in
another environment, set ``RIVALS_PYTHON`` to its Python.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from examples.benchmarks.common import CACHE, distance, ms, peak_of_command, run_sections, table
from scico_mpadmm.ct._slice.memory import BYTES_TO_COMPILE
from simulations.ellipsoids import ROD, Ellipsoid, line_integrals, sampled

PHOTONS = 20_000
DEEPEST = 2.5  # the largest line integral
FAR = 1e7  # bins to a source whose rays are as good as parallel
HEADER = ["tool", "time", "peak memory (MB)", "error", "in the middle half", "the truth's misfit"]


def scan_file(rows: int, side: int, views: int, distance: float = np.inf) -> Path:
    """Simulate a rod with 30 ellipsoids in it, which are as large at any `side`."""
    path = CACHE / f"volume-{rows}-{side}-{views}-{distance:.0f}.npz"
    if not path.exists():
        rng = np.random.default_rng(0)
        reach = max(0.7 * rows / side, 0.15), 0.5, 0.5
        inside = [
            Ellipsoid(rng.uniform(-1, 1, 3) * reach, rng.uniform(0.03, 0.2, 3), rng.uniform(0.2, 1))
            for _ in range(30)
        ]
        shapes = [ROD[0], *inside]
        angles = np.arange(views) * np.pi / views * (2 if np.isfinite(distance) else 1)
        exact = line_integrals(shapes, angles, min(distance, FAR), (rows, side))
        scale = DEEPEST / exact.max()
        counts = np.maximum(rng.poisson(PHOTONS * np.exp(-scale * exact)), 1)
        arrays = {
            "views": -np.log(counts / PHOTONS),
            "truth": scale * sampled(shapes, side, 2, rows),
        }
        CACHE.mkdir(exist_ok=True)
        singles = {name: array.astype(np.float32) for name, array in arrays.items()}
        np.savez(path, angles=angles, distance=distance, **singles)
    return path


def measured(tool: str, path: Path, **options: object) -> dict[str, float]:
    python = sys.executable
    if tool in ("svmbir", "mbirjax"):
        python = os.environ.get("RIVALS_PYTHON", python)
    one_device = {"XLA_FLAGS": "--xla_force_host_platform_device_count=1"}  # or mbirjax aborts
    command = [python, "-P", Path(__file__).with_name("tools.py"), tool, path, json.dumps(options)]
    output = subprocess.check_output(command, env=os.environ | one_device, text=True)
    return json.loads(output.splitlines()[-1])


def row(tool: str, path: Path) -> list[str]:
    found = measured(tool, path)
    misfit = f"{found['misfit']:.1%}" if "misfit" in found else ""
    errors = (f"{found[name]:.4f}" for name in ("error", "inner"))
    return [tool, ms(found["seconds"]), f"{found['peak']:.0f}", *errors, misfit]


def slices() -> None:
    measured("svmbir", scan_file(1, 512, 90))  # which makes its matrices, and keeps them
    path = scan_file(16, 512, 90)
    table(HEADER, (row(tool, path) for tool in ("svmbir", "ours", "coupled")))


def cone() -> None:
    path = scan_file(128, 128, 40, 64 / np.tan(np.deg2rad(15)))
    table(HEADER, (row(tool, path) for tool in ("mbirjax", "ours")))


def growth() -> None:
    def sized(side: int, views: int) -> list[str]:
        seconds = measured("ours", scan_file(4, side, views))["seconds"]
        return [
            f"4 x {side}²",
            str(views),
            ms(seconds),
            f"{1e9 * seconds / (4 * side**2 * views):.0f}",
        ]

    header = ["volume", "views", "time", "ns for a voxel and a view"]
    table(header, (sized(*size) for size in ((256, 45), (512, 90), (1024, 180))))


def memory() -> None:
    """Set the estimate by which slabs are planned against the peak of a few iterations."""

    def planned(rows: int, side: int, views: int, cone: bool, **options: object) -> list[str]:
        path = scan_file(rows, side, views, 2 * side if cone else np.inf)
        options = {"couple_slices": True, "slab_size": rows, "maxiter": 3, **options}
        found = measured("ours", path, **options)
        peak = found["peak"] - found["before"]
        name = f"{'a cone' if cone else 'coupled slices'}, {rows} x {side}², {views} views"
        others = ", ".join(f"{key}={options[key]}" for key in list(options)[3:])
        each = (1e6 * peak - BYTES_TO_COMPILE) / (rows * side**2)
        return [name, others, f"{peak:.0f}", f"{found['planned'] / peak:.2f}", f"{each:.0f}"]

    header = ["slab", "options", "peak (MB)", "estimate over peak", "bytes a voxel, less 300 MB"]
    cases = [
        planned(256, 256, 16, cone=True),
        planned(256, 256, 16, cone=False),
        planned(256, 256, 16, cone=True, nonnegative=True),
        planned(256, 256, 16, cone=True, row_height=2),
        planned(128, 96, 360, cone=True, rings=True),
    ]
    table(header, cases)


def first_look() -> None:
    """Time the command on a Nikon scanner's folder of 720 frames of 1000², binned by 4."""
    views, side, binning = 720, 1000, 4
    coarse = side // binning  # the frames are simulated at this size, and enlarged
    keys = {
        "Name": "rod",
        "SrcToObject": 100,
        "SrcToDetector": 400,
        "DetectorPixelSizeX": 0.2,
        "AngularStep": 360 / views,
        "WhiteLevel": PHOTONS,
    }
    far = keys["SrcToDetector"] / keys["DetectorPixelSizeX"] / binning
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rod.xtekct").write_text("".join(f"{k}={v}\n" for k, v in keys.items()))
        for view, angle in enumerate(np.arange(views) * 2 * np.pi / views):
            exact = line_integrals(ROD, np.array([-angle]), far, (coarse, coarse), points=1)
            counts = np.kron(PHOTONS * np.exp(-exact[:, 0] / coarse), np.ones((binning, binning)))
            noisy = counts + np.sqrt(counts) * rng.standard_normal(counts.shape, np.float32)
            tifffile.imwrite(Path(folder, f"rod_{view + 1:04}.tif"), noisy.astype(np.uint16))
        output = Path(folder, "look.npy")
        options = f"--method fbp --binning {binning} --row-binning {binning} --no-cache".split()
        began = time.perf_counter()
        peak = peak_of_command("reconstruct", folder, "--output", output, *options)
        seconds = time.perf_counter() - began
        volume = np.load(output)
    truth = sampled(ROD, coarse, 1)
    middle = slice(coarse // 4, -coarse // 4)  # which every view sees
    voxel = binning * keys["DetectorPixelSizeX"] * keys["SrcToObject"] / keys["SrcToDetector"]
    error = distance(volume[middle], truth[middle] / (coarse * voxel))
    header = ["time", "peak memory (MB)", "volume (MB)", "error in the middle half"]
    table(header, [[ms(seconds), f"{peak:.0f}", f"{volume.nbytes / 1e6:.0f}", f"{error:.3f}"]])


if __name__ == "__main__":
    run_sections(__doc__, slices, cone, growth, memory, first_look)
