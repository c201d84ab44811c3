r"""
ℓ1-TV sparse-view CT, with the rules compared
=============================================

This is the CT problem of Lozenski, McCann and Wohlberg (arXiv:2502.21202), at half its size. An
image is recovered from 20 views :math:`d`, a quarter of whose values are wrong, by solving

.. math::
    \min_x \; \| A x - d \|_1 + \delta \| \nabla x \|_{2,1} \;,

where :math:`A` is the X-ray transform. Neither term is smooth, so each gets a constraint:
:math:`z_0 = A x` and :math:`z_1 = \nabla x`. The two differ greatly in scale, which is hard on any
rule that has one penalty parameter for both.
"""

import matplotlib.pyplot as plt
import numpy as np
import scico.numpy as snp
from scico import functional, linop, loss, metric

from scico_mpadmm import ADMM, ct, plot_convergence

# %%
# Project a Siemens star and corrupt the sinogram. ``ct.Radon`` is a faster ``XRayTransform2D``.

x_true = snp.array(ct.siemens_star(128))
A = ct.Radon(x_true.shape, np.linspace(0, np.pi, 20, endpoint=False))
d = snp.array(ct.salt_and_pepper(A @ x_true, fraction=0.25))

# %%
# Build the problem from SCICO's parts.

delta = 6.0
g_list = [loss.Loss(y=d, f=functional.L1Norm()), delta * functional.L21Norm()]
C_list = [A, linop.FiniteDifference(x_true.shape, append=0)]

# %%
# Give each rule 50 iterations from :math:`\rho = (1, 1)`. Residual balancing (``"rb"``) and
# ``"sra"`` move both parameters together, while ``"mpsra"`` and the default, ``"auto"``, move each
# on its own.

solvers = {}
for penalty in ["fixed", "rb", "sra", "mpsra", "auto"]:
    solvers[penalty] = ADMM(
        f=None,
        g_list=g_list,
        C_list=C_list,
        rho_list=[1.0, 1.0],
        subproblem_solver=ct.PreconditionedCGSolver(),
        penalty=penalty,
        maxiter=50,
    )
    x = solvers[penalty].solve()
    objective = sum(g(C @ x) for g, C in zip(g_list, C_list, strict=True))
    rho = ", ".join(f"{value:.3g}" for value in solvers[penalty].rho_list)
    print(f"{penalty:>5}: objective {objective:.0f}, rho = ({rho})")

# %%
# Show each result beside the filtered back projection (FBP), with its signal-to-noise ratio.

fig = plt.figure(figsize=(10, 5.8), layout="constrained")
top, bottom = fig.subfigures(2, height_ratios=[2, 3.4])
images = {"FBP": A.fbp(d)} | {penalty: solver.x for penalty, solver in solvers.items()}
for ax, (name, image) in zip(top.subplots(1, 6), images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{name}: {metric.snr(x_true, image):.1f} dB")
    ax.set_axis_off()
axes = bottom.subplots(1, 2)
for penalty, solver in solvers.items():
    plot_convergence(solver, axes, label=penalty)

fig.savefig("ct_l1tv_mpadmm.png")
print("Saved ct_l1tv_mpadmm.png in the current folder.")
