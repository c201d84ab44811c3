r"""
CT from a scan file
===================

A scanner records counts :math:`I`, along with frames of the open beam and of no beam. These give
the line integrals

.. math::
    d = -\log \frac{I - I_\text{dark}}{I_\text{flat} - I_\text{dark}} \;,

from which ``ct.reconstruct`` finds the rotation axis and solves

.. math::
    \min_{x \geq 0} \; \| A x - d \|_1 + \delta \| \nabla x \|_{2,1} \;.

The script simulates a scan unless it is given the name of a parallel-beam one. Try the tooth that
is ``source/tomopy/data/tooth.h5`` in `TomoPy's repository <https://github.com/tomopy/tomopy>`_
(UChicago Argonne, BSD licence):

.. code-block:: console

   $ python examples/ct_scan_mpadmm.py tooth.h5
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import matplotlib.pyplot as plt
import numpy as np

from scico_mpadmm import ct, plot_convergence

# %%
# The simulated object is a rod with holes and dense inclusions, on an axis that misses the middle
# of the detector. Its projections are exact chords of discs, so they owe nothing to the projector
# that will invert them. The counts have Poisson noise, and one in fifty is a stray bright value.


def simulate_scan(path: Path, center: float = 84.3) -> Path:
    """Write a Data Exchange file of 180 views of one row of 160 bins."""
    degrees = np.arange(180.0)
    theta = np.deg2rad(degrees)[:, None, None]
    discs = [  # row, column, radius, and attenuation added
        (0, 0, 62, 0.01),
        (-25, -18, 18, -0.01),
        (30, 22, 9, -0.01),
        (-14, 32, 12, 0.01),
        (28, -24, 6, 0.01),
    ]
    integrals = 0.0
    for row, column, radius, attenuation in discs:
        offset = np.arange(160) - center - row * np.cos(theta) - column * np.sin(theta)
        integrals += 2 * attenuation * np.sqrt(np.maximum(radius**2 - offset**2, 0))

    rng = np.random.default_rng(0)
    beam, dark = rng.uniform(18000, 22000, (1, 160)), 100
    counts = rng.poisson(beam * np.exp(-integrals) + dark)
    counts[rng.random(counts.shape) < 0.02] = 40000
    with h5py.File(path, "w") as file:
        file["exchange/data"] = counts.astype(np.uint16)
        file["exchange/data_white"] = rng.poisson(beam + dark, (10, 1, 160))
        file["exchange/data_dark"] = rng.poisson(dark, (10, 1, 160))
        file["exchange/theta"] = degrees
    return path


# %%
# Open the scan, keep about 20 of its views, and read the first row. Its notes say what it inferred.

with TemporaryDirectory() as folder:
    scan = ct.load_scan(sys.argv[1] if sys.argv[1:] else simulate_scan(Path(folder, "rod.h5")))
    print(*scan.notes, sep="\n")
    sparse = scan.select(views=slice(None, None, max(len(scan.angles) // 20, 1)))
    sinogram, angles = sparse[0], sparse.angles

# %%
# Reconstruct it. The TV weight, the penalty parameters and when to stop are left to the library.
# The scan's ``geometry`` selects the model that suits measured data.

result = ct.reconstruct(sinogram, angles, center="auto", nonnegative=True, **scan.geometry)
print(*result.notes, sep="\n")
print(f"TV weight {result.tv_weight:.2f}, misfit {result.misfit:.2f} times the noise.")
print(f"{result.iterations} iterations; converged: {result.converged}.")

# %%
# Compare with the filtered back projection (FBP) of the same views. The penalty parameters are
# those of the data, the TV and the non-negativity, in that order.

detector = {"y0": -(result.center + 0.5), "det_count": sinogram.shape[1]}
A = ct.Radon(result.image.shape, angles, dx=1, centered=True, **detector)
images = {"FBP": A.fbp(np.nan_to_num(sinogram)), "ℓ1-TV": result.image}

fig = plt.figure(figsize=(9, 6.5), layout="constrained")
top, bottom = fig.subfigures(2)
first, *others = top.subplots(1, 3)
first.imshow(sinogram, cmap="gray", aspect="auto", interpolation="nearest")
first.set(title="Sinogram", xlabel="bin", ylabel="view", yticks=[0, len(angles) - 1])
for ax, (name, image) in zip(others, images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=result.image.max())
    ax.set_title(name)
    ax.set_axis_off()
plot_convergence(result, bottom.subplots(1, 2))

fig.savefig("ct_scan_mpadmm.png")
print("Saved ct_scan_mpadmm.png in the current folder.")
