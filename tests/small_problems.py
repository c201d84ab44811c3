"""Small problems, as functions that return fresh arguments for an ADMM class."""

import jax.numpy as jnp
import numpy as np
import scico.numpy as snp
from scico import functional, linop, loss
from scico.optimize import admm


def flat(x):
    return np.concatenate(
        [np.ravel(part) for part in (x if isinstance(x, snp.BlockArray) else [x])]
    )


def distance(x, reference):
    return np.linalg.norm(flat(x) - flat(reference)) / np.linalg.norm(flat(reference))


def draw(seed, shape, dtype=np.float32):
    values = np.random.default_rng(seed).normal(size=(2, *shape))
    return jnp.asarray(
        values[0] + 1j * values[1] if np.dtype(dtype).kind == "c" else values[0], dtype
    )


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def pose(f, g_list, C_list, solver):
    return {"f": f, "g_list": g_list, "C_list": C_list, "subproblem_solver": solver}


def shrinkage(solver=None, weight=0.5, size=12):
    """The minimizer is soft(f.y, weight)."""
    f = loss.SquaredL2Loss(y=draw(0, (size,)))
    solver = solver or admm.LinearSubproblemSolver()
    return pose(f, [weight * functional.L1Norm()], [linop.Identity((size,))], solver)


def lasso(solver=None, dtype=np.float32, rows=20, weight=1.0):
    A = linop.MatrixOperator(draw(0, (rows, 12), dtype))
    return pose(
        loss.SquaredL2Loss(y=draw(1, (rows,), dtype), A=A),
        [weight * functional.L1Norm(), 0.3 * functional.SquaredL2Norm()],
        [linop.Identity((12,), dtype), linop.Diagonal(1 + 0.1 * draw(2, (12,), dtype))],
        solver or admm.MatrixSubproblemSolver(),
    )


def tight_cg(**kwargs):
    return admm.LinearSubproblemSolver(cg_kwargs={"tol": 1e-6}, **kwargs)


def deblur(solver=None, dtype=np.float32):
    psf = jnp.asarray(np.outer([1, 6, 1], [1, 6, 1]) / 64, dtype)
    A = linop.CircularConvolve(psf, (8, 9), input_dtype=dtype)
    return pose(
        loss.SquaredL2Loss(y=draw(0, (8, 9), dtype), A=A),
        [0.1 * functional.L21Norm(), 0.1 * functional.L1Norm()],
        [linop.FiniteDifference((8, 9), dtype, circular=True), linop.Identity((8, 9), dtype)],
        solver or admm.CircularConvolveSolver(),
    )


def without_f(solver=None):
    problem = deblur(solver)
    f = problem["f"]
    problem["g_list"].append(loss.SquaredL2Loss(y=f.y))
    problem["C_list"].append(f.A)
    return problem | {"f": None}


def _dictionary():
    shape = 2, 6, 7
    return linop.Sum(shape, axis=0) @ linop.CircularConvolve(draw(0, (2, 3, 3)) / 3, shape, ndims=2)


def sparse_coding():
    f = loss.SquaredL2Loss(y=draw(1, (6, 7)), A=_dictionary())
    solver = admm.FBlockCircularConvolveSolver(ndims=2, check_solve=True)
    return pose(f, [0.3 * functional.L1Norm()], [linop.Identity((2, 6, 7))], solver)


def sparse_coding_without_f():
    return pose(
        functional.ZeroFunctional(),
        [loss.SquaredL2Loss(y=draw(1, (6, 7))), 0.3 * functional.L1Norm()],
        [_dictionary(), linop.Identity((2, 6, 7))],
        admm.G0BlockCircularConvolveSolver(ndims=2, check_solve=True),
    )


def blocks(solver=None):
    """x is a BlockArray, and so is one z."""
    shape = (5,), (2, 3)
    y = snp.blockarray([draw(0, shape[0]), draw(1, shape[1])])
    first = linop.LinearOperator(shape, eval_fn=lambda x: jnp.diff(x[0]))
    g_list = [0.4 * functional.L1Norm(), 0.2 * functional.L1Norm()]
    return pose(
        loss.SquaredL2Loss(y=y), g_list, [linop.Identity(shape), first], solver or tight_cg()
    )


class Denoiser(functional.Functional):
    has_eval, has_prox = False, True

    def __init__(self, function):
        self.function = function

    def prox(self, v, lam=1.0, **kwargs):
        return self.function(v)


class OwnSolver(admm.SubproblemSolver):
    """A user's solver for `lasso`, which builds the penalty into a NumPy matrix."""

    def internal_init(self, admm):
        super().internal_init(admm)
        self.A = np.asarray(admm.f.A.A)
        pairs = zip(admm.rho_list, admm.C_list, strict=True)
        self.lhs = self.A.T @ self.A + np.diag(
            sum(r * np.asarray(C.diagonal) ** 2 for r, C in pairs)
        )

    def solve(self, x0):
        a = self.admm
        terms = zip(a.rho_list, a.C_list, a.z_list, a.u_list, strict=True)
        rhs = self.A.T @ a.f.y + sum(r * C.adj(z - u) for r, C, z, u in terms)
        return jnp.asarray(np.linalg.solve(self.lhs, rhs), x0.dtype)
