r"""
Plug-and-play with DnCNN, beside a constraint that adapts
=========================================================

Plug-and-play ADMM puts a denoiser in place of the prox of a regularizer :math:`R`. Here SCICO's
DnCNN helps to deblur an image :math:`y` in which some pixels are also grossly wrong:

.. math::
    \min_x \; \| h * x - y \|_1 + R(x) \;,

with the constraints :math:`z_0 = h * x` and :math:`z_1 = x`.

A denoiser ignores the step size that a prox is given. So :math:`\rho_1` sets the weight of
:math:`R`: it is a part of the model, and changing it would change the answer. The solver therefore
holds the penalty parameter of any functional that cannot be evaluated, and adapts the others.
"""

import matplotlib.pyplot as plt
import numpy as np
import scico.data
import scico.numpy as snp
from scico import functional, linop, loss, metric
from scico.optimize.admm import CircularConvolveSolver

from scico_mpadmm import ADMM, ct, plot_convergence

# %%
# Blur a photograph, add a little noise, and replace a tenth of the pixels by black or white.

x_true = snp.array(scico.data.kodim23(asfloat=True)[160:288, 140:268].mean(axis=-1))
A = linop.CircularConvolve(snp.ones((5, 5)) / 25, x_true.shape, h_center=(2, 2))
y = A @ x_true + 0.02 * np.random.default_rng(0).standard_normal(x_true.shape, np.float32)
y = snp.array(ct.salt_and_pepper(y, fraction=0.1))

# %%
# Tune the denoiser's :math:`\rho_1` by hand, as you would any regularization weight, and leave
# :math:`\rho_0` to the solver with ``None``. The network's weights come with SCICO.

solver = ADMM(
    f=None,
    g_list=[loss.Loss(y=y, f=functional.L1Norm()), functional.DnCNN("17L")],
    C_list=[A, linop.Identity(y.shape)],
    rho_list=[None, 2.0],
    x0=y,
    subproblem_solver=CircularConvolveSolver(),
    maxiter=30,
)
x = solver.solve()
for j, (first, last) in enumerate(solver.rho_history[[0, -1]].T):
    print(f"rho_{j} went from {first:.3g} to {last:.3g}.")

# %%
# Show the result. DnCNN is not the prox of a convex function, so nothing guarantees convergence:
# look at the residuals.

fig = plt.figure(figsize=(9, 6.8), layout="constrained")
top, bottom = fig.subfigures(2, height_ratios=[1.1, 1])
images = {"Original": x_true, "Measured": y, "Restored": x}
for ax, (name, image) in zip(top.subplots(1, 3), images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    if image is not x_true:
        name += f": {metric.psnr(x_true, image, signal_range=1):.1f} dB"
    ax.set_title(name)
    ax.set_axis_off()
plot_convergence(solver, bottom.subplots(1, 2))

fig.savefig("deconv_ppp_dncnn_mpadmm.png")
print("Saved deconv_ppp_dncnn_mpadmm.png in the current folder.")
