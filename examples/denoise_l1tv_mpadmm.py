r"""
ℓ1-TV denoising from any starting penalty
=========================================

Salt-and-pepper noise is removed from an image :math:`y` by solving

.. math::
    \min_x \; \| x - y \|_1 + \lambda \| \nabla x \|_{2,1} \;,

with the constraints :math:`z_0 = x` and :math:`z_1 = \nabla x`. How fast ADMM gets there depends on
its penalty parameters. This example starts them from values twelve orders of magnitude apart.
"""

import matplotlib.pyplot as plt
import numpy as np
import scico.data
import scico.numpy as snp
from scico import functional, linop, loss, metric
from scico.optimize.admm import CircularConvolveSolver

from scico_mpadmm import ADMM, ct, plot_convergence

# %%
# Replace 30% of the pixels of a photograph by black or white.

x_true = snp.array(scico.data.kodim23(asfloat=True)[160:288, 140:268].mean(axis=-1))
y = snp.array(ct.salt_and_pepper(x_true, fraction=0.3))

# %%
# Set up the problem. Both operators are convolutions, so the x-step takes a pair of FFTs.

g_list = [loss.Loss(y=y, f=functional.L1Norm()), 0.7 * functional.L21Norm()]
C_list = [linop.Identity(y.shape), linop.FiniteDifference(y.shape, circular=True)]


def run(penalty: str, rho: float | None, maxiter: int = 100) -> ADMM:
    """Return a solver that has run from `rho`."""
    solver = ADMM(
        f=None,
        g_list=g_list,
        C_list=C_list,
        rho_list=rho,
        x0=y,
        subproblem_solver=CircularConvolveSolver(),
        penalty=penalty,
        maxiter=maxiter,
    )
    solver.solve()
    return solver


def objective(solver: ADMM) -> float:
    """Return the objective at the solver's x. Its own statistics evaluate it at z instead."""
    return float(sum(g(C @ solver.x) for g, C in zip(g_list, C_list, strict=True)))


# %%
# Run 100 iterations from each start, and measure how far the objective is above that of a long run.
# The default rule, ``"auto"``, discards a start that is far from what the problem suggests, so most
# of its runs end alike. The paper's ``"mpsra"`` has only the iterates to go by.

least = objective(run("auto", None, maxiter=3000))
starts = np.logspace(-6, 6, 13)
solvers = {name: [run(name, rho) for rho in starts] for name in ["fixed", "mpsra", "auto"]}
excess = {name: [objective(s) / least - 1 for s in runs] for name, runs in solvers.items()}
for name, values in excess.items():
    print(f"{name:>5}: relative excess from {min(values):.1e} to {max(values):.1e}")

# %%
# Show the result of the highest start, the sweep, and three of the runs of ``"auto"``.

fig = plt.figure(figsize=(9, 6.5), layout="constrained")
top, bottom = fig.subfigures(2)
*pictures, sweep = top.subplots(1, 3, width_ratios=[1, 1, 1.2])
images = {"Noisy": y, r"auto from $\rho = 10^6$": solvers["auto"][-1].x}
for ax, (name, image) in zip(pictures, images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{name}: {metric.psnr(x_true, image, signal_range=1):.1f} dB")
    ax.set_axis_off()
for (name, values), style in zip(excess.items(), ["C7s:", "C4^--", "ko-"], strict=True):
    sweep.loglog(starts, values, style, markersize=4, label=name)
sweep.set(xlabel=r"starting $\rho$", ylabel="relative excess of the objective")
sweep.legend(fontsize="small")
axes = bottom.subplots(1, 2)
for rho, solver in zip(starts[::6], solvers["auto"][::6], strict=True):
    plot_convergence(solver, axes, label=f"auto from {rho:g}")

fig.savefig("denoise_l1tv_mpadmm.png")
print("Saved denoise_l1tv_mpadmm.png in the current folder.")
