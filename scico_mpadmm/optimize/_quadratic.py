"""The quadratic functional, and the quadratic form behind SCICO's squared norms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss

from ..rules._record import inner


class Quadratic(functional.Functional):
    r"""The quadratic functional

    .. math::
        \frac{1}{2} x^T Q x + q^T x \;,

    with conjugate transposes and real parts for complex data.

    Args:
        Q: Positive semidefinite matrix, of which only the symmetric part counts, or a
            self-adjoint :class:`~scico.linop.LinearOperator`.
        q: Linear term. Zero by default.
    """

    has_eval = True
    has_prox = True

    def __init__(self, Q: Any, q: Any = None) -> None:
        if isinstance(Q, linop.MatrixOperator) and len(Q.input_shape) == 1:
            Q = Q.A
        if not isinstance(Q, linop.LinearOperator):
            Q = linop.MatrixOperator(_symmetric(as_array("Q", Q)))
        if Q.input_shape != Q.output_shape:
            raise ValueError(f"Q must be square; it maps {Q.input_shape} to {Q.output_shape}.")
        self.Q = Q
        self.q = as_array("q", np.zeros(Q.input_shape, Q.input_dtype) if q is None else q)
        if self.q.shape != Q.input_shape:
            raise ValueError(f"q must have shape {Q.input_shape} to match Q; got {self.q.shape}.")
        super().__init__()

    def __call__(self, x: Any) -> jax.Array:
        return inner(x, 0.5 * self.Q(x) + self.q)

    def prox(self, v: Any, lam: float = 1.0, **kwargs: Any) -> jax.Array:
        r"""Return :math:`(I + \lambda Q)^{-1} (v - \lambda q)`."""
        rhs = v - lam * self.q
        if isinstance(self.Q, linop.MatrixOperator) and rhs.ndim == 1:
            return jnp.linalg.solve(jnp.eye(rhs.size, dtype=rhs.dtype) + lam * self.Q.A, rhs)
        tol = 10 * float(jnp.finfo(rhs.dtype).eps)
        return jax.scipy.sparse.linalg.cg(lambda x: x + lam * self.Q(x), rhs, tol=tol)[0]


def as_array(name: str, value: Any) -> jax.Array:
    """Convert a matrix or vector argument to a finite floating-point array."""
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers; got {type(value).__name__}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinite values.")
    return jax.device_put(array if array.dtype.kind in "fc" else array.astype(float))


def _symmetric(Q: jax.Array) -> jax.Array:
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise ValueError(f"Q must be a square matrix; got shape {Q.shape}.")
    matrix = np.asarray(Q)
    return jax.device_put((matrix + matrix.conj().T) / 2)


class QuadraticForm(NamedTuple):
    """A functional with gradient ``hessian(x) - pull()``.

    Attributes:
        hessian: Applies the Hessian.
        pull: Returns minus the gradient at zero.
        matrix: Returns the Hessian on vectors in NumPy: a matrix, a diagonal or a number.
    """

    hessian: Callable[[Any], Any]
    pull: Callable[[], Any]
    matrix: Callable[[], Any]


def quadratic_form(f: Any, weight: Any = 1.0) -> QuadraticForm | None:
    """Return the form of `weight` times `f`, or ``None`` if `f` is not known to be quadratic."""
    if f is None or isinstance(f, functional.ZeroFunctional):
        return QuadraticForm(lambda x: 0.0, lambda: 0.0, lambda: 0.0)
    if type(f) is functional.ScaledFunctional:
        return quadratic_form(f.functional, weight * f.scale)
    if type(f) is functional.SquaredL2Norm:
        return QuadraticForm(lambda x: 2 * weight * x, lambda: 0.0, lambda: 2 * float(weight))
    if isinstance(f, Quadratic):
        return QuadraticForm(
            lambda x: weight * f.Q(x), lambda: -weight * f.q, lambda: float(weight) * dense(f.Q)
        )
    if isinstance(f, loss.SquaredL2Loss) and isinstance(f.A, linop.LinearOperator):
        factor = 2.0 * weight * f.scale
        return QuadraticForm(
            lambda x: weight * f.hessian(x),
            lambda: factor * f.A.adj(f.W.diagonal * f.y),
            lambda: float(factor) * gram(dense(f.A), np.ravel(f.W.diagonal)),
        )
    return None


def dense(op: Any) -> np.ndarray:
    """Return an operator on vectors in NumPy: its diagonal if it is diagonal, else its matrix."""
    if isinstance(op, linop.Diagonal):
        return np.broadcast_to(np.asarray(op.diagonal), op.input_shape)
    return np.asarray(op.A)


def gram(matrix: Any, weight: Any) -> Any:
    """Return :math:`M^H W M` for a result of :func:`dense` and a number or diagonal :math:`W`."""
    if matrix.ndim == 1:
        return matrix.conj() * weight * matrix
    return (matrix.conj().T * weight) @ matrix
