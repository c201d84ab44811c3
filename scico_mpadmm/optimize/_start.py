"""A penalty of the right order of magnitude, read off the problem.

A penalty has the units of the objective over those of its constraint squared. So each is set to
half the rise of the objective along a typical displacement, over the squared size of that
displacement in the constraint. Changing the units of a constraint, a variable or the objective then
changes the penalties in just the way that leaves ADMM's iterates as they were.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scico.loss import Loss

from ._iteration import Problem
from ._quadratic import quadratic_form
from ._steps._base import Subproblem

#: The iterates mostly move by less than their size, and a norm curves more over a shorter way.
_KINK = 10.0


def typical_rho(problem: Problem, x: Any, z: Sequence[Any] = ()) -> np.ndarray:
    """Return a penalty for each constraint, or NaN where the problem gives no scale.

    Args:
        problem: The problem.
        x: The starting x.
        z: The starting z, if the problem is not in SCICO's form.
    """
    with np.errstate(all="ignore"):
        probe = _Probe(problem.x, x, problem.per_row)
        rho = probe.curvature() / probe.gains**2
        if z and not _is_scale(rho).any():
            probes = [_Probe(sub, v, problem.per_row) for sub, v in zip(problem.z, z, strict=True)]
            rho = np.concatenate([p.curvature() / p.gains**2 for p in probes])
        if not _is_scale(rho).any():
            rho = _from_rises(problem, probe, x, z)
        return np.where(_is_scale(rho), rho / 2, np.nan)


class _Probe:
    """A random direction of unit size in a variable, and each constraint's gain along such."""

    def __init__(self, sub: Subproblem, like: Any, per_row: bool) -> None:
        self.sub, self.per_row = sub, per_row
        size = sum(leaf.size for leaf in jax.tree.leaves(like))
        rng = np.random.default_rng(0)
        count = 16 if per_row or size < 256 else 1

        def draw(leaf: Any) -> jax.Array:
            signs = rng.choice([-1, 1], leaf.shape)
            return jax.device_put((signs / np.sqrt(size)).astype(leaf.dtype))

        self.directions = [jax.tree.map(draw, like) for _ in range(count)]
        squares = [self.sizes(sub.apply(v)) ** 2 for v in self.directions]
        self.gains = np.sqrt(np.mean(squares, axis=0))

    def sizes(self, arrays: Sequence[Any]) -> np.ndarray:
        """Return the size of each constraint's part of `arrays`."""
        if self.per_row:
            return np.abs(np.concatenate([np.asarray(a) for a in arrays])).astype(float)
        return np.array([_size(a) for a in arrays])

    def curvature(self) -> float:
        """Return the mean curvature of a quadratic functional, and 0 for any other."""
        f = self.sub.f
        form = quadratic_form(f)
        if form is None:
            return 0.0
        if isinstance(f, Loss):  # the same as below, without compiling the adjoint
            weight = np.abs(_flat(f.W.diagonal)).mean()
            values = [2 * float(f.scale) * weight * _size(f.A(v)) ** 2 for v in self.directions]
        else:
            values = [np.sum(_flat(v).conj() * _flat(form.hessian(v))) for v in self.directions]
        return float(np.real(np.mean(values)))


def _from_rises(problem: Problem, probe: _Probe, x: Any, z: Sequence[Any]) -> np.ndarray:
    """Derive the penalties where no curvature is known, from a displacement of the data's size."""
    v, sub = probe.directions[0], problem.x
    images = sub.apply(v)
    terms = [(sub.f, v)] + ([] if z else [(s.f, a) for s, a in zip(problem.z, images, strict=True)])
    lengths = [_size(f.y) / _size(f.A(w)) for f, w in terms if isinstance(f, Loss)]
    if problem.c is not None:
        lengths += list(probe.sizes(problem.c) / probe.gains)
    lengths = [length for length in lengths if _is_scale(length)] or [_size(x)]
    length = float(np.median(lengths))
    if not length:
        return np.full(probe.gains.shape, np.nan)
    steps = [(f, _times(w, length)) for f, w in terms]
    if z:
        reach = problem.by_z(problem.blocks(images)._spread(length * probe.gains))
        for side, start, wanted in zip(problem.z, z, reach, strict=True):
            other = _Probe(side, start, problem.per_row)
            ratios = np.hstack(list(wanted)) / other.gains
            steps.append(
                (side.f, _times(other.directions[0], np.median(ratios[_is_scale(ratios)])))
            )
    rises = np.array([_rise(f, step) for f, step in steps])
    if not _is_scale(rises).any():
        return np.full(probe.gains.shape, np.nan)
    rise = np.exp(np.log(rises[_is_scale(rises)]).mean())
    if not z:
        rise = np.where(_is_scale(rises[1:]), rises[1:], rise)
    return rise / (length * probe.gains) ** 2 / (probe.gains.size if problem.per_row else 1)


def _rise(f: Any, step: Any) -> float:
    """Return the curvature of `f` along `step`, times its squared length; NaN if unknown."""
    if f is None or not f.has_eval:
        return np.nan
    form = quadratic_form(f)
    if form is not None:
        return float(np.sum(_flat(step).conj() * _flat(form.hessian(step))).real)
    if type(f) is Loss and f.f is not None:
        return float(f.scale) * _rise(f.f, f.A(step))
    try:
        return _KINK * float(np.real(f(step) - f(_times(step, 0))))
    except NotImplementedError:
        return np.nan


def _flat(tree: Any) -> np.ndarray:
    vector = np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(tree)])
    return vector.astype(np.result_type(vector, float))


def _size(tree: Any) -> Any:
    return np.linalg.norm(_flat(tree))


def _times(tree: Any, factor: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf) * float(factor)), tree)


def _is_scale(value: Any) -> Any:
    return np.isfinite(value) & (value > 0)
