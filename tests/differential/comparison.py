"""Running one script with SCICO's ADMM and with ours, and judging the results."""

import warnings
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import jax
import numpy as np
import scico.optimize
from differential.catalogue import flat
from differential.draws import INDICATORS, describe, to_host
from scico import functional
from scico.optimize import admm

from scico_mpadmm import ADMM

PROMISED = 1.02  # the most that our objective may be, over SCICO's
DIVERGED = 1e6  # the size of an iterate, where the truth is about 1
CHECKED = 10, 30  # iterations after which the objectives are compared
CONFIRMING = 5  # iterations in which SCICO's must then find nothing better
SETTLING = 30  # the same with inexact steps, whose bias at SCICO's rho takes longer to show
ROUND_OFF = 1e-5  # of the objective at the script's level: what float32 cannot resolve


class Outcome(NamedTuple):
    """How our iterates compare with SCICO's.

    Attributes:
        at_10: Our objective over SCICO's, after 10 iterations of each.
        at_30: The same after 30.
        at_the_end: Our last objective over the one that SCICO reaches when it goes on from there.
        lost: Our last objective over SCICO's after 30 iterations, which shows a run that diverged.
        drift: How far SCICO moves from our last x, relative to the size of x.
        exact: Whether the script's steps are. If not, where it ends depends on rho, in SCICO too.
        fault: What else is wrong, by the script's own check.
        script: The names of the script's parts.
    """

    at_10: float
    at_30: float
    at_the_end: float
    lost: float
    drift: float
    exact: bool = True
    fault: str = ""
    script: str = ""

    @property
    def same_minimizer(self):
        """Whether SCICO stays put, or at most creeps along a valley in which nothing is gained."""
        if not self.exact:
            return max(self.at_the_end, self.lost) <= PROMISED
        return self.at_the_end < 1.001 and self.lost <= PROMISED and self.drift < 2e-2


def outcome(script):
    """Run a script both ways. Return ``None`` if SCICO itself fails on it."""
    with warnings.catch_warnings(action="ignore"), _precision(script.double):
        theirs = scicos_iterates(script)
        if theirs is None:
            return None
        ours, plan = our_iterates(script)
        compared = compare(script, theirs, ours)
        named = describe(script.arguments())
        return compared and compared._replace(
            exact=script.exact, fault=script.fault(plan), script=named
        )


@contextmanager
def _precision(double):
    jax.config.update("jax_enable_x64", double)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", False)


def scicos_iterates(script):
    """Return x after each of the ``CHECKED`` iterations, or ``None`` if SCICO fails."""
    iterates = []
    try:
        solver = scico.optimize.ADMM(**script.arguments())
        for done in range(1, CHECKED[-1] + 1):
            solver.step()
            if done in CHECKED:
                iterates.append(to_host(solver.x))
    except (TypeError, ValueError, RuntimeError, AttributeError):
        return None
    return iterates if np.abs(flat([iterates, solver.u_list])).max() < DIVERGED else None


def our_iterates(script, **options):
    """Return x after the ``CHECKED`` and after all iterations, and the last z and multipliers.

    The last plan comes with them.
    """
    plans = []

    def run(one=1.0):
        # Some of SCICO's operators cannot be built under jit without that.
        with nullcontext() if isinstance(one, float) else jax.ensure_compile_time_eval():
            arguments = script.arguments(one)
        solver, iterates = ADMM(**arguments, **options), []
        for count in np.diff([0, *CHECKED, script.patience]):
            solver.maxiter = int(count)
            iterates.append(solver.solve())
        multipliers = [u * rho for u, rho in zip(solver.u_list, solver.rho_list, strict=True)]
        plans.append(solver.plan)
        return iterates, solver.z_list, multipliers

    traced = script.traced and _can_be_traced(script.arguments())
    return jax.jit(run)(1.0) if traced else run(), plans[-1]


def _can_be_traced(arguments):
    """Tell whether the script is free of the parts that SCICO itself cannot run under jit."""
    priors = [getattr(g, "functional", g) for g in arguments["g_list"]]
    if any(isinstance(g, functional.SetDistance | functional.SquaredSetDistance) for g in priors):
        return False
    return type(arguments["subproblem_solver"]) is not admm.GenericSubproblemSolver


def compare(script, theirs, ours):
    """Judge our iterates against SCICO's, unless those have left the objective's domain."""
    (*early, last), z_list, multipliers = ours
    if not np.isfinite(flat([last, multipliers])).all():
        return Outcome(*5 * [np.inf])
    arguments = script.arguments()
    confirmed = _confirmed(script, last, z_list, multipliers)

    def cost(x):
        x = jax.tree.unflatten(jax.tree.structure(last), jax.device_put(jax.tree.leaves(x)))
        return objective(arguments, multipliers, x)

    floor = ROUND_OFF * np.nan_to_num(cost(0 * last + script.level), posinf=0)

    def ratio(x, reference):
        """Two objectives that are both round-off count as equal, as where the minimum is zero."""
        return (np.maximum(cost(x), floor) + floor) / (np.maximum(cost(reference), floor) + floor)

    contrast = flat(last - script.level)
    size = max(np.linalg.norm(contrast), 0.1 * contrast.size**0.5)  # the truth's is about 1
    drift = np.linalg.norm(flat(confirmed) - flat(last)) / size
    if not np.isfinite([*map(cost, theirs)]).all():
        return None
    return Outcome(
        *map(ratio, [*early, last, last], [*theirs, confirmed, theirs[-1]]), float(drift)
    )


def _confirmed(script, x, z_list, multipliers):
    """Return where SCICO's ADMM goes from these iterates. From a solution it goes nowhere."""

    def run(**changes):
        stock = scico.optimize.ADMM(**script.arguments() | changes)
        stock.x, stock.z_list = x, list(z_list)
        stock.u_list = [y / rho for y, rho in zip(multipliers, stock.rho_list, strict=True)]
        for _ in range(CONFIRMING if script.exact else SETTLING):
            stock.step()
        return stock.x

    if not (script.exact and script.linear):
        return run()
    try:  # in float32 its other solvers are too inexact to stay at an ill-conditioned minimizer
        return run(subproblem_solver=admm.LinearSubproblemSolver({"tol": 1e-6}))
    except (TypeError, ValueError, RuntimeError):  # its CG cannot take this problem
        return run()


def objective(arguments, multipliers, x):
    """Return the objective at x, with each indicator replaced by an exact penalty.

    Twice the norm of the optimal multiplier, times the distance from the set, is one.
    """
    total = 0.0 if arguments["f"] is None else float(arguments["f"](x).real)
    for g, C, y in zip(arguments["g_list"], arguments["C_list"], multipliers, strict=True):
        image = C(x)
        if isinstance(g, INDICATORS):
            total += 2 * np.linalg.norm(flat(y)) * np.linalg.norm(flat(g.prox(image) - image))
        else:
            total += float(np.real(g(image)))
    return float(total)
