"""Imaging problems as SCICO's users write them, for the drop-in benchmark.

Each function builds its operators anew, and returns the arguments of an ADMM class.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.linop.xray import XRayTransform2D
from scico.linop.xray.abel import AbelTransform
from scico.optimize.admm import CircularConvolveSolver, LinearSubproblemSolver

from examples.benchmarks.rules.imaging import shapes

Arguments = dict[str, Any]

DENOISING_WEIGHT = 0.15


def _image(side: int = 256) -> Any:
    return jnp.asarray(shapes(np.random.default_rng(0), side), np.float32)


def _noisy(clean: Any, sigma: float) -> Any:
    real, imaginary = np.random.default_rng(1).normal(0, sigma, (2, *clean.shape))
    noise = real + 1j * imaginary if jnp.iscomplexobj(clean) else real
    return jnp.asarray(np.asarray(clean) + noise, clean.dtype)


def _gaussian(dimensions: int) -> Any:
    squares = np.sum(np.mgrid[(slice(-2, 3),) * dimensions] ** 2, axis=0)
    return jnp.asarray(np.exp(-squares / 3) / np.exp(-squares / 3).sum(), np.float32)


def with_tv(f: Any, weight: float, circular: bool = False) -> Arguments:
    edges: dict[str, Any] = {"circular": True} if circular else {"append": 0}
    return {
        "f": f,
        "g_list": [weight * functional.L21Norm()],
        "C_list": [linop.FiniteDifference(f.A.input_shape, f.A.input_dtype, **edges)],
        "subproblem_solver": CircularConvolveSolver() if circular else LinearSubproblemSolver(),
    }


def as_written(arguments: Arguments) -> Arguments:
    """Add the settings of SCICO's example of circular TV deconvolution, scaled to the weight."""
    return arguments | {"rho_list": [25 * g.scale for g in arguments["g_list"]], "maxiter": 50}


def objective(arguments: Arguments, x: Any) -> float:
    pairs = zip(arguments["g_list"], arguments["C_list"], strict=True)
    f = arguments["f"]
    return float(np.real((f(x) if f else 0) + sum(g(C(x)) for g, C in pairs)))


def tv_denoising(side: int = 256) -> Arguments:
    return with_tv(loss.SquaredL2Loss(y=_noisy(_image(side), 0.1)), DENOISING_WEIGHT)


def deconvolution() -> Arguments:
    A = linop.Convolve(_gaussian(2), (256, 256))
    return with_tv(loss.SquaredL2Loss(y=_noisy(A(_image()), 0.02), A=A), 0.01)


def circular_deconvolution() -> Arguments:
    A = linop.CircularConvolve(_gaussian(2), (256, 256))
    return with_tv(loss.SquaredL2Loss(y=_noisy(A(_image()), 0.02), A=A), 0.01, circular=True)


def inpainting() -> Arguments:
    A = linop.Diagonal(jnp.asarray(np.random.default_rng(2).random((256, 256)) < 0.5, np.float32))
    return with_tv(loss.SquaredL2Loss(y=A(_noisy(_image(), 0.03)), A=A), 0.04)


def super_resolution() -> Arguments:
    A = linop.LinearOperator((256, 256), eval_fn=lambda x: x.reshape(128, 2, 128, 2).mean((1, 3)))
    return with_tv(loss.SquaredL2Loss(y=_noisy(A(_image()), 0.02), A=A), 0.01)


def complex_mri() -> Arguments:
    frequency = np.abs(np.fft.fftfreq(256))
    lines = np.random.default_rng(2).random(256) < 0.25 + (frequency < 0.04)
    mask = linop.Diagonal(jnp.asarray(np.tile(lines, (256, 1)), np.complex64))
    A = mask @ linop.DFT((256, 256), norm="ortho")
    image = _image() * jnp.exp(1j * jnp.linspace(0, 2, 256))
    return with_tv(loss.SquaredL2Loss(y=mask(_noisy(A(image), 0.02)), A=A), 0.02)


