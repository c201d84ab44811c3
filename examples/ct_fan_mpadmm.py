r"""
Fan-beam CT
===========

In a laboratory scanner the rays spread from a point. Given the distances from that source to the
rotation axis and to the detector, ``ct.reconstruct`` takes a ``ct.FanRadon`` for :math:`A` in

.. math::
    \min_x \; \| A x - d \|_1 + \delta \| \nabla x \|_{2,1} \;,

and finds the axis and the way that the scanner turns.

The scan here is simulated. Measured ones whose files state their geometry, so that
``scico-mpadmm reconstruct`` needs no option for it, are published with these projects:

- a gel phantom by Heikkilä and others (Zenodo record 3696817), in CIL's format in
  `CIL-Demos <https://github.com/TomographicImaging/CIL-Demos>`_;
- the discs of the Helsinki Tomography Challenge 2022, by Meaney and Heikkilä, of which one is in
  `CIL-HTC2022-Algo2 <https://github.com/TomographicImaging/CIL-HTC2022-Algo2>`_.
"""

import matplotlib.pyplot as plt
import numpy as np

from scico_mpadmm import ct

# %%
# The object is a plastic disc with holes and two denser pins. Lengths are in millimetres.

discs = [  # x, y, radius, and attenuation added
    (0, 0, 11, 0.04),
    (-4.5, -3.5, 3.2, -0.04),
    (5.5, 4, 1.6, -0.04),
    (-2.5, 6, 2.2, 0.04),
    (5, -4.5, 1.1, 0.06),
]
source_distance, detector_distance, bin_size, bins = 50, 150, 0.6, 128

# %%
# Take 25 views over a full turn, as exact chords of the discs with some noise. The axis misses the
# middle of the detector, and the scanner turns against the angles that it records.

angles = np.linspace(0, 2 * np.pi, 25, endpoint=False)
along_detector = np.exp(-1j * angles)[:, None]  # points of the plane are x + iy
source = -1j * source_distance * along_detector
rays = ((np.arange(bins) - 65.8) * bin_size + 1j * detector_distance) * along_detector

sinogram = np.random.default_rng(0).normal(0, 0.005, rays.shape)
for x, y, radius, attenuation in discs:
    miss = ((x + 1j * y - source) * rays.conj()).imag / np.abs(rays)
    sinogram += 2 * attenuation * np.sqrt(np.maximum(radius**2 - miss**2, 0))

# %%
# Reconstruct it. With ``bin_size`` the image is the attenuation per millimetre.

result = ct.reconstruct(
    sinogram,
    angles,
    center="auto",
    source_distance=source_distance,
    detector_distance=detector_distance,
    bin_size=bin_size,
)
print(*result.notes, sep="\n")
print(f"{result.iterations} iterations; misfit {result.misfit:.2f} times the noise.")

# %%
# Compare with filtered back projection (FBP). ``FanRadon`` measures in bins, and a pixel is a bin
# as seen at the axis.

pixel = bin_size * source_distance / detector_distance
A = ct.FanRadon(
    result.image.shape,
    -angles,
    source_distance / bin_size,
    detector_distance / bin_size,
    dx=1,
    y0=-(result.center + 0.5),
    det_count=bins,
)
images = {"FBP": A.fbp(sinogram) / pixel, "ℓ1-TV": result.image}

fig, (first, *others) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
first.imshow(sinogram, cmap="gray", aspect="auto", interpolation="nearest")
first.set(title="Sinogram", xlabel="bin", ylabel="view")
extent = pixel * bins / 2 * np.array([-1, 1, 1, -1])
for ax, (name, image) in zip(others, images.items(), strict=True):
    shown = ax.imshow(image, cmap="gray", vmin=0, vmax=0.1, extent=extent)
    ax.set(title=name, xlabel="mm")
fig.colorbar(shown, ax=others, label="attenuation per mm")

fig.savefig("ct_fan_mpadmm.png")
print("Saved ct_fan_mpadmm.png in the current folder.")
