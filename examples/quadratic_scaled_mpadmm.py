r"""
Badly scaled constraints in the general form
============================================

``MulticonstraintADMM`` takes constraints that involve both variables, as in

.. math::
    \min_{x, z} \; \frac{1}{2} x^T Q x + q^T x + \frac{1}{2} z^T R z + r^T z
    \quad \text{subject to} \quad s_j (a_j^T x + b_j^T z) = s_j c_j \;.

The factors :math:`s_j` stand for the units in which each constraint happens to be written. They do
not change the solution, but they turn the penalty :math:`\rho_j` into :math:`s_j^2 \rho_j`. No
single :math:`\rho` can undo that, whereas one for each constraint can.
"""

import matplotlib.pyplot as plt
import numpy as np

from scico_mpadmm import MulticonstraintADMM, Quadratic, plot_convergence

# %%
# Draw a random problem with six constraints, and solve its optimality conditions directly.

M, N, J = 15, 13, 6
rng = np.random.default_rng(0)
Q, R = (root.T @ root for root in (rng.normal(size=(2 * n, n)) for n in (M, N)))
q, r, c = rng.normal(size=M), rng.normal(size=N), rng.normal(size=J)
A, B = rng.normal(size=(J, M)), rng.normal(size=(J, N))

kkt = np.block([[Q, np.zeros((M, N)), A.T], [np.zeros((N, M)), R, B.T], [A, B, np.zeros((J, J))]])
x_exact = np.linalg.solve(kkt, np.concatenate([-q, -r, c]))[:M]

# %%
# Spread the :math:`s_j` ever more widely about 1, and run 50 iterations from :math:`\rho_j = 1`.
# With ``per_row=True`` each row of the matrices is a constraint with a penalty of its own.

spreads = [1, 10, 100, 1000, 10000]
errors = {"fixed": [], "sra": [], "mpsra": [], "auto": []}
for spread in spreads:
    s = np.geomspace(spread**-0.5, spread**0.5, J)
    for penalty in errors:
        solver = MulticonstraintADMM(
            f=Quadratic(Q, q),
            g=Quadratic(R, r),
            A_list=s[:, None] * A,
            B_list=s[:, None] * B,
            c_list=s * c,
            rho_list=1.0,
            per_row=True,
            penalty=penalty,
            maxiter=50,
        )
        x = solver.solve()
        errors[penalty].append(np.linalg.norm(x - x_exact) / np.linalg.norm(x_exact))

# %%
# In the last run, of ``"auto"`` on the widest spread, the :math:`\rho_j` make up for the units.

print("rho_j:      ", *(f"{value:8.1e}" for value in solver.rho_list))
print("rho_j s_j^2:", *(f"{value:8.1e}" for value in solver.rho_list * s**2))

# %%
# Plot the errors, and that run. In single precision, errors near :math:`10^{-6}` are round-off.

fig = plt.figure(figsize=(9, 6.5), layout="constrained")
top, bottom = fig.subfigures(2)
ax = top.subplots()
for penalty, values in errors.items():
    ax.loglog(spreads, values, "o-", label=penalty)
ax.set(xlabel=r"largest $s_j$ / smallest $s_j$", ylabel="relative error after 50 iterations")
ax.legend(fontsize="small")
bottom.suptitle("auto, on the widest spread")
plot_convergence(solver, bottom.subplots(1, 2))

fig.savefig("quadratic_scaled_mpadmm.png")
print("Saved quadratic_scaled_mpadmm.png in the current folder.")
