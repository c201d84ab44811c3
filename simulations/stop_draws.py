"""Seeded slices on which the default stop is checked: many objects, sizes, arcs and faults.

Each object is a dense body with grains in it, and one faint disc whose contrast is 2%.
"""

from dataclasses import dataclass

import numpy as np

from simulations.scan_draws import grains, line_integrals

FAINT = 0.02


@dataclass(frozen=True)
class Slice:
    """A scan, the arguments of ``reconstruct`` for it, and where its faint disc lies."""

    sinogram: np.ndarray
    angles: np.ndarray
    options: dict[str, object]
    faint: tuple[float, float, float]  # x, y and radius, in pixels
    body: float  # the attenuation around it

    def contrast(self, image: np.ndarray) -> float:
        """Return how far the faint disc stands out in `image`, as a share of what it should."""
        x, y, radius = self.faint
        along = np.arange(len(image)) - (len(image) - 1) / 2
        away = np.hypot(along[:, None] - x, along - y) / radius
        step = image[away < 0.7].mean() - image[(away > 1.2) & (away < 1.6)].mean()
        return float(step / (FAINT * self.body))


def draw(seed: int, sizes: tuple[int, ...] = (48, 64, 96, 128, 192)) -> Slice:
    rng = np.random.default_rng(seed)
    bins = int(rng.choice(sizes))
    views = int(2 ** rng.uniform(3, 7))
    degrees = rng.choice([rng.uniform(60, 150), 180, 360], p=[0.25, 0.5, 0.25])
    angles = np.deg2rad(np.arange(views) * degrees / views) + rng.uniform(0, np.pi)
    options: dict[str, object] = {"centered": True, "nonnegative": bool(rng.random() < 0.25)}
    distance = np.inf
    if degrees == 360:
        distance = rng.uniform(2, 5) * bins
        options |= {"source_distance": distance, "detector_distance": distance, "direction": 1}

    radius = rng.uniform(0.3, 0.47) * bins
    place = 0.35 * radius * np.exp(2j * np.pi * rng.random())
    small = rng.uniform(0.12, 0.2) * radius
    shapes = [(0, 0, radius, rng.uniform(0.75, 1) * radius, rng.uniform(0, np.pi), 1.0)]
    shapes.append((place.real, place.imag, small, small, 0, FAINT))
    dense = 30 if rng.random() < 0.2 else 3  # as metal is, or bone
    for grain in grains(rng, rng.integers(0, 30), 0.75 * radius, (0.02 * radius, 0.15 * radius)):
        if abs(complex(*grain[:2]) - place) > 1.7 * small + max(grain[2:4]):
            shapes.append((*grain[:5], grain[5] * rng.choice([-0.5, 1, dense])))
    sinogram = line_integrals(shapes, angles, bins, (bins - 1) / 2, distance)
    body = rng.uniform(1, 3) / sinogram.max()

    photons = 10 ** rng.uniform(3.5, 6)
    sinogram = -np.log(np.maximum(rng.poisson(photons * np.exp(-body * sinogram)), 1) / photons)
    if rng.random() < 0.2:
        sinogram += 0.02 * rng.standard_normal(bins)  # stripes
    if rng.random() < 0.3:
        spoilt = rng.random(sinogram.shape) < rng.uniform(0.02, 0.2)
        sinogram[spoilt] = sinogram.max() * rng.integers(2, size=spoilt.sum())
    elif rng.random() < 0.25:
        options["data_term"] = "l2"
    if rng.random() < 0.2 and "data_term" not in options:
        options["tv_weight"] = np.sqrt(views) * 10 ** rng.uniform(-1, 1)
    return Slice(sinogram, angles, options, (place.real, place.imag, small), body)