def weighted_ct(projector: Any = XRayTransform2D) -> Arguments:
    A = projector((128, 128), np.linspace(0, np.pi, 45, endpoint=False))
    counts = np.random.default_rng(1).poisson(1e4 * np.exp(-0.05 * np.asarray(A(_image(128)))))
    y, weights = (jnp.asarray(v, np.float32) for v in (-20 * np.log(counts / 1e4), counts / 1e4))
    return with_tv(loss.SquaredL2Loss(y=y, A=A, W=linop.Diagonal(weights)), 1.0)


def _volume(side: int) -> Any:
    depth = np.abs(np.arange(side // 2) - side // 4)[:, None, None]
    return _image(side) * jnp.asarray(depth < 14 * side / 64 * _image(side))


def denoising_3d(side: int) -> Arguments:
    return with_tv(loss.SquaredL2Loss(y=_noisy(_volume(side), 0.1)), DENOISING_WEIGHT)


def deconvolution_3d(side: int = 64, circular: bool = True) -> Arguments:
    volume = _volume(side)
    A = linop.CircularConvolve(_gaussian(3), volume.shape)
    return with_tv(loss.SquaredL2Loss(y=_noisy(A(volume), 0.02), A=A), 0.005, circular)


def robust_pca(frames: int = 64) -> Arguments:
    """Split a video, as pixels by frames, into a still background and a moving square."""
    video = np.repeat(np.asarray(_image())[..., None], frames, -1)
    for t in range(frames):
        video[100:130, 3 * t : 3 * t + 30, t] = 1
    y = _noisy(jnp.asarray(video.reshape(-1, frames)), 0.02)
    shape = 2, *y.shape
    return {
        "f": loss.SquaredL2Loss(y=y, A=linop.Sum(shape, axis=0)),
        "g_list": [10 * functional.NuclearNorm(), 0.04 * functional.L1Norm()],
        "C_list": [linop.Slice(i, shape) for i in range(2)],
        "subproblem_solver": LinearSubproblemSolver(),
    }


def abel_inversion() -> Arguments:
    """The problem and the settings of SCICO's example ct_abel_tv_admm."""
    radius = np.hypot(*(np.mgrid[:256, :256] - 127.5))
    shells = jnp.asarray((radius < 102) * 1.0 - (radius < 51) + 0.5 * (radius < 26), np.float32)
    A = AbelTransform(shells.shape)
    y = _noisy(A(shells), 1.0)
    return {
        "f": loss.SquaredL2Loss(y=y, A=A),
        "g_list": [23.5 * functional.L1Norm()],
        "C_list": [linop.FiniteDifference(y.shape)],
        "rho_list": [103.0],
        "x0": A.inverse(y).clip(0, 1),
        "maxiter": 100,
        "subproblem_solver": LinearSubproblemSolver(cg_kwargs={"tol": 1e-4, "maxiter": 25}),
    }


def l1_tv_denoising() -> Arguments:
    """The problem and the settings of SCICO's example denoise_l1tv_admm, on another image."""
    draws = np.random.default_rng(1).random((256, 256))
    y = jnp.asarray(np.select([draws < 0.25, draws < 0.5], [0, 1], _image() / 2), np.float32)
    return {
        "f": None,
        "g_list": [loss.Loss(y=y, f=functional.L1Norm()), 1.5 * functional.L21Norm()],
        "C_list": [linop.Identity(y.shape), linop.FiniteDifference(y.shape, append=0)],
        "rho_list": [5.0, 5.0],
        "x0": y,
        "maxiter": 100,
        "subproblem_solver": LinearSubproblemSolver(cg_kwargs={"tol": 1e-3, "maxiter": 20}),
    }


def plug_and_play() -> Arguments:
    A = linop.Convolve(_gaussian(2), (128, 128))
    return {
        "f": loss.SquaredL2Loss(y=_noisy(A(_image(128)), 0.02), A=A),
        "g_list": [functional.DnCNN("6M")],
        "C_list": [linop.Identity((128, 128))],
        "rho_list": [0.2],
        "subproblem_solver": LinearSubproblemSolver(),
    }


CONVEX = (
    *(tv_denoising, deconvolution, circular_deconvolution, inpainting, super_resolution),
    *(complex_mri, weighted_ct, deconvolution_3d),
)
