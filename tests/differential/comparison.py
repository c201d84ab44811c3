"""Running one script with SCICO's ADMM and with ours, and judging the results."""

from typing import NamedTuple

import jax
import numpy as np
import scico.optimize
from scico.optimize import admm

from differential.catalogue import flat
from differential.draws import INDICATORS, to_host
from scico_mpadmm import ADMM

CHECKED = 10, 30  # iterations after which the objectives are compared
LONG = 2000  # iterations after which ours must be at the minimizer
CONFIRMING = 5  # iterations in which SCICO's must then find nothing better
ROUND_OFF = 1e-6  # of the objective at a start from zero: what float32 cannot resolve


class Outcome(NamedTuple):
    """Ratios of our objective to SCICO's, and how far SCICO moves from our last x."""

    at_10: float
    at_30: float
    at_the_end: float
    drift: float


def scicos_iterates(script):
    """Return x after each of the ``CHECKED`` iterations, or ``None`` if SCICO fails."""
    iterates = []
    try:
        solver = scico.optimize.ADMM(**script.arguments())
        for done in range(1, CHECKED[-1] + 1):
            solver.step()
            if done in CHECKED:
                iterates.append(to_host(solver.x))
    except (TypeError, ValueError, NotImplementedError, AttributeError):
        return None
    return iterates if np.isfinite(flat([iterates, solver.u_list])).all() else None


def our_iterates(script, **options):
    """Return x after the ``CHECKED`` and ``LONG`` iterations, and the last z and multipliers."""

    def run(one=1.0):
        solver, iterates = ADMM(**script.arguments(one), **options), []
        for count in np.diff([0, *CHECKED, LONG]):
            solver.maxiter = int(count)
            iterates.append(solver.solve())
        multipliers = [u * rho for u, rho in zip(solver.u_list, solver.rho_list, strict=True)]
        return iterates, solver.z_list, multipliers

    needs_scipy = type(script.arguments()["subproblem_solver"]) is admm.GenericSubproblemSolver
    return jax.jit(run)(1.0) if script.traced and not needs_scipy else run()


def compare(script, theirs, ours):
    """Judge our iterates against SCICO's."""
    (*early, last), z_list, multipliers = ours
    arguments = script.arguments()
    stock = scico.optimize.ADMM(**arguments)
    stock.x, stock.z_list = last, list(z_list)
    stock.u_list = [y / rho for y, rho in zip(multipliers, stock.rho_list, strict=True)]
    for _ in range(CONFIRMING):
        stock.step()

    def cost(x):
        x = jax.tree.unflatten(jax.tree.structure(last), jax.device_put(jax.tree.leaves(x)))
        return objective(arguments, multipliers, x)

    floor = ROUND_OFF * np.nan_to_num(cost(0 * last), posinf=0)

    def ratio(x, reference):
        return (cost(x) + floor) / (cost(reference) + floor)

    size = max(np.linalg.norm(flat(last)), 0.1 * flat(last).size ** 0.5)  # the truth's is about 1
    drift = np.linalg.norm(flat(stock.x) - flat(last)) / size
    at_the_end = max(ratio(last, theirs[-1]), ratio(last, stock.x))
    return Outcome(*map(ratio, early, theirs), at_the_end, float(drift))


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
