r"""How well a geometry lets some views predict the others. Every inference is scored by this.

Take the views' Fourier transforms along the detector. At the frequency ω they sample a circle in
the object's own transform, so they vary smoothly with the angle, repeat after a turn and, about
the true axis, become their conjugates after half a turn. That links opposite views, and on a
shorter arc it gives the sinusoid of the centroids and its like for the higher moments.

Each frequency is modelled as a Gaussian process in the angle, whose strength, smoothness and noise
are fitted to it. Three models know ever more:

- an *open* one, only that neighbouring views are alike;
- a *periodic* one, also that they repeat;
- a *mirrored* one, also that opposite ones are conjugate about an axis.

The evidence is the logarithm of the factor by which knowing more makes the data likelier, added up
over the frequencies. So air, which every geometry predicts, gives none. A frequency that a model
fails at costs it little, so that one flaw in the data cannot outvote the rest. The mean of the
views is scored apart from their changes, since stripes and the beam's profile are part of it.
"""

from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..._shapes import AnyShape, PerView, Series, Sinogram

# From a process that is all but a sinusoid to one whose views are unrelated, in 1 / radian.
_BANDWIDTHS = np.geomspace(0.3, 300, 18)
_NOISES = 10.0 ** np.arange(-4, 2.1, 0.75)  # over the variance of the changes between views
_STRIPES = np.array([0, 1e-3, 1e-2, 1e-1, 1])  # as shares of the power of the mean view
_FLOOR = 1e-7  # of the strongest frequency's power: no measurement or model is finer
_PHASES = 8  # that stand for an axis drawn at random
_ANGLES_KEPT = 4


class _Process(NamedTuple):
    """A covariance of the views' departures from their mean, at each bandwidth and noise.

    Attributes:
        modes: Its eigenvectors, as (bandwidths, modes, views).
        precisions: The inverses of its eigenvalues, as (bandwidths, noises, modes).
        volume: Their mean logarithm, as (bandwidths, noises).
        to_mean: The factors by which the modes predict the mean, shaped like `precisions`.
        mean_variance: What is then left of the mean's variance, shaped like `volume`.
    """

    modes: NDArray
    precisions: NDArray
    volume: NDArray
    to_mean: NDArray
    mean_variance: NDArray


class _Processes(NamedTuple):
    """The models. The mirrored one is `even` for real parts, and `odd` for imaginary ones."""

    open: _Process
    periodic: _Process
    even: _Process
    odd: _Process


