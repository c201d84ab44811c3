"""Random scripts with the user's own data and parts. A seed's remainder picks one of four kinds."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import own_parts as own
from differential import catalogue as cat
from differential import draws
from differential.comparison import PROMISED, objective
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM

ARRAYS = [(12, 10), (20, 18), (30,), (8, 7, 6)]
KEPT = "rho is kept"  # the words of a plan in which a check has failed


def own_script(seed):
    """Return the script of one seed."""
    return (OnALevel, WithOwnProxes, WithOwnStep, WithOddData)[seed % 4](seed)


class _OnRealArrays(draws.Script):
    """A script with a real x and no BlockArrays, as most users' own code needs."""

    operators = [cat.identity, cat.mask, cat.convolve, cat.circular_convolve, cat.subsample]
    operators += [cat.uneven_diagonal, cat.own_function, cat.running_sum]
    priors = [cat.identity, cat.identity, cat.circular_differences, cat.single_axis_differences]

    def __init__(self, seed):
        super().__init__(seed)
        self.choices = cat.Source([seed, 2])

    def _dtype(self, source):
        return np.float32

    def _family(self, source, dtype):
        shape = source.pick(ARRAYS)
        if source.chance(0.25):
            A = source.pick([cat.identity, cat.circular_convolve])(source, shape, dtype)
            periodic = [p for p in self.priors if p is not cat.differences]
            periodic = [p for p in periodic if p is not cat.single_axis_differences]
            makers, solver = periodic, source.pick([admm.CircularConvolveSolver(), None])
        else:
            A = source.pick(self.operators + [cat.matrix] * (len(shape) < 3))(source, shape, dtype)
            makers, solver = self.priors, source.pick([admm.LinearSubproblemSolver()] * 3 + [None])
        C_list = [source.pick(makers)(source, shape, dtype) for _ in range(source.pick([1, 1, 2]))]
        return A, C_list, solver

    def _loss(self, source, A, y, solver):
        return loss.SquaredL2Loss(y, A, scale=source.pick([0.5, 0.5, 1.0]))


def _second_differences(source, shape, dtype):
    first = linop.SingleAxisFiniteDifference(shape, dtype, axis=0)
    return linop.SingleAxisFiniteDifference(first.output_shape, dtype, axis=0) @ first


class OnALevel(_OnRealArrays):
    """The data are moved by a constant or a ramp that no prior sees, or only an idle bound."""

    def __init__(self, seed):
        super().__init__(seed)
        self.traced = False
        self.double = self.choices.chance(0.4)
        self.ramp = self.choices.chance(0.3)
        self.height = 2 * self.choices.decades(1, 3)  # the truth's contrast is 2
        self.bounded = self.choices.chance(0.25)
        self.priors = [cat.differences, cat.circular_differences, cat.single_axis_differences]

    def _dtype(self, source):
        return np.float64 if self.double else np.float32

    def _family(self, source, dtype):
        A, C_list, solver = super()._family(source, dtype)
        level = np.ones(A.input_shape)
        if self.ramp:
            C_list, solver = [_second_differences(source, A.input_shape, dtype)], None
            level = (level.T * np.linspace(0.5, 1, len(level))).T
        self.level = jnp.asarray(self.height * level, dtype)
        # Some of SCICO's differences take x to be zero beyond its edges, and so see the level.
        blind = [C for C in C_list if np.abs(cat.flat(C(self.level))).max() < 1e-3 * self.height]
        return A, blind or [cat.circular_differences(source, A.input_shape, dtype)], solver

    def _prior(self, source, shape, dtype):
        norms = [functional.L1Norm(), functional.HuberNorm(0.1), functional.SquaredL2Norm()]
        return source.pick(norms + 2 * [functional.L21Norm(0 if np.ndim(shape[0]) else None)])

    def _truth(self, source, shape, dtype):
        return super()._truth(source, shape, dtype) + 1  # which a bound at zero does not touch

    def arguments(self, one=1.0, moved=True):
        arguments = super().arguments(one)
        f, x0 = arguments["f"], arguments["x0"]
        data, A = (f, f.A) if f else (arguments["g_list"][0], arguments["C_list"][0])
        if moved:
            data.y = data.y + A(self.level)
            arguments["x0"] = None if x0 is None else x0 + self.level
        if self.bounded:
            arguments["g_list"].append(own.Floor(-1e4))
            arguments["C_list"].append(linop.Identity(A.input_shape, A.input_dtype))
            arguments["rho_list"].append(arguments["rho_list"][-1])
        return arguments

    def fault(self, plan):
        """Compare a run to a tolerance with the same run without the level."""
        level, start = self.level, self.arguments(moved=False)["x0"]
        start = 0 * level if start is None else start
        plain, moved = (self.arguments(moved=m) for m in (False, True))
        if self.double:  # where the start must move too, for the runs to be alike
            plain["x0"], moved["x0"] = start, start + level
            if self.seed % 8:
                plain["rho_list"] = moved["rho_list"] = None
        with warnings.catch_warnings(record=True, action="always") as said:
            low = ADMM(**plain, tol=1e-4, maxiter=1000)
            best = low.solve()
            said.clear()
            high = ADMM(**moved, tol=1e-4, maxiter=1000)
            x = high.solve()
        if self.double:
            return _difference(low, high)
        if not high.converged:
            named = any("round-off" in str(warning.message) for warning in said)
            return "" if named or not low.converged else "no convergence, and no word of round-off"
        multipliers = [u * rho for u, rho in zip(low.u_list, low.rho_list, strict=True)]
        ours, held = (objective(plain, multipliers, v - level) for v in (x, best + level))
        return f"converged at {ours / held:.3f} of the best" if ours > PROMISED * held else ""


