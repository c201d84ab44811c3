r"""
Consensus regression over unlike data blocks
============================================

Four instruments measure the same sparse vector, each with its own gain, noise and number of
readings. With :math:`\sigma_j` the noise of block :math:`j`, the estimate solves

.. math::
    \min_x \; \lambda \| x \|_1 + \sum_j \frac{1}{2 \sigma_j^2} \| A_j x - y_j \|_2^2 \;.

In consensus ADMM each block fits a copy :math:`z_j` to its own data, and the constraints
:math:`x - z_j = 0` make the copies agree. Each block gets its own :math:`\rho_j`, which comes out
high for a precise block and low for a vague one.
"""

import matplotlib.pyplot as plt
import numpy as np
import scico.numpy as snp
from scico import functional, linop, loss

from scico_mpadmm import MulticonstraintADMM, plot_convergence

# %%
# Make the blocks. The most precise has too few readings to find the 40 unknowns alone.

rng = np.random.default_rng(0)
x_true = np.zeros(40)
x_true[rng.choice(40, 10, replace=False)] = rng.normal(size=10)

losses = []
for readings, gain, sigma in [(15, 10.0, 0.3), (60, 1.0, 0.3), (200, 1.0, 3.0), (100, 0.1, 3.0)]:
    A = gain * rng.normal(size=(readings, 40))
    y = A @ x_true + sigma * rng.normal(size=readings)
    operator = linop.MatrixOperator(snp.array(A))
    losses.append(loss.SquaredL2Loss(y=snp.array(y), A=operator, scale=0.5 / sigma**2))

# %%
# A list of functionals for ``g`` gives each constraint a variable of its own, and the numbers 1 and
# -1 stand for multiples of the identity.


def run(penalty: str, rho: float | None, maxiter: int = 50) -> MulticonstraintADMM:
    """Return a solver that has run from `rho`."""
    solver = MulticonstraintADMM(
        f=30.0 * functional.L1Norm(),
        g=losses,
        A_list=[1] * 4,
        B_list=[-1] * 4,
        rho_list=rho,
        penalty=penalty,
        maxiter=maxiter,
    )
    solver.solve()
    return solver


# %%
# Compare the default rule, given no start at all, with the best common fixed :math:`\rho` that a
# search of 21 runs finds. The measure is the distance from the result of a long run. The two end
# about equally near it, so the gain here is that one run does the work of the search.

x_min = run("auto", None, maxiter=3000).x


def distance(solver: MulticonstraintADMM) -> float:
    """Return the relative distance of the solver's x from the minimizer."""
    return float(np.linalg.norm(solver.x - x_min) / np.linalg.norm(x_min))


auto = run("auto", None)
fixed = min((run("fixed", rho) for rho in np.logspace(0, 5, 21)), key=distance)
for name, solver in [("Best common rho", fixed), ("auto", auto)]:
    rho = ", ".join(f"{value:.3g}" for value in solver.rho_list)
    print(f"{name}: distance {distance(solver):.1e} with rho = ({rho})")

# %%
# Show the estimate and both runs.

fig = plt.figure(figsize=(9, 6.5), layout="constrained")
top, bottom = fig.subfigures(2)
ax = top.subplots()
ax.stem(x_true, linefmt="C7-", markerfmt="C7o", basefmt=" ", label="true")
ax.plot(auto.x, "C0x", label="estimated")
ax.set(xlabel="index", ylabel="coefficient")
ax.legend(fontsize="small")
axes = bottom.subplots(1, 2)
plot_convergence(auto, axes, label="auto")
plot_convergence(fixed, axes, label=r"best common $\rho$")

fig.savefig("regression_consensus_mpadmm.png")
print("Saved regression_consensus_mpadmm.png in the current folder.")