class ViewSpectra:
    """The transforms of some views, and the evidence that they give.

    Args:
        views: Values of (views, bins) that fall to zero at both ends.
        angles: Angle of each view in radians.
        frequencies: Those to score by, in radians a bin.
    """

    def __init__(self, views: Sinogram, angles: PerView, frequencies: Series) -> None:
        self._frequencies = frequencies
        self._processes = _processes(tuple(np.round(angles - angles[0], 9)))
        phases = np.outer(np.arange(views.shape[1]), frequencies)
        values = views @ np.cos(phases) - 1j * (views @ np.sin(phases))
        self._values = values / (np.sqrt(np.mean(np.abs(values) ** 2, axis=0).max()) or 1)
        self._degrees = len(views) - 1  # of freedom, in the real or in the imaginary parts
        self._periodic = self._least_misfit(self._processes.periodic)

        even, odd = self._processes.even, self._processes.odd
        in_even, in_odd = self._in_modes(even), self._in_modes(odd)
        # About the axis c, the weighted sum of squares is level + Re(swing exp(2iωc)).
        level = self._squares(even, in_even) + self._squares(odd, in_odd)
        swing = _product(even.precisions, in_even**2) - _product(odd.precisions, in_odd**2)
        self._scale = np.exp(-(even.volume + odd.volume) / 2).ravel()
        terms = np.stack([level, swing.real, -swing.imag]).reshape(3, -1, len(frequencies))
        self._terms = (terms * self._scale[:, None] / 2).T
        self._mean = self._values.mean(axis=0)
        self._odd_mean = (self._mean - _product(odd.to_mean, in_odd)).reshape(-1, len(frequencies))

    def for_axes(self, centers: Series) -> NDArray:
        """Return the evidence that opposite views mirror each other about each of these bins."""
        return self._beyond_chance(centers).sum(axis=0)

    def for_turn(self, center: float) -> float:
        """Return the evidence for the angles: that views repeat, and mirror about `center`."""
        repeats = self._degrees * np.log(self._least_misfit(self._processes.open) / self._periodic)
        mirrors = self._beyond_chance(np.array([center]))[:, 0]
        return float(_hedged(repeats + mirrors).sum())

    def _beyond_chance(self, centers: Series) -> NDArray:
        """Return the gains of these axes, less the mean one of any, as (frequencies, centers)."""
        at_random = np.tile(np.arange(_PHASES) * np.pi / _PHASES, (len(self._frequencies), 1))
        phases = np.outer(self._frequencies, centers)
        gains = _hedged(self._mirror_gains(np.exp(1j * np.hstack([at_random, phases]))))
        return gains[:, _PHASES:] - np.median(gains[:, :_PHASES], axis=1, keepdims=True)

    def _in_modes(self, process: _Process) -> NDArray:
        return _product(process.modes, self._values)

    def _squares(
        self, process: _Process, in_modes: Annotated[NDArray, "bandwidths modes frequencies"]
    ) -> NDArray:
        return process.precisions @ (in_modes.real**2 + in_modes.imag**2 + _FLOOR)

    def _least_misfit(self, process: _Process) -> NDArray:
        """Return for each frequency the number whose power of −`degrees` is the likelihood."""
        squares = self._squares(process, self._in_modes(process))
        return (squares * np.exp(-process.volume)[..., None]).min(axis=(0, 1))

    def _mirror_gains(self, turns: Annotated[NDArray, "frequencies axes"]) -> NDArray:
        """Return the logarithm of the mirrored model's gain, given exp(iωc) for some axes c."""
        waves = np.stack([np.ones(turns.shape), (turns**2).real, (turns**2).imag], axis=2)
        misfits = waves @ self._terms.transpose(0, 2, 1)
        best = misfits.argmin(axis=2)
        misfit = np.take_along_axis(misfits, best[..., None], axis=2)[..., 0]
        of_changes = self._degrees * np.log(self._periodic[:, None] / misfit)

        # The object leaves no imaginary part in the mean view, so only stripes can.
        left = (self._odd_mean[best, np.arange(len(best))[:, None]] * turns).imag
        strength = misfit / self._scale[best] / (2 * self._degrees)
        doubt = strength * self._processes.odd.mean_variance.ravel()[best]
        power = np.abs(self._mean[:, None]) ** 2 / 2
        variances = doubt + _FLOOR + _STRIPES[:, None, None] * power
        logs = -(left**2 / variances + np.log(variances)) / 2
        of_mean = np.logaddexp.reduce(logs - logs[-1]) - np.log(len(_STRIPES))
        return of_changes + of_mean


def _hedged(gains: AnyShape) -> NDArray:
    """Return the gain of a model that is as likely as not to hold at each frequency."""
    return np.logaddexp(gains, 0) - np.log(2)


def _product(
    real: Annotated[NDArray, "*batch m n"], values: Annotated[NDArray, "n frequencies"]
) -> NDArray:
    """Return ``real @ values`` for complex values, in a quarter of NumPy's time."""
    return (real @ np.ascontiguousarray(values).view(float)).view(complex)


@lru_cache(maxsize=_ANGLES_KEPT)
def _processes(angles: tuple[float, ...]) -> _Processes:
    apart = np.subtract.outer(angles, angles)

    def covariance(distance: Annotated[NDArray, "views views"]) -> NDArray:
        return np.exp(-((_BANDWIDTHS[:, None, None] * distance) ** 2) / 2)

    # The distances of two points on the unit circle, and of one from the other's opposite.
    direct = covariance(2 * np.sin(apart / 2))
    opposite = covariance(2 * np.cos(apart / 2))
    along_the_arc = covariance(apart)
    unit = np.maximum(1 - along_the_arc.mean(axis=(1, 2)), _FLOOR)[:, None, None]
    kinds = along_the_arc, direct, direct + opposite, direct - opposite
    return _Processes(*(_process(kind / unit) for kind in kinds))


def _process(covariances: Annotated[NDArray, "bandwidths views views"]) -> _Process:
    views = covariances.shape[1]
    departures = linalg.helmert(views)
    matrices = departures @ covariances @ departures.T
    try:
        variances, vectors = np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:  # that quick method may fail where many eigenvalues are alike
        found = (linalg.eigh(matrix, driver="ev") for matrix in matrices)
        variances, vectors = map(np.array, zip(*found, strict=True))
    modes = vectors.transpose(0, 2, 1) @ departures
    precisions = 1 / (np.maximum(variances, 0)[:, None] + _NOISES[:, None])
    with_mean = (modes @ covariances.mean(axis=2, keepdims=True)).transpose(0, 2, 1)
    of_mean = covariances.mean(axis=(1, 2))[:, None] + _NOISES / views
    left = np.maximum(of_mean - (precisions * with_mean**2).sum(axis=2), 0)
    return _Process(
        modes, precisions, np.log(precisions).mean(axis=2), precisions * with_mean, left
    )
