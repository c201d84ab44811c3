"""Proxes and x-steps as users write them, some exact and some not."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional
from scico.optimize import admm

MOST_STEPS = 300  # of a loop to a tolerance


def _while(xp, go_on, body, value):
    if xp is jnp:
        return jax.lax.while_loop(go_on, body, value)
    while go_on(value):
        value = body(value)
    return value


class Own(functional.Functional):
    """A functional whose value and prox are written for `xp`, which is NumPy or ``jax.numpy``.

    Args:
        language: "jax", "numpy", or "callback" for NumPy behind ``jax.pure_callback``.
    """

    has_eval = has_prox = True

    def __init__(self, language="jax"):
        self.language = language

    def __call__(self, z):
        return self.value(np, np.asarray(z)) if self.language == "numpy" else self.value(jnp, z)

    def prox(self, v, lam=1.0, **kwargs):
        if self.language == "jax":
            return self._compiled(v, lam)
        if self.language == "numpy":
            return jnp.asarray(self._on_host(v, lam))
        return jax.pure_callback(self._on_host, jax.ShapeDtypeStruct(v.shape, v.dtype), v, lam)

    @partial(jax.jit, static_argnums=0)
    def _compiled(self, v, lam):
        return self.proximal(jnp, v, lam)

    def _on_host(self, v, lam):
        return self.proximal(np, np.asarray(v), float(lam)).astype(v.dtype)


class Absolute(Own):
    def value(self, xp, z):
        return abs(z).sum()

    def proximal(self, xp, v, lam):
        return v - xp.clip(v, -lam, lam)


class ThreeHalves(Own):
    """The sum of |z| to the power 1.5, whose closed form cancels at long steps."""

    def value(self, xp, z):
        return (abs(z) ** 1.5).sum()

    def proximal(self, xp, v, lam):
        return xp.sign(v) * (xp.sqrt(9 / 16 * lam**2 + abs(v)) - 3 / 4 * lam) ** 2


class Indicator(Own):
    """That of a set. Its value is zero even outside, as users often have it."""

    def value(self, xp, z):
        return 0.0


class Box(Indicator):
    def proximal(self, xp, v, lam):
        return xp.clip(v, -0.1, 1.0)


class Floor(functional.NonNegativeIndicator):
    """A lower bound."""

    def __init__(self, least):
        self.least = least

    def __call__(self, z):
        return jnp.where(z.min() >= self.least, 0.0, jnp.inf)

    def prox(self, v, lam=1.0, **kwargs):
        return jnp.maximum(v, self.least)


class Budget(Indicator):
    """The points whose mean magnitude is at most 0.4, found by bisection."""

    def proximal(self, xp, v, lam):
        def halve(ends):
            low, high = ends
            middle = (low + high) / 2
            over = xp.maximum(abs(v) - middle, 0).mean() > 0.4
            return xp.where(over, middle, low), xp.where(over, high, middle)

        top = abs(v).max()
        cut = _while(xp, lambda e: e[1] - e[0] > 1e-6 * top, halve, (0 * top, top))[0]
        return v - xp.clip(v, -cut, cut)


class Iterated(Own):
    """A prox by `steps` inner steps, or fewer if they change it by under `tol` of its size."""

    def __init__(self, language="jax", steps=MOST_STEPS, tol=0.0):
        super().__init__(language)
        self.steps, self.tol = steps, tol

    def _repeated(self, xp, step, start):
        def go_on(carry):
            count, last, new = carry
            moving = abs(new - last).max() > self.tol * abs(new).max()
            return (count < self.steps) & moving

        return _while(xp, go_on, lambda c: (c[0] + 1, c[2], step(c[2])), (1, start, step(start)))[2]


class TotalVariation(Iterated):
    """Periodic and isotropic, by Chambolle's projections."""

    def _gradient(self, xp, z):
        return xp.stack([xp.roll(z, -1, axis) - z for axis in range(z.ndim)])

    def value(self, xp, z):
        return xp.sqrt((self._gradient(xp, z) ** 2).sum(0)).sum()

    def proximal(self, xp, v, lam):
        def divergence(p):
            return sum(p[axis] - xp.roll(p[axis], 1, axis) for axis in range(v.ndim))

        def step(p):
            ascent = self._gradient(xp, divergence(p) - v / lam) / (4 * v.ndim)
            return (p + ascent) / (1 + xp.sqrt((ascent**2).sum(0)))

        start = xp.zeros((v.ndim, *v.shape), v.dtype)
        return v - lam * divergence(self._repeated(xp, step, start))


