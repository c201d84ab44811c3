"""Measure the fan projector against ASTRA's, the ring model, and a fan's iterations.

Run ``python -m examples.benchmarks.ct.fan [projector] [rings] [iterations]``. The first needs
``pip install astra-toolbox``. Times are the least of several runs, after compilation.
"""

import sys
from functools import partial
from typing import Any

import jax
import numpy as np

from examples.benchmarks.common import distance, least_times, table
from scico_mpadmm import ct

SIDE = 128


def arc(views: int, degrees: float) -> np.ndarray:
    return np.deg2rad(np.arange(views) * degrees / views)


def phantom(seed: int) -> np.ndarray:
    """Return an ellipse that holds six smaller ones, with line integrals of the order of 1."""
    rng = np.random.default_rng(seed)
    x, y = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    image = np.zeros((SIDE, SIDE), np.float32)
    for index in range(7):
        a, b = rng.uniform(0.55, 0.8, 2) if index == 0 else rng.uniform(0.05, 0.25, 2)
        across, down = rng.uniform(-1, 1, 2) * (0.1 if index == 0 else 0.35)
        image += rng.uniform(0.5, 1) * (np.hypot((x - across) / a, (y - down) / b) < 1) / SIDE
    return image


def projector_row(side: int, views: int, widths: float) -> list[str]:
    import astra

    # The source is `widths` image widths from the axis, and the detector as far beyond it.
    angles, source = arc(views, 360), widths * side
    A = ct.FanRadon((side, side), angles, source / 2, source, dx=1.0, det_count=side)
    fan = astra.create_proj_geom("fanflat", 2.0, side, angles, source, source)
    W = astra.OpTomo(astra.create_projector("line_fanflat", fan, astra.create_vol_geom(side, side)))
    image = ct.siemens_star(side)
    x, turned = jax.device_put(image), np.ascontiguousarray(np.rot90(image))
    calls = (lambda: A.adj(A(x))), (lambda: W.BP(W.FP(turned)))
    ours, theirs = least_times(*calls, rounds=40 if side < 512 else 8)
    times = [f"{1e3 * seconds:.1f} ms" for seconds in (ours, theirs)]
    agreement = f"{distance(A(x), W.FP(turned)):.1%}"
    return [f"{side}², {views} views", f"{widths:g}", *times, f"{theirs / ours:.1f}", agreement]


def projector() -> None:
    header = ["size", "source, in widths", "`FanRadon`", "ASTRA", "times faster", "difference"]
    sizes = (256, 20), (512, 90)
    table(header, (projector_row(*size, widths) for size in sizes for widths in (2, 5)))


def rings_trial(image: np.ndarray, views: int, seed: int) -> list[float]:
    angles, rng = arc(views, 180), np.random.default_rng(seed)
    clean = np.asarray(ct.Radon((SIDE, SIDE), angles, dx=1.0, det_count=SIDE)(image))
    clean = clean + 0.002 * rng.standard_normal(clean.shape)
    striped = clean + 0.02 * rng.standard_normal(SIDE)
    runs = [partial(ct.reconstruct, striped, angles, rings=rings) for rings in (False, "auto")]
    wanted = ct.reconstruct(clean, angles).image
    return [*(distance(run().image, wanted) for run in runs), *least_times(*runs, rounds=1)]


def rings_row(name: str, images: list[np.ndarray], views: int) -> list[str]:
    trials = [rings_trial(image, views, seed) for seed, image in enumerate(images)]
    off, on, plain, modelled = np.mean(trials, axis=0)
    figures = f"{off:.3f}", f"{on:.3f}", f"{off / on:.1f}", f"{modelled / plain:.2f}"
    return [f"{name}, {views} views", *figures]


def rings() -> None:
    radius = np.hypot(*np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j])
    disc = (radius < 0.75).astype(np.float32) / SIDE
    ellipses = [phantom(seed) for seed in range(4)]
    scans = ("ellipses", ellipses, 30), ("ellipses", ellipses, 90), ("centred disc", 4 * [disc], 30)
    header = ["object", "error, rings off", "error, default", "times less", "time over rings off"]
    table(header, (rings_row(*scan) for scan in scans))


def iterations_row(name: str, degrees: float, nonnegative: bool) -> list[Any]:
    angles, counts = arc(31, degrees), []
    fan = {"source_distance": SIDE, "detector_distance": 2 * SIDE}
    for kind, geometry in ((ct.Radon, {}), (ct.FanRadon, fan)):
        A = kind((SIDE, SIDE), angles, dx=1.0, det_count=SIDE, **geometry)
        scans = (ct.salt_and_pepper(A(phantom(seed)), 0.1, seed) for seed in range(3))
        runs = (ct.reconstruct(d, angles, nonnegative=nonnegative, **geometry) for d in scans)
        counts.append(np.mean([run.iterations for run in runs]))
    return [name, *(round(count) for count in counts), f"{counts[1] / counts[0]:.2f}"]


def iterations() -> None:
    scans = ("full turn", 360, False), ("210°", 210, False), ("90°, non-negative", 90, True)
    table(["31 views over", "parallel", "fan", "ratio"], (iterations_row(*scan) for scan in scans))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (projector, rings, iterations)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
