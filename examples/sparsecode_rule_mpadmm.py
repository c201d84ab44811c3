r"""
Writing your own rule
=====================

A rule takes the record of one iteration and returns the next penalty parameters. This example
writes one as a function and one as a class with a memory, and tries them on non-negative sparse
coding in a dictionary :math:`D`:

.. math::
    \min_x \; \frac{1}{2} \| D x - y \|_2^2 + \lambda \| x \|_1
    \quad \text{subject to} \quad x \geq 0 \;.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scico import functional, linop, loss
from scico.optimize.admm import MatrixSubproblemSolver

from scico_mpadmm import ADMM, plot_convergence, rules

# %%
# Make a signal from 12 of the 200 atoms of a random dictionary.

rng = np.random.default_rng(0)
D = rng.normal(size=(80, 200))
x_true = np.zeros(200)
x_true[rng.choice(200, 12, replace=False)] = rng.uniform(0.5, 2, 12)
y = D @ x_true + 0.1 * rng.normal(size=80)

# %%
# The first rule balances each constraint's own residuals: it raises :math:`\rho_j` if the primal
# residual is much the larger, and lowers it if the dual one is. ``norm()`` gives a vector with an
# entry for each constraint. Written with ``jnp.where`` in place of ``if``, the rule is compiled
# into the iteration. The solver rescales the multipliers and updates the x-step by itself.


def balance(it: rules.Iteration) -> jax.Array:
    """Double or halve each penalty whose residuals are over ten times apart."""
    primal, dual = it.residual.norm(), it.rho * (it.Bz - it.Bz_old).norm()
    return it.rho * jnp.where(primal > 10 * dual, 2, jnp.where(dual > 10 * primal, 0.5, 1))


# %%
# The second takes the ratio :math:`\|\Delta y_j\| / \|B_j \Delta z\|` that MpSRA uses, but over
# five iterations instead of one, so it has to remember where it was. It also limits each change.


class Secant(rules.Rule):
    """Move each penalty towards the ratio of the distances that y and Bz have covered."""

    def init(self, it: rules.Iteration) -> tuple:
        return it.y, it.Bz

    def update(self, it: rules.Iteration, memory: tuple) -> tuple[jax.Array, tuple]:
        def change() -> tuple[jax.Array, tuple]:
            y, Bz = memory
            ratio = (it.y - y).norm() / (it.Bz - Bz).norm()  # NaN if neither has moved
            rho = jnp.where(jnp.isnan(ratio), it.rho, jnp.clip(ratio, it.rho / 5, it.rho * 5))
            return rho, (it.y, it.Bz)

        return jax.lax.cond(it.k % 5 == 4, change, lambda: (it.rho, memory))


# %%
# Pass either as ``penalty``, and count the iterations to a tolerance from a poor start. One problem
# does not rank rules, and these two lack the safeguards that ``"auto"`` has for long runs.

f = loss.SquaredL2Loss(y=jnp.array(y), A=linop.MatrixOperator(jnp.array(D)))
penalties = {"balance": balance, "Secant": Secant(), "auto": "auto"}
solvers = {}
for name, penalty in penalties.items():
    solver = ADMM(
        f=f,
        g_list=[2.0 * functional.L1Norm(), functional.NonNegativeIndicator()],
        C_list=[linop.Identity(200), linop.Identity(200)],
        rho_list=[0.01, 0.01],
        subproblem_solver=MatrixSubproblemSolver(),
        penalty=penalty,
        tol=1e-3,
        maxiter=1000,
    )
    solver.solve()
    print(f"{name}: {solver.itnum} iterations, compiled: {solver.compiled}")
    solvers[name] = solver

# %%
# Show the coefficients and the three runs.

fig = plt.figure(figsize=(9, 6.5), layout="constrained")
top, bottom = fig.subfigures(2)
ax = top.subplots()
ax.stem(x_true, linefmt="C7-", markerfmt="C7.", basefmt=" ", label="true")
ax.plot(solvers["Secant"].x, "C1x", markersize=4, label="found with Secant")
ax.set(xlabel="atom", ylabel="coefficient")
ax.legend(fontsize="small")
axes = bottom.subplots(1, 2)
for name, solver in solvers.items():
    plot_convergence(solver, axes, label=name)

fig.savefig("sparsecode_rule_mpadmm.png")
print("Saved sparsecode_rule_mpadmm.png in the current folder.")
