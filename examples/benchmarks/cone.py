"""Measure the cone projector against RTK's and mbirjax's, and what cones and slabs achieve.

The first section needs ``pip install itk-rtk mbirjax``. Times are the least of several runs, after
compilation.
"""

from collections.abc import Callable

import jax
import numpy as np
from common import distance, least_times, ms, run_sections, table
from ellipsoids import BALLS, sampled

from scico_mpadmm import ct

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
    ours, *others = least_times(lambda: A.adj(A(x)), rtk, mbirjax_pair(volume, angles), rounds=2)
    compared = [f"{ms(other)}, {other / ours:.1f} times" for other in others]
    return [f"{side}³, {views} views", ms(ours), *compared, f"{distance(A(x), rtk_views):.1%}"]


def projector() -> None:
    header = ["size", "`ConeRadon`", "RTK", "mbirjax", "difference from RTK"]
    table(header, (projector_row(*size) for size in ((128, 30), (128, 90), (256, 30))))


if __name__ == "__main__":
    run_sections(__doc__, projector)
