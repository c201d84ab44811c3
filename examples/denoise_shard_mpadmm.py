r"""
A volume on several devices
===========================

A volume that outgrows one device can be sharded: each device then holds a slab of every array.
The solver takes no argument for that, since the sharding of the data says everything. Here a
volume :math:`y` is denoised by total variation:

.. math::
    \min_x \; \frac{1}{2} \| x - y \|_2^2 + \lambda \| \nabla x \|_{2,1} \;.
"""

# %%
# Simulate four devices on a CPU. This has an effect only before JAX has started, so a build of
# the manual, which runs all examples in one process, shows one.

import os

os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=4")

import jax  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402
from scico import functional, linop, loss, metric  # noqa: E402

from scico_mpadmm import ADMM  # noqa: E402

# %%
# Make a noisy volume of two balls, and divide its first axis among the devices.

a, b, c = np.ogrid[-1:1:64j, -1:1:64j, -1:1:64j]
x_true = np.float32(a**2 + b**2 + c**2 < 0.7) - 0.5 * np.float32(a**2 + (b - 0.3) ** 2 + c**2 < 0.1)
noisy = x_true + 0.3 * np.random.default_rng(0).standard_normal(x_true.shape, np.float32)

mesh = jax.sharding.Mesh(jax.devices(), "slabs")
y = jax.device_put(noisy, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("slabs")))

# %%
# Solve as on one device. The x-step is still exact, as its transforms exchange axes.

f = loss.SquaredL2Loss(y=y)
g, C = 0.3 * functional.L21Norm(), linop.FiniteDifference(y.shape, append=0)
solver = ADMM(f, [g], [C], tol=1e-3, maxiter=500)
x = solver.solve()
print(solver.plan)
print(f"Each of {mesh.size} device(s) holds {x.addressable_shards[0].data.shape} of x.")

# %%
# Show the middle slice.

fig, axes = plt.subplots(1, 2, figsize=(7, 4), layout="constrained")
for ax, (name, volume) in zip(axes, {"Noisy": y, "Denoised": x}.items(), strict=True):
    ax.imshow(volume[32], cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{name}: {metric.psnr(x_true, volume, signal_range=1):.1f} dB")
    ax.set_axis_off()

fig.savefig("denoise_shard_mpadmm.png")
print("Saved denoise_shard_mpadmm.png in the current folder.")
