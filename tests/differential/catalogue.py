"""SCICO's linear operators and convex functionals, each as a function that draws one at random.

A `source` supplies the random numbers, so that under ``jax.jit`` the arrays can be placeholders.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scico.numpy as snp
from scico import functional, linop, loss, operator
from scico.linop import optics
from scico.linop.xray import XRayTransform2D, XRayTransform3D
from scico.linop.xray.abel import AbelTransform
from scico.linop.xray.symcone import SymConeXRayTransform
from scico.numpy.util import is_nested


class Source:
    """Seeded random choices. Every array and weight is multiplied by `one`, which may be traced."""

    def __init__(self, seed, one=1.0):
        self.rng, self.one = np.random.default_rng(seed), one

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def decades(self, low, high):
        return float(10 ** self.rng.uniform(low, high))

    def array(self, values, dtype):
        return jnp.asarray(np.asarray(values, dtype)) * self.one

    def normal(self, shape, dtype):
        if is_nested(shape):
            return snp.blockarray([self.normal(block, dtype) for block in shape])
        real, imaginary = self.rng.normal(size=(2, *map(int, shape)))
        return self.array(real + 1j * imaginary if is_complex(dtype) else real, dtype)


def is_complex(dtype):
    return np.dtype(dtype).kind == "c"


def identity(source, shape, dtype):
    return linop.Identity(shape, dtype)


def scaled_identity(source, shape, dtype):
    return linop.ScaledIdentity(source.decades(-1, 1), shape, input_dtype=dtype)


def diagonal(source, shape, dtype):
    return linop.Diagonal(source.normal(shape, dtype))


def uneven_diagonal(source, shape, dtype):
    return linop.Diagonal(source.array(10 ** source.rng.uniform(-1.5, 0.5, shape), dtype))


def mask(source, shape, dtype):
    return linop.Diagonal(source.array(source.rng.random(shape) < 0.6, dtype))


def matrix(source, shape, dtype):
    rows = source.pick([shape[0] // 2, 2 * shape[0]])
    entries = source.normal((rows, shape[0]), dtype) / rows**0.5
    return linop.MatrixOperator(entries, input_cols=shape[1] if len(shape) == 2 else 0)


def _kernel(source, ndim, dtype):
    if source.chance(0.3):
        return source.normal((3,) * ndim, dtype) / 3 ** (ndim / 2)
    squares = np.sum(np.mgrid[(slice(-1, 2),) * ndim] ** 2, axis=0)
    blur = np.exp(-squares / source.rng.uniform(0.7, 4))
    return source.array(blur / blur.sum(), dtype)


def convolve(source, shape, dtype):
    mode = source.pick(["full", "same", "valid"])
    return linop.Convolve(_kernel(source, len(shape), dtype), shape, dtype, mode=mode)


def circular_convolve(source, shape, dtype):
    return linop.CircularConvolve(_kernel(source, len(shape), dtype), shape, input_dtype=dtype)


def convolve_rows(source, shape, dtype):
    return linop.CircularConvolve(_kernel(source, 1, dtype), shape, ndims=1, input_dtype=dtype)


def differences(source, shape, dtype):
    edge = source.pick([{"append": 0}, {"append": 0}, {}, {"prepend": 1}, {"append": 1}])
    return linop.FiniteDifference(shape, dtype, **edge)


def circular_differences(source, shape, dtype):
    return linop.FiniteDifference(shape, dtype, circular=True)


def single_axis_differences(source, shape, dtype):
    axis = int(source.rng.integers(len(shape)))
    return linop.SingleAxisFiniteDifference(shape, dtype, axis=axis, circular=source.chance(0.5))


def pad(source, shape, dtype):
    return linop.Pad(shape, input_dtype=dtype, pad_width=1)


def crop(source, shape, dtype):
    return linop.Crop(1, shape, dtype)


def subsample(source, shape, dtype):
    return linop.Slice(np.s_[::2], shape, dtype)


def reshape(source, shape, dtype):
    return linop.Reshape(shape, (int(np.prod(shape)),), input_dtype=dtype)


def transpose(source, shape, dtype):
    return linop.Transpose(shape, input_dtype=dtype)


def total(source, shape, dtype):
    return linop.Sum(shape, input_dtype=dtype, axis=0)


def running_sum(source, shape, dtype):
    return linop.linop_from_function(jnp.cumsum, "Cumsum")(shape, input_dtype=dtype, axis=0)


def own_function(source, shape, dtype):
    gains = source.normal(shape, dtype)
    return linop.LinearOperator(
        shape, eval_fn=lambda x: gains * x + jnp.roll(x, 1, 0), input_dtype=dtype
    )


def jacobian(source, shape, dtype):
    square = operator.Operator(shape, eval_fn=lambda x: x * jnp.flip(x), input_dtype=dtype)
    return linop.jacobian(square, source.normal(shape, dtype))


def polar_gradient(source, shape, dtype):
    return linop.PolarGradient(shape, input_dtype=dtype)


def cylindrical_gradient(source, shape, dtype):
    return linop.CylindricalGradient(shape, input_dtype=dtype)


def spherical_gradient(source, shape, dtype):
    return linop.SphericalGradient(shape, input_dtype=dtype)


def projected_gradient(source, shape, dtype):
    return linop.ProjectedGradient(shape, input_dtype=dtype)


def dft(source, shape, dtype):
    return linop.DFT(shape, norm=source.pick([None, "ortho"]))


def sampled_dft(source, shape, dtype):
    return mask(source, shape, dtype) @ linop.DFT(shape, norm="ortho")


def coils(source, shape, dtype):
    sampling = sampled_dft(source, shape, dtype)
    return linop.VerticalStack([sampling @ diagonal(source, shape, dtype) for _ in range(2)])


def propagator(source, shape, dtype):
    kinds = optics.AngularSpectrumPropagator, optics.FresnelPropagator, optics.FraunhoferPropagator
    square = linop.Slice(tuple(np.s_[: min(shape)] for _ in shape), shape, dtype)
    return source.pick(kinds)(square.output_shape, dx=1.0, k0=6.0, z=3.0) @ square


def real_part(source, shape, dtype):
    return linop.LinearOperator(
        shape, shape, jnp.real, lambda y: y.astype(dtype), dtype, np.finfo(dtype).dtype
    )


def plus_conjugate(source, shape, dtype):
    def apply(x):
        return x + 0.5 * x.conj()

    return linop.LinearOperator(shape, shape, apply, apply, dtype, dtype)


def xray(source, shape, dtype):
    return XRayTransform2D(shape, np.linspace(0, np.pi, source.pick([5, 16]), endpoint=False))


def xray_3d(source, shape, dtype):
    angles = np.linspace(0, np.pi, 3, endpoint=False)[:, None]
    matrices = XRayTransform3D.matrices_from_euler_angles(shape, (9, 9), "X", angles)
    return XRayTransform3D(shape, matrices, (9, 9))


def abel(source, shape, dtype):
    return AbelTransform(shape)


def symmetric_cone(source, shape, dtype):
    return SymConeXRayTransform(shape, obj_dist=50.0, det_dist=70.0)


def simple_operators(shape, dtype):
    """Return the makers of all operators that take such an array and are not made of others."""
    makers = [identity, scaled_identity, diagonal, uneven_diagonal, mask, convolve]
    makers += [circular_convolve, differences, circular_differences, single_axis_differences]
    makers += [pad, crop, subsample, reshape, running_sum, own_function, jacobian]
    makers += [matrix, matrix] if len(shape) < 3 else []
    makers += [transpose, total, convolve_rows, projected_gradient] if len(shape) > 1 else []
    if is_complex(dtype):
        makers += [dft, sampled_dft, coils, real_part, plus_conjugate]
        return makers + ([propagator] if len(shape) < 3 else [])
    if len(shape) == 2:
        makers += [polar_gradient, xray, xray, abel, symmetric_cone]
    if len(shape) == 3:
        makers += [cylindrical_gradient, spherical_gradient, xray_3d]
    return makers


def _shape_keeping(source, shape, dtype):
    return source.pick([diagonal, mask, circular_convolve, own_function])(source, shape, dtype)


def composition(source, shape, dtype):
    return simple_operator(source, shape, dtype) @ _shape_keeping(source, shape, dtype)


def multiple(source, shape, dtype):
    return source.decades(-2, 2) * simple_operator(source, shape, dtype)


def operator_sum(source, shape, dtype):
    return own_function(source, shape, dtype) + _shape_keeping(source, shape, dtype)


def vertical_stack(source, shape, dtype):
    makers = [identity, mask, convolve, circular_convolve, single_axis_differences, subsample]
    parts = [source.decades(-1, 1) * source.pick(makers)(source, shape, dtype) for _ in range(2)]
    return linop.VerticalStack(parts, collapse_output=source.chance(0.5))


def replicated(source, shape, dtype):
    each = source.pick([convolve, single_axis_differences])(source, shape[1:], dtype)
    return linop.DiagonalReplicated(each, shape[0], map_type="vmap")


def diagonal_stack(source, shape, dtype):
    makers = [identity, mask, convolve, circular_convolve, single_axis_differences]
    parts = [source.pick(makers)(source, block, dtype) for block in shape]
    return linop.DiagonalStack(parts, collapse_input=False, collapse_output=False)


def one_block(source, shape, dtype):
    return linop.LinearOperator(shape, eval_fn=lambda x: jnp.diff(x[0]), input_dtype=dtype)


def simple_operator(source, shape, dtype):
    return source.pick(simple_operators(shape, dtype))(source, shape, dtype)


def any_operator(source, shape, dtype):
    """Draw an operator that takes such an array or BlockArray."""
    if is_nested(shape):
        makers = [identity, diagonal, diagonal_stack, diagonal_stack, one_block]
    elif source.chance(0.7):
        makers = simple_operators(shape, dtype)
    else:
        makers = [composition, multiple, operator_sum, vertical_stack]
        makers += [replicated] if len(shape) > 1 else []
    return source.pick(makers)(source, shape, dtype)


class Ball(functional.L2BallIndicator):
    """SCICO 0.0.7's own prox moves points from inside the ball to its edge, which is not convex."""

    def prox(self, v, lam=1.0, **kwargs):
        return v * (self.radius / jnp.maximum(functional.L2Norm()(v), self.radius))