def _difference(low, high):
    """Say how two runs differ. Any run amplifies round-off, so only short ones can be alike."""
    early = min(low.itnum, high.itnum, 30)
    if not np.allclose(low.rho_history[:early], high.rho_history[:early], rtol=1e-2):
        return "another rho"
    if abs(low.itnum - high.itnum) > (0 if low.itnum < 100 else 0.25 * low.itnum):
        return f"{high.itnum} iterations for {low.itnum}"
    return ""


class WithOwnProxes(_OnRealArrays):
    """The priors are the user's: closed forms, inner steps or loops, in JAX or NumPy."""

    patience = 300  # as plain Python is slow

    def __init__(self, seed):
        super().__init__(seed)
        self.language = self.choices.pick(["jax", "jax", "numpy", "callback"])
        self.traced &= self.language == "jax"

    def _prior(self, source, shape, dtype):
        if source.chance(0.4):
            return source.pick([own.Absolute, own.ThreeHalves, own.Box, own.Budget])(self.language)
        self.exact = False
        kind = source.pick([own.TotalVariation, own.TotalVariation, own.Charbonnier])
        if source.chance(0.6):
            return kind(self.language, steps=source.pick([3, 10, 20, 50]))
        return kind(self.language, tol=source.decades(-4, -1))

    def fault(self, plan):
        return "an exact prox does not adapt" if self.exact and KEPT in plan else ""


class WithOwnStep(_OnRealArrays):
    """The x-step is the user's, and may or may not read ``rho_list``."""

    patience = 300

    def __init__(self, seed):
        super().__init__(seed)
        self.traced = False
        kinds = [own.Refactorised, own.FactorisedOnce, own.HalfFollowing, own.Subclassed]
        self.kind = self.choices.pick(2 * kinds + [own.FewSteps, own.FewStaleSteps, own.Linearised])
        self.exact = self.kind in kinds[:3]

    def _prior(self, source, shape, dtype):
        norms = [functional.L1Norm(), functional.L21Norm(), functional.HuberNorm(0.3)]
        return source.pick([*norms, functional.NonNegativeIndicator()])

    def arguments(self, one=1.0):
        arguments = super().arguments(one)
        return arguments | {"subproblem_solver": self.kind(arguments["rho_list"])}

    def fault(self, plan):
        return "a step that follows does not adapt" if self.kind.follows and KEPT in plan else ""


class WithOddData(_OnRealArrays):
    """The data are float64 beside float32 operators, or broadcast, or lie on a background."""

    def __init__(self, seed):
        super().__init__(seed)
        self.traced = False
        self.oddity = self.choices.pick(["float64", "float64", "frames", "row", "background"])
        self.double = self.oddity == "float64"
        self.linear = self.oddity != "background"

    def _family(self, source, dtype):
        A, C_list, solver = super()._family(source, dtype)
        return (
            A,
            C_list,
            solver if type(solver) is admm.CircularConvolveSolver and self.double else None,
        )

    _prior = WithOwnStep._prior

    def _loss(self, source, A, y, solver):
        if self.oddity == "float64":
            return loss.SquaredL2Loss(y.astype(np.float64), A)
        if self.oddity == "frames":
            return loss.SquaredL2Loss(y * (1 + 0.1 * source.normal((3, *y.shape), y.dtype)), A)
        if self.oddity == "row":
            return loss.SquaredL2Loss(y.mean(0), A)
        background = source.decades(-1, 1) * abs(y).mean()
        affine = linop.LinearOperator(A.input_shape, eval_fn=lambda x: A(x) + background)
        return loss.SquaredL2Loss(y + background, affine)

    def fault(self, plan):
        arguments = self.arguments()
        if not self.double or arguments["f"] is None:
            return ""
        with warnings.catch_warnings(record=True, action="always") as said:
            x = ADMM(**arguments, maxiter=1).solve()
        named = any("C_list[0]" in str(warning.message) for warning in said)
        return "" if named or jax.tree.leaves(x)[0].dtype == np.float64 else "silently float32"
