r"""
Learning the TV weight
======================

A solve can be differentiated like any other JAX function. Given pairs of clean images :math:`x_i`
and noisy ones :math:`y_i`, this finds by gradient descent the weight with which TV denoising comes
nearest to the clean ones:

.. math::
    \min_\lambda \; \sum_i \| \hat{x}_\lambda(y_i) - x_i \|_2^2 \;, \qquad
    \hat{x}_\lambda(y) = \mathrm{arg}\min_x \; \frac{1}{2} \| x - y \|_2^2
    + \lambda \| \nabla x \|_{2,1} \;.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scico.data
from scico import functional, linop, loss, metric

from scico_mpadmm import ADMM

# %%
# Cut five patches from the photograph that comes with SCICO, and add noise. The last is kept back.

photo = np.asarray(scico.data.kodim23(asfloat=True)).mean(axis=-1)
corners = [(160, 150), (230, 200), (200, 130), (170, 210), (215, 170)]
clean = jnp.array([photo[i : i + 48, j : j + 48] for i, j in corners], np.float32)
noisy = clean + 0.08 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)

# %%
# The denoiser is an ordinary use of ``ADMM``. ``jax.vmap`` applies it to all training images, each
# with its own :math:`\rho` and its own stop.

gradient = linop.FiniteDifference((48, 48), circular=True)


def denoise(y: jax.Array, weight: jax.Array) -> jax.Array:
    """Return the minimizer for the image `y`."""
    g = weight * functional.L21Norm()
    return ADMM(loss.SquaredL2Loss(y=y), [g], [gradient], tol=1e-3, maxiter=300).solve()


def log_error(log_weight: jax.Array) -> jax.Array:
    """Return the logarithm of the mean squared error on the training images."""
    denoised = jax.vmap(denoise, (0, None))(noisy[:-1], jnp.exp(log_weight))
    return jnp.log(jnp.mean((denoised - clean[:-1]) ** 2))


# %%
# Descend from a weight that is far too small. The gradient is that of the minimizer, so its memory
# does not depend on how many iterations a solve takes.

error_and_slope = jax.jit(jax.value_and_grad(log_error))
log_weight, weights, errors = jnp.log(np.float32(0.005)), [], []
for _ in range(15):
    error, slope = error_and_slope(log_weight)
    weights.append(float(np.exp(log_weight)))
    errors.append(float(np.exp(error)))
    log_weight -= 0.7 * slope
print(f"The learned weight is {weights[-1]:.4f}.")

# %%
# Try it on the patch that was kept back.

fig, (curve, *axes) = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
curve.plot(weights, errors, "o-")
curve.set(xlabel=r"$\lambda$", ylabel="mean squared error", title="Gradient descent")
images = {"Noisy": noisy[-1], "Denoised": denoise(noisy[-1], weights[-1]), "Clean": clean[-1]}
for ax, (name, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    quality = "" if name == "Clean" else f": {metric.psnr(clean[-1], image, signal_range=1):.1f} dB"
    ax.set_title(name + quality)
    ax.set_axis_off()

fig.savefig("learn_tv_weight_mpadmm.png")
print("Saved learn_tv_weight_mpadmm.png in the current folder.")
