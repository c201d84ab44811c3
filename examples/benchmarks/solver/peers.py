"""TV denoising by several libraries, each run for a given number of iterations at its defaults."""

import importlib
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scico import loss

from examples.benchmarks.solver import scripts
from scico_mpadmm import ADMM

OURS = "`ADMM`, no ρ given"
MOST_ITERATIONS = 4096


def _ours(y: np.ndarray, weight: float, count: int) -> np.ndarray:
    arguments = scripts.with_tv(loss.SquaredL2Loss(y=jnp.asarray(y)), weight)
    return np.asarray(ADMM(**arguments, maxiter=count).solve())


def _scikit_image(y: np.ndarray, weight: float, count: int) -> np.ndarray:
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(y, weight, eps=0, max_num_iter=count)


def _sporco(y: np.ndarray, weight: float, count: int) -> np.ndarray:
    from sporco.admm.tvl2 import TVL2Denoise

    options = TVL2Denoise.Options({"MaxMainIter": count, "RelStopTol": 0.0})
    return TVL2Denoise(y, weight, options).solve()


def _pyproximal(y: np.ndarray, weight: float, count: int) -> np.ndarray:
    """Its primal-dual method, with the steps of its own example of denoising."""
    import pylops
    import pyproximal

    gradient = pylops.Gradient(y.shape, kind="forward", dtype=y.dtype)
    terms = pyproximal.L2(b=y.ravel()), pyproximal.L21(ndim=2, sigma=weight)
    step = 8**-0.5  # over the gradient's norm
    solve = pyproximal.optimization.primaldual.PrimalDual
    return solve(*terms, gradient, 0 * y.ravel(), step, step, niter=count).reshape(y.shape)


DENOISERS: dict[str, Callable[[np.ndarray, float, int], np.ndarray]] = {
    OURS: _ours,
    "scikit-image": _scikit_image,
    "SPORCO": _sporco,
    "PyProximal": _pyproximal,
}
_MODULES = {
    OURS: "scico_mpadmm",
    "scikit-image": "skimage.restoration._denoise",
    "SPORCO": "sporco.admm.tvl2",
    "PyProximal": "pyproximal",
}


def load(name: str) -> bool:
    """Import a library, so that its first call is not charged for that. Tell whether it exists."""
    try:
        importlib.import_module(_MODULES[name])
    except ImportError:
        return False
    return True
