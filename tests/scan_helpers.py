"""Simulated scans for the tests of files, the rotation axis and volumes."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from scico_mpadmm import ct

TOOTH = Path(__file__).resolve().parents[2] / "shared" / "data" / "tooth.h5"
needs_tooth = pytest.mark.skipif(not TOOTH.exists(), reason="the measured scan tooth.h5 is absent")
SCANS = TOOTH.with_name("scans")
needs_scans = pytest.mark.skipif(not SCANS.exists(), reason="the measured scans are absent")


def half_turn(views):
    return np.linspace(0, np.pi, views, endpoint=False)


def ellipse_sinogram(angles, bins, center, radius, seed, count=6):
    """Exact line integrals, with a peak of 1, of random ellipses within `radius` of the axis."""
    rng = np.random.default_rng(seed)
    t = (np.arange(4 * bins) + 0.5) / 4 - 0.5 - center
    theta = np.asarray(angles)[:, None]
    total = 0.0
    for index in range(count):
        a, b = radius * (rng.uniform(0.4, 0.9, 2) if index == 0 else rng.uniform(0.05, 0.4, 2))
        distance = rng.uniform(0.3, 1) * (radius - max(a, b))
        bearing, tilt = rng.uniform(0, 2 * np.pi, 2)
        width2 = (a * np.cos(theta - tilt)) ** 2 + (b * np.sin(theta - tilt)) ** 2
        chord2 = np.maximum(width2 - (t - distance * np.cos(theta - bearing)) ** 2, 0)
        total = total + rng.uniform(0.3, 1) * a * b * np.sqrt(chord2) / width2
    sinogram = total.reshape(len(theta), bins, 4).mean(axis=2)
    return sinogram / sinogram.max()


def small_stack(rows, views=12, bins=24):
    """Sinograms of (rows, views, bins) over a half turn, with the axis in the middle."""
    center, radius = (bins - 1) / 2, 0.35 * bins
    stack = [ellipse_sinogram(half_turn(views), bins, center, radius, row) for row in range(rows)]
    return np.array(stack, np.float32)


def write_exchange(path, attrs=None, **datasets):
    """Write a Data Exchange file. `attrs` maps the name of a dataset to its attributes."""
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(f"exchange/{name}", data=values)
            file[f"exchange/{name}"].attrs.update((attrs or {}).get(name, {}))
    return path


# One small problem for all the tests of volumes, so that they share its compilation.
QUICK = {"maxiter": 20, "tol": 0.0}


def made_up_slice(size, level=0.0, **changes):
    """A result for the stand-ins that take the solver's place in tests of bookkeeping."""
    figures = {"center": None, "tv_weight": 1.0, "pixel_size": 1.0, "excluded": 0}
    run = dict.fromkeys(("rho_history", "residual_history"), np.ones((3, 2)))
    run |= {"converged": True, "iterations": 3}
    return ct.Reconstruction(image=np.full((size, size), level), **figures | run | changes)


class WatchedStack:
    """A stack of sinograms that calls `on_read(start, stop)` before it is sliced."""

    def __init__(self, array, on_read):
        self.array, self.on_read = array, on_read
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, rows):
        self.on_read(rows.start, rows.stop)
        return self.array[rows]


def write_hdf5(path, datasets, attrs=None):
    """Write `datasets` by their full names. `attrs` maps a name to its attributes."""
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            if values is not None:
                file[name] = values
        for name, values in (attrs or {}).items():
            file[name].attrs.update(values)
    return path


def disc_sinogram(discs, angles, bins, center=None, distance=np.inf):
    """Exact line integrals of discs (x, y, radius, attenuation), in bins as seen at the axis.

    `distance` is from a fan's source to its detector in bins.
    """
    t = np.arange(bins) - ((bins - 1) / 2 if center is None else center)
    fan_angle = np.arctan(t / distance)
    theta, offset = np.asarray(angles)[:, None] - fan_angle, t * np.cos(fan_angle)
    return sum(
        2
        * mu
        * np.sqrt(np.maximum(r**2 - (offset - x * np.cos(theta) - y * np.sin(theta)) ** 2, 0))
        for x, y, r, mu in discs
    )


def write_cil_cone(path, views, angles, distance, detector_height=0.0, label="vertical", **attrs):
    """Write (rows, views, bins) as CIL does, for bins of 0.5 and a magnification of 2."""
    group = "entry1/tomo_entry"
    datasets = {
        f"{group}/data/data": np.swapaxes(views, 0, 1),
        f"{group}/config/angles": -np.rad2deg(angles),
        f"{group}/config/source/position": [0, -distance / 4, 0],
        f"{group}/config/detector/position": [0, distance / 4, detector_height],
    }
    stated = {"data_type": "AcquisitionData", "geometry": "cone"}
    stated |= {"dim0": "angle", "dim1": label, "dim2": "horizontal"}
    stated |= {"pixel_size_h": 0.5, "pixel_size_v": 0.5}
    return write_hdf5(path, datasets, {f"{group}/data/data": stated | attrs})
