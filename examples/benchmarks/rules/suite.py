"""The problems on which the penalty rules are compared."""

from dataclasses import replace
from typing import Any

import numpy as np
from scico import loss

from examples.benchmarks.common import Problem
from examples.benchmarks.rules import imaging, own, programs
from examples.benchmarks.rules.imaging import shapes

__all__ = ["COPIES", "KEPT_OUT", "NAMES", "OWN", "Problem", "build", "in_units", "shapes"]

_TUNED_ON = (
    *(imaging.tv_denoise, imaging.deblur_inactive_bound, imaging.deblur_active_bound),
    *(imaging.l1_tv_denoise, imaging.inpaint, imaging.nonnegative_lasso, imaging.complex_lasso),
    *(imaging.sparse_coding, imaging.robust_pca, imaging.sparse_view_ct),
    *(programs.least_absolute_deviations, programs.box_qp, programs.uneven_qp),
    *(programs.trend_filter, programs.hinge_svm, programs.basis_pursuit, programs.huber_regression),
    programs.elastic_net,
)
_KEPT_OUT = (
    *(imaging.super_resolution, imaging.matrix_completion),
    *(programs.quantile_regression, programs.linear_program, programs.fused_lasso),
    *(programs.group_lasso, programs.isotonic_regression, programs.portfolio, programs.control),
)
_OWN_TUNED_ON = (
    *(own.poisson_dim, own.poisson_medium, own.poisson_bright, own.noise_ball, own.tgv),
    *(own.transport, own.small_weight_inpainting, own.dantzig_selector, own.graphical_lasso),
    own.four_terms,
)
_OWN_KEPT_OUT = (
    *(own.emission_tomography, own.sparse_in_a_ball, own.robust_completion),
    *(own.small_weight_spectrum, own.nearest_correlation),
)
_KINDS = {kind.__name__: kind for kind in (*_TUNED_ON, *_KEPT_OUT, *_OWN_TUNED_ON, *_OWN_KEPT_OUT)}
#: The kinds that played no part in choosing the constants of "auto".
KEPT_OUT = [kind.__name__ for kind in (*_KEPT_OUT, *_OWN_KEPT_OUT)]
#: The kinds that are written with users' own proxes, and given no x-step.
OWN = [kind.__name__ for kind in (*_OWN_TUNED_ON, *_OWN_KEPT_OUT)]
#: The copies in other units: the original, the factor of the data, those of the constraints.
COPIES = {
    "deblur_in_other_units": ("deblur_active_bound", 1e3, [1e-3, 1e3]),
    "l1_tv_in_other_units": ("l1_tv_denoise", 1e-3, [1e3, 1.0]),
    "lasso_in_other_units": ("nonnegative_lasso", 1e-3, [1e3, 1e-3]),
}
NAMES = [*_KINDS, *COPIES]


def in_units(problem: Problem, data: float, constraints: list[float]) -> Problem:
    """Restate a problem with the data, and so x, times `data` and each C_j times its factor."""
    f, weight = problem.f, 1.0
    if f is not None:  # f grows with the square of the data, so the norms must too
        f, weight = loss.SquaredL2Loss(y=data * f.y, A=f.A), data
    g_list = [
        loss.Loss(y=data * unit * g.y, f=g.f, scale=weight / unit)
        if isinstance(g, loss.Loss)
        else (weight / unit) * g
        for g, unit in zip(problem.g_list, constraints, strict=True)
    ]
    C_list = [unit * C for C, unit in zip(problem.C_list, constraints, strict=True)]
    return replace(problem, f=f, g_list=g_list, C_list=C_list)


def build(name: str, seed: int = 0, dtype: Any = np.float32) -> Problem:
    """Return the problem `name`, with data drawn from `seed`."""
    if name in COPIES:
        original, data, constraints = COPIES[name]
        return in_units(build(original, seed, dtype), data, constraints)
    return _KINDS[name](np.random.default_rng(seed), dtype)
