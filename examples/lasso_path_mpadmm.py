r"""
A regularisation path in one call
=================================

The lasso

.. math::
    \min_x \; \frac{1}{2} \| A x - y \|_2^2 + \lambda \| x \|_1

wants another :math:`\rho` for every :math:`\lambda`. Under ``jax.vmap`` each member of the batch
finds its own, so the whole path is one call with nothing to tune.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scico import functional, linop, loss

from scico_mpadmm import ADMM

# %%
# Six of 40 coefficients are not zero, and there are 60 noisy measurements.

rng = np.random.default_rng(0)
A = jnp.array(rng.normal(size=(60, 40)), np.float32)
x_true = np.r_[3, -2.5, 2, -1.5, 1, 0.7, np.zeros(34)]
y = jnp.array(A @ x_true + rng.normal(size=60), np.float32)

# %%
# Make the solver inside the function that is mapped, and return whatever is wanted of it.


def lasso(weight: jax.Array) -> tuple[jax.Array, ...]:
    """Return the minimizer, whether it was reached, the iterations and the last penalty."""
    solver = ADMM(
        f=loss.SquaredL2Loss(y=y, A=linop.MatrixOperator(A)),
        g_list=[weight * functional.L1Norm()],
        C_list=[linop.Identity((40,))],
        tol=1e-4,
        maxiter=500,
    )
    return solver.solve(), solver.converged, solver.itnum, solver.rho_list[0]


# %%
# Above :math:`\| A^T y \|_\infty` the minimizer is zero. Go down from there by three decades.

weights = jnp.abs(A.T @ y).max() * jnp.logspace(-3, 0, 100)
path, converged, iterations, rho = jax.jit(jax.vmap(lasso))(weights)
print(
    f"{converged.sum()} of 100 converged, in {iterations.min()} to {iterations.max()} iterations."
)

# %%
# The six true coefficients are the last to leave as :math:`\lambda` grows.

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogx(weights, path[:, 6:], color="0.75", linewidth=0.8)
left.semilogx(weights, path[:, :6])
left.set(xlabel=r"$\lambda$", ylabel="coefficient", title="The path")
right.loglog(weights, rho, ".")
right.set(xlabel=r"$\lambda$", ylabel=r"last $\rho$", title="Each solve has its own penalty")

fig.savefig("lasso_path_mpadmm.png")
print("Saved lasso_path_mpadmm.png in the current folder.")
