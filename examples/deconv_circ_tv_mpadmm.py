r"""
Deblurring with bounds and the FFT solver
=========================================

An image whose values lie between 0 and 1 is recovered from a blurred and noisy copy :math:`y` by
solving

.. math::
    \min_x \; \frac{1}{2} \| h * x - y \|_2^2 + \lambda \| \nabla x \|_{2,1}
    \quad \text{subject to} \quad 0 \leq x \leq 1 \;.

With periodic boundaries SCICO's ``CircularConvolveSolver`` does the x-step exactly, by FFTs. It is
passed as usual, and follows the penalty parameters as they change.
"""

import matplotlib.pyplot as plt
import numpy as np
import scico.numpy as snp
from scico import functional, linop, loss, metric
from scico.optimize.admm import CircularConvolveSolver

from scico_mpadmm import ADMM, ct, plot_convergence

# %%
# Blur a star with a Gaussian, and add noise.

x_true = snp.array(ct.siemens_star(160, sectors=32))
bell = np.exp(-0.5 * (np.arange(-9, 10) / 3) ** 2)
h = snp.array(np.outer(bell, bell) / bell.sum() ** 2)
A = linop.CircularConvolve(h, x_true.shape, h_center=(9, 9))
y = A @ x_true + 0.02 * np.random.default_rng(0).standard_normal(x_true.shape, np.float32)

# %%
# The bounds enter as the indicator function of a box, whose prox clips.


class UnitBox(functional.Functional):
    """Zero if all values lie between 0 and 1, and infinite otherwise."""

    has_eval = True
    has_prox = True

    def __call__(self, x: snp.Array) -> snp.Array:
        return snp.where(snp.all((x >= 0) & (x <= 1)), 0.0, snp.inf)

    def prox(self, v: snp.Array, lam: float = 1.0, **kwargs: object) -> snp.Array:
        return snp.clip(v, 0, 1)


# %%
# Solve with the bounds and without. No ``rho_list`` is given, and ``tol`` ends each run.

f = loss.SquaredL2Loss(y=y, A=A)
tv, gradient = 2e-3 * functional.L21Norm(), linop.FiniteDifference(y.shape, circular=True)
terms = {
    "TV": ([tv], [gradient]),
    "TV and bounds": ([tv, UnitBox()], [gradient, linop.Identity(y.shape)]),
}
solvers = {}
for name, (g_list, C_list) in terms.items():
    solver = ADMM(
        f, g_list, C_list, subproblem_solver=CircularConvolveSolver(), tol=1e-3, maxiter=2000
    )
    x = solver.solve()
    print(f"{name}: {solver.itnum} iterations, values from {x.min():.3f} to {x.max():.3f}")
    solvers[name] = solver

# %%
# The iterate :math:`x` meets the bounds only in the limit; ``z_list[1]`` meets them exactly. They
# help here because most of the star's pixels lie on them. In the plot, :math:`\rho_0` belongs to
# the TV and :math:`\rho_1` to the bounds.

bounded = solvers["TV and bounds"]
images = {"Blurred": y, "TV": solvers["TV"].x, "TV and bounds": bounded.z_list[1]}

fig = plt.figure(figsize=(9, 6.8), layout="constrained")
top, bottom = fig.subfigures(2, height_ratios=[1.1, 1])
for ax, (name, image) in zip(top.subplots(1, 3), images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{name}: {metric.psnr(x_true, image, signal_range=1):.1f} dB")
    ax.set_axis_off()
plot_convergence(bounded, bottom.subplots(1, 2))

fig.savefig("deconv_circ_tv_mpadmm.png")
print("Saved deconv_circ_tv_mpadmm.png in the current folder.")