def _unit_box(v):
    return snp.maximum(snp.minimum(v, 1.0), -1.0)


def any_functional(source, shape, dtype):
    """Draw a convex functional with a prox, for arrays whose entries are of the order of 1."""
    size = sum(map(np.prod, shape)) if is_nested(shape) else np.prod(shape)
    makers = [functional.L1Norm, functional.L1Norm, functional.L2Norm, functional.SquaredL2Norm]
    makers += [
        lambda: functional.HuberNorm(source.decades(-1, 0), separable=source.chance(0.7)),
        lambda: loss.SquaredL2Loss(source.normal(shape, dtype)),
        lambda: loss.Loss(source.normal(shape, dtype), f=functional.L1Norm()),
        lambda: Ball(0.5 * float(size) ** 0.5),
        lambda: functional.L21Norm(l2_axis=None),
    ]
    makers += [functional.ZeroFunctional] if source.chance(0.3) else []
    if not is_complex(dtype):
        distance = source.pick([functional.SetDistance, functional.SquaredSetDistance])
        makers += [functional.NonNegativeIndicator] * 2 + [lambda: distance(_unit_box)]
    if is_nested(shape):
        norms = [source.pick([functional.L1Norm, functional.L2Norm])() for _ in shape]
        makers += [lambda: functional.SeparableFunctional(norms)] * 2
    elif len(shape) > 1:
        makers += [functional.L21Norm] * 4
    if not is_nested(shape) and len(shape) == 2:
        total_variation = source.pick([functional.IsotropicTVNorm, functional.AnisotropicTVNorm])
        makers += [
            functional.NuclearNorm,
            lambda: total_variation(circular=True, input_shape=shape, input_dtype=dtype),
            lambda: functional.ProximalAverage([functional.L1Norm(), functional.L2Norm()]),
            lambda: functional.ComposedFunctional(
                functional.L1Norm(), linop.Transpose(shape, input_dtype=dtype)
            ),
        ]
    return source.pick(makers)()


def flat(tree):
    """Join an array or a BlockArray into one NumPy vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
