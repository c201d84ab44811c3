r"""
Switching a SCICO script over
=============================

A script written for SCICO's ADMM gets adaptive penalty parameters from one changed import. Here
the same arguments go to both classes, to denoise an image :math:`y` by total variation (TV):

.. math::
    \min_x \; \frac{1}{2} \| x - y \|_2^2 + \lambda \| \nabla x \|_{2,1} \;.
"""

import matplotlib.pyplot as plt
import numpy as np
import scico.data
import scico.numpy as snp
from scico import functional, linop, loss, metric
from scico.optimize.admm import CircularConvolveSolver

from scico_mpadmm import plot_convergence

# %%
# Add Gaussian noise to a part of the photograph that comes with SCICO.

x_true = snp.array(scico.data.kodim23(asfloat=True)[120:312, 110:302].mean(axis=-1))
y = x_true + 0.1 * np.random.default_rng(0).standard_normal(x_true.shape, np.float32)

# %%
# State the problem as for SCICO. The penalty parameter :math:`\rho = 1` is a first guess.

problem = {
    "f": loss.SquaredL2Loss(y=y),
    "g_list": [0.1 * functional.L21Norm()],
    "C_list": [linop.FiniteDifference(y.shape, circular=True)],
    "rho_list": [1.0],
    "x0": y,
    "maxiter": 100,
}

# %%
# Before: :math:`\rho` stays at the guess.

from scico.optimize import ADMM  # noqa: E402

before = ADMM(**problem, subproblem_solver=CircularConvolveSolver())
before.solve()

# %%
# After: only the import differs.

from scico_mpadmm import ADMM  # noqa: E402

after = ADMM(**problem, subproblem_solver=CircularConvolveSolver())
after.solve()
print(f"rho went from 1 to {after.rho_list[0]:.3g}.")

# %%
# Both head for the same minimizer, and by eye both have arrived. To see how near each is, run on
# for much longer. A better guess would narrow the gap: what the switch saves is the search for one.

longer = ADMM(**problem | {"maxiter": 1500}, subproblem_solver=CircularConvolveSolver())
x_min = longer.solve()
for name, solver in [("Before", before), ("After", after)]:
    print(f"{name}: relative distance from the minimizer {metric.rel_res(solver.x, x_min):.1e}")

# %%
# Show the images, and how the adaptive run went.

fig = plt.figure(figsize=(9, 6.8), layout="constrained")
top, bottom = fig.subfigures(2, height_ratios=[1.1, 1])
images = {"Noisy": y, "Before": before.x, "After": after.x}
for ax, (name, image) in zip(top.subplots(1, 3), images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{name}: {metric.psnr(x_true, image, signal_range=1):.1f} dB")
    ax.set_axis_off()
plot_convergence(after, bottom.subplots(1, 2))

fig.savefig("denoise_tv_mpadmm.png")
print("Saved denoise_tv_mpadmm.png in the current folder.")
