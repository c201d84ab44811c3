"""Measure the cone projector against RTK's and mbirjax's, and what cones and slabs achieve.

The first section needs ``pip install itk-rtk mbirjax``. Times are the least of several runs, after
compilation.
"""

import resource
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

from examples.benchmarks.common import distance, fresh, least_times, ms, run_sections, table
from scico_mpadmm import ct
from simulations.ellipsoids import BALLS, ROD, Ellipsoid, line_integrals, sampled, tall_scan

HALF_ANGLE = np.deg2rad(15)
MAGNIFICATION = 2


def distance_for(side: int) -> float:
    """Return the distance from the source to a detector of `side` bins, in bins."""
    return side / 2 / np.tan(HALF_ANGLE)


def rtk_pair(volume: np.ndarray, angles: np.ndarray) -> tuple[Callable[[], object], np.ndarray]:
    """Return a call that projects and back-projects with Joseph's method, and the views."""
    import itk
    from itk import RTK

    side = len(volume)
    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    source = distance_for(side)  # in voxels
    for degrees in np.rad2deg(angles):
        orbit.AddProjection(source, MAGNIFICATION * source, degrees)

    def centred(values: np.ndarray, spacing: float) -> object:
        image = itk.image_from_array(np.ascontiguousarray(values, np.float32))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([-spacing * (side - 1) / 2] * 3)
        return image

    kind = itk.Image[itk.F, 3]

    def apply(name: str, blank: object, given: object) -> object:
        projector = getattr(RTK, f"Joseph{name}ProjectionImageFilter")[kind, kind].New()
        projector.SetInput(0, blank)
        projector.SetInput(1, given)
        projector.SetGeometry(orbit)
        projector.Update()
        return projector.GetOutput()

    # RTK turns about its y axis, and its first source lies on its z axis.
    turned = centred(volume.transpose(2, 0, 1)[::-1], 1)

    def forward() -> object:
        return apply("Forward", centred(np.zeros((len(angles), side, side)), MAGNIFICATION), turned)

    views = itk.array_from_image(forward()).transpose(1, 0, 2)
    return lambda: apply("Back", centred(np.zeros_like(volume), 1), forward()), views


def mbirjax_pair(volume: np.ndarray, angles: np.ndarray) -> Callable[[], object]:
    import mbirjax

    side = len(volume)
    far = distance_for(side)
    model = mbirjax.ConeBeamModel((len(angles), side, side), angles, far, far / MAGNIFICATION)
    model.set_params(verbose=0, recon_shape=volume.shape)
    turned = jax.device_put(np.moveaxis(volume, 0, -1))
    return lambda: model.back_project(model.forward_project(turned))


def projector_row(side: int, views: int) -> list[str]:
    angles = np.arange(views) * 2 * np.pi / views
    volume = sampled(BALLS, side, points=1)
    far = distance_for(side)
    A = ct.ConeRadon(volume.shape, angles, far / MAGNIFICATION, far, (side, side), dx=1.0)
    x = jax.device_put(volume)
    rtk, rtk_views = rtk_pair(volume, angles)
    ours, *others = least_times(
        lambda: A.adj(A(x)), rtk, mbirjax_pair(volume, angles), rounds=2 if side < 256 else 1
    )
    compared = [f"{ms(other)}, {other / ours:.1f} times" for other in others]
    return [f"{side}³, {views} views", ms(ours), *compared, f"{distance(A(x), rtk_views):.1%}"]


def projector() -> None:
    header = ["size", "`ConeRadon`", "RTK", "mbirjax", "difference from RTK"]
    table(header, (projector_row(*size) for size in ((128, 30), (256, 30))))


def reconstructed(views: np.ndarray, angles: np.ndarray, **options: object) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        return np.load(ct.reconstruct_volume(views, angles, Path(folder, "v.npy"), **options).path)


def lengths_for(side: int) -> dict[str, float]:
    far = distance_for(side)
    return {"source_distance": far / MAGNIFICATION, "detector_distance": far}


def error_row(name: str, ellipsoids: Sequence[Ellipsoid], side: int = 48) -> list[str]:
    angles = np.arange(31) * 2 * np.pi / 31
    views = line_integrals(ellipsoids, angles, distance_for(side), (side, side))
    truth = sampled(ellipsoids, side)
    lengths = lengths_for(side)
    A = ct.ConeRadon(truth.shape, angles, det_shape=(side, side), dx=1.0, **lengths)
    volumes = [reconstructed(views, angles, beam=beam, **lengths) for beam in ("fan", "cone")]
    feldkamp, fans, cone = (distance(x, truth) for x in (A.fbp(views), *volumes))
    return [name, *(f"{error:.3f}" for error in (feldkamp, fans, cone)), f"{cone / fans:.2f}"]


def error() -> None:
    header = ["object", "Feldkamp", "independent fans", "cone", "cone over fans"]
    table(header, (error_row(*scan) for scan in (("four balls", BALLS), ("balls in a rod", ROD))))


def slabs_row(name: str, far: float, size: int, **options: object) -> list[str]:
    scan = tall_scan(96, 32, far)
    whole, cut = (reconstructed(*scan, slab_size=n, **options) for n in (96, size))
    worst = max(map(distance, cut, whole))
    return [name, f"{size} of 96", f"{distance(cut, whole):.2%}", f"{worst:.2%}"]


def slabs() -> None:
    far = distance_for(96)
    cone = {"beam": "cone", "source_distance": far, "detector_distance": far}
    header = ["beam", "slices in a slab", "distance from the whole solve", "in the worst slice"]
    parallel = slabs_row("parallel", 1e6, 32, couple_slices=True)
    table(header, [parallel, slabs_row("cone of ±15°", far, 36, **cone)])


def peak_memory(rows: int) -> str:
    side = 96
    far = 20 * rows
    angles = np.arange(8) * np.pi / 4
    views = np.broadcast_to(line_integrals(ROD[:1], angles, far, (1, side)), (rows, 8, side))
    cone = {"beam": "cone", "source_distance": far, "detector_distance": far, "direction": 1}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "v.npy")
        ct.reconstruct_volume(views, angles, output, slab_size=48, maxiter=2, **cone)
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}"


def memory() -> None:
    sizes = ([rows, fresh(peak_memory, rows)] for rows in (100, 800))
    table(["slices of a cone, in slabs of 48", "peak memory (MB)"], sizes)


if __name__ == "__main__":
    run_sections(__doc__, projector, error, slabs, memory)
