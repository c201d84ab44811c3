"""The quadratic functional."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop

from ._control import at_once, is_traced
from ._sums import inner
from ._trees import numpy_for


class Quadratic(functional.Functional):
    r"""The quadratic functional

    .. math::
        \frac{1}{2} x^T Q x + q^T x \;,

    with conjugate transposes and real parts for complex data.

    Args:
        Q: Positive semidefinite matrix, of which only the symmetric part counts, or a
            self-adjoint :class:`~scico.linop.LinearOperator`.
        q: Linear term. Zero by default.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import Quadratic
        >>> f = Quadratic(np.diag([2.0, 4.0]), [1.0, 0.0])
        >>> print(f(np.ones(2)))
        4.0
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
    if is_traced(value):
        given = jnp.asarray(value)
        return given if given.dtype.kind in "fc" else given.astype(float)
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers; got {type(value).__name__}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinite values.")
    with at_once():
        return jax.device_put(array if array.dtype.kind in "fc" else array.astype(float))


def _symmetric(Q: jax.Array) -> jax.Array:
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise ValueError(f"Q must be a square matrix; got shape {Q.shape}.")
    matrix = numpy_for(Q).asarray(Q)
    with at_once():
        return jax.device_put((matrix + matrix.conj().T) / 2)