class Charbonnier(Iterated):
    """The sum of √(z² + 0.01), by reweighted least squares."""

    def value(self, xp, z):
        return xp.sqrt(z**2 + 0.01).sum()

    def proximal(self, xp, v, lam):
        return self._repeated(xp, lambda z: v / (1 + lam / xp.sqrt(z**2 + 0.01)), v)


def _matrix(op):
    columns = jax.jacfwd(op)(jnp.zeros(op.input_shape, op.input_dtype))
    return np.asarray(columns, float).reshape(-1, op.input_size)


class OwnStep(admm.SubproblemSolver):
    """An x-step for least squares, by dense matrices.

    Args:
        rho_list: The script's penalties, which some steps take to stay as they are.

    Attributes:
        follows: Whether it solves the right equations at any penalty.
    """

    follows = False

    def __init__(self, rho_list):
        self.rho_list = list(rho_list)
        self.matrices = None

    def internal_init(self, solver):
        self.admm = solver
        if self.matrices is not None:
            return
        self.matrices = [*map(_matrix, solver.C_list)]
        self.curvature, self.pull = 0.0, 0.0
        if f := solver.f:
            A = _matrix(f.A)
            weighted = 2 * f.scale * A.T * np.ravel(f.W.diagonal)
            self.curvature, self.pull = weighted @ A, weighted @ np.ravel(f.y)
        self.grams = [C.T @ C for C in self.matrices]
        self.inverse = self.inverted(self.rho_list)

    def lhs(self, rho_list):
        return self.curvature + sum(r * G for r, G in zip(rho_list, self.grams, strict=True))

    def rhs(self, rho_list):
        terms = zip(rho_list, self.matrices, self.admm.z_list, self.admm.u_list, strict=True)
        return self.pull + sum(r * C.T @ np.ravel(z - u) for r, C, z, u in terms)

    def inverted(self, rho_list):
        return np.linalg.pinv(self.lhs(rho_list), 1e-10, hermitian=True)

    def descended(self, rho_list, x, steps=4):
        """Take some steps of steepest descent."""
        lhs, rhs = self.lhs(rho_list), self.rhs(rho_list)
        for _ in range(steps):
            r = rhs - lhs @ x
            x = x + r * (r @ r) / (r @ lhs @ r + 1e-300)
        return x

    def solve(self, x0):
        return jnp.asarray(self.solution(np.ravel(x0)).reshape(x0.shape), x0.dtype)


class Refactorised(OwnStep):
    """Builds its inverse in ``internal_init``, as SCICO's solvers do."""

    follows = True

    def internal_init(self, solver):
        super().internal_init(solver)
        self.inverse = self.inverted(solver.rho_list)

    def solution(self, x):
        return self.inverse @ self.rhs(self.admm.rho_list)


class FactorisedOnce(OwnStep):
    """Never reads ``rho_list``."""

    def solution(self, x):
        return self.inverse @ self.rhs(self.rho_list)


class HalfFollowing(OwnStep):
    """Reads ``rho_list`` for the right-hand side alone."""

    def solution(self, x):
        return self.inverse @ self.rhs(self.admm.rho_list)


class FewSteps(OwnStep):
    """Is inexact, but reads ``rho_list``."""

    def solution(self, x):
        return self.descended(self.admm.rho_list, x)


class FewStaleSteps(OwnStep):
    """Is inexact, and never reads ``rho_list``."""

    def solution(self, x):
        return self.descended(self.rho_list, x)


class Linearised(OwnStep):
    """Takes one gradient step, of a length that is safe for the script's penalties alone."""

    length = None

    def solution(self, x):
        self.length = self.length or 1 / np.linalg.norm(self.lhs(self.rho_list), 2)
        rho_list = self.admm.rho_list
        return x + self.length * (self.rhs(rho_list) - self.lhs(rho_list) @ x)


class Subclassed(admm.LinearSubproblemSolver):
    """SCICO's CG at its default tolerance, in a class that the solver does not know."""

    follows = True

    def __init__(self, rho_list):
        super().__init__()
