"""Minimizers of CT problems, found without ADMM: by PDHG in NumPy, in double precision."""

import jax
import numpy as np
from scipy import sparse

ROUND = 500  # iterations from one restart to the next
BALANCE = 0.1  # of the image's steps against the multipliers', for an image with values up to 1


def tv_minimizer(A, sinogram, weight, squared=False, nonnegative=False):
    """Minimise the l1, or half the `squared` l2, misfit of A x plus `weight` times the TV of x."""
    y, side = np.ravel(sinogram), A.input_shape[0]
    pixels = np.eye(side**2, dtype=np.float32).reshape(-1, side, side)
    projection = np.reshape(jax.vmap(A)(pixels), (side**2, -1)).T
    step = np.diff(np.eye(side), axis=0, append=np.eye(side)[-1:])  # the last difference is zero
    gradient = sparse.kron(step, np.eye(side)), sparse.kron(np.eye(side), step)
    K = sparse.vstack([sparse.csr_array(projection), *(weight * D for D in gradient)], "csr", float)
    K.eliminate_zeros()
    adjoint = K.T.tocsr()

    # Pock and Chambolle's diagonal steps. Both differences at a pixel must have the same one.
    tau = BALANCE / np.ravel(abs(K).sum(axis=0))
    sigma = 1 / (BALANCE * np.maximum(np.ravel(abs(K).sum(axis=1)), 1))
    sigma[y.size :] = 1 / (BALANCE * 2 * weight)

    def iterate(x, dual):
        new = x - tau * (adjoint @ dual)
        if nonnegative:
            new = np.maximum(new, 0)
        dual = dual + sigma * (K @ (2 * new - x))
        fit, edges = dual[: y.size], dual[y.size :].reshape(2, -1)
        fit -= sigma[: y.size] * y
        fit[:] = fit / (1 + sigma[: y.size]) if squared else np.clip(fit, -1, 1)
        edges /= np.maximum(np.sqrt(np.sum(edges**2, axis=0)), 1)
        return new, dual

    x, dual = np.zeros(K.shape[1]), np.zeros(K.shape[0])
    for _ in range(100):
        start, total_x, total_dual = x, 0, 0
        for _ in range(ROUND):
            x, dual = iterate(x, dual)
            total_x, total_dual = total_x + x, total_dual + dual
        x, dual = total_x / ROUND, total_dual / ROUND
        if np.linalg.norm(x - start) < 1e-4 * np.linalg.norm(x):
            return x.reshape(side, side)
    raise AssertionError("The reference minimizer has not converged.")
