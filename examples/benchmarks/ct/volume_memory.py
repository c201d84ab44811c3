"""Peak memory of ``scico-mpadmm reconstruct`` at 16 and at 160 slices.

Each volume is reconstructed by a process of its own, from raw counts in a Data Exchange file. The
iterations are few, as memory does not depend on their number. Runs on Linux and macOS.
"""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np

from examples.benchmarks.common import peak_of_command


def write_scan(path: Path, rows: int, views: int, bins: int) -> None:
    """Write the counts behind a cone that stands off the axis."""
    angles = np.linspace(0, np.pi, views, endpoint=False)[:, None]
    position = np.linspace(-1, 1, bins) - 0.2 * np.cos(angles)
    with h5py.File(path, "w") as file:
        file["exchange/data_white"] = np.full((1, rows, bins), 50000, np.uint16)
        data = file.create_dataset("exchange/data", (views, rows, bins), np.uint16)
        for row, radius in enumerate(np.linspace(0.3, 0.7, rows)):
            data[:, row] = 50000 * np.exp(-2 * np.sqrt(np.maximum(radius**2 - position**2, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, nargs="+", default=[16, 160])
    parser.add_argument("--bins", type=int, default=512)
    parser.add_argument("--views", type=int, default=20)
    args = parser.parse_args()
    print("| slices | volume (MB) | peak memory (MB) |\n|---|---|---|")
    for rows in args.slices:
        with tempfile.TemporaryDirectory() as folder:
            scan, output = Path(folder, "scan.h5"), Path(folder, "volume.h5")
            write_scan(scan, rows, args.views, args.bins)
            options = "--no-cache", "--maxiter", "5", "--tol", "0"
            peak = peak_of_command("reconstruct", scan, "--output", output, *options)
            print(f"| {rows} | {output.stat().st_size / 1e6:.0f} | {peak:.0f} |")


if __name__ == "__main__":
    main()
