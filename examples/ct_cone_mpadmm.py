r"""
Cone-beam CT
============

In a laboratory scanner the rays also spread up and down, so a ray to a high row of the detector
climbs through several slices. With ``beam="cone"``, ``ct.reconstruct_volume`` solves

.. math::
    \min_x \; \| A x - d \|_1 + \delta \| \nabla x \|_{2,1}

for the whole volume, with a ``ct.ConeRadon`` for :math:`A` and differences along all three axes.
This example compares that with Feldkamp's filtered back projection, and with taking each row as a
fan of its own.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np

from scico_mpadmm import ct

# %%
# The object is five balls in one upright plane. Lengths are in bins as seen at the axis.

balls = [  # z, x, radius, attenuation
    (0, 0, 5, 0.6),
    (11, 10, 4, 1.0),
    (11, -9, 3, 0.8),
    (-11, 9, 3, 1.0),
    (-11, -10, 4, 0.8),
]
side = 40
distances = {"source_distance": 30, "detector_distance": 75}  # a cone of 15 degrees each way

# %%
# Take 19 views over a full turn, as exact chords of the balls with some noise. Points are
# (z, x, y), and the detector is scaled down to pass through the axis.

angles = np.linspace(0, 2 * np.pi, 19, endpoint=False)
positions = np.arange(side) - (side - 1) / 2
up, turn, along = np.meshgrid(positions, angles, positions, indexing="ij")
source = distances["detector_distance"] * np.stack([0 * turn, np.sin(turn), -np.cos(turn)], -1)
rays = np.stack([up, along * np.cos(turn), along * np.sin(turn)], -1) - source
rays /= np.linalg.norm(rays, axis=-1, keepdims=True)

views = np.random.default_rng(0).normal(0, 0.1, up.shape)  # (rows, views, bins)
for z, x, radius, attenuation in balls:
    miss = np.linalg.norm(np.cross([z, x, 0] - source, rays), axis=-1)
    views += 2 * attenuation * np.sqrt(np.maximum(radius**2 - miss**2, 0))

# %%
# Reconstruct it in three ways. A volume goes to a file, since it may be larger than memory.

A = ct.ConeRadon((side, side, side), angles, **distances, det_shape=(side, side), dx=1)
volumes = {"Feldkamp": A.fbp(views)}
with TemporaryDirectory() as folder:
    for beam, name in (("fan", "ℓ1-TV, a fan for each row"), ("cone", "ℓ1-TV, one cone")):
        output = Path(folder, f"{beam}.npy")
        result = ct.reconstruct_volume(views, angles, output, beam=beam, **distances)
        volumes[name] = np.load(output)
print(*result.notes, sep="\n")

# %%
# Look at the upright section through the balls. Fans are right only for the middle one, and they
# warn that they do not fit the data.

fig, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, (name, volume) in zip(axes, volumes.items(), strict=True):
    shown = ax.imshow(volume[:, :, side // 2], cmap="gray", vmin=0, vmax=1.1, origin="lower")
    ax.set(title=name, xlabel="x")
axes[0].set(ylabel="slice")
fig.colorbar(shown, ax=axes, label="attenuation per bin")

fig.savefig("ct_cone_mpadmm.png")
print("Saved ct_cone_mpadmm.png in the current folder.")
