"""Random scripts for SCICO's ADMM: a convex problem, a solver of its x-step, a start and a rho."""

import jax
import jax.numpy as jnp
import numpy as np
import own_parts
import scico.numpy as snp
from differential import catalogue as cat
from scico import functional, linop, loss
from scico.numpy.util import is_nested
from scico.optimize import admm

# On either side of the size up to which "auto" finds an operator's matrix.
SHAPES = [(12, 10), (20, 18), (20, 18), (20, 18), (30,), (8, 7, 6), ((8, 7), (20, 18))]
INDICATORS = functional.NonNegativeIndicator, functional.L2BallIndicator, own_parts.Indicator


class Script:
    """The script of one seed.

    Attributes:
        traced: Whether it is to run inside ``jax.jit``, with its arrays as placeholders.
        double: Whether it turns on JAX's double precision.
        level: What x has been moved by, along with the data.
        exact: Whether its own proxes and x-step are.
        linear: Whether its operators are.
        patience: The iterations after which ours must be at the minimizer.
    """

    double, level, exact, linear = False, 0.0, True, True
    patience = 1000

    def __init__(self, seed):
        self.seed = seed
        self.traced = np.random.default_rng([seed, 1]).random() < 0.2
        self._sizes = {}

    def arguments(self, one=1.0):
        """Return fresh arguments for an ADMM class. The first call must be outside ``jax.jit``."""
        source = cat.Source(self.seed, one)
        dtype = self._dtype(source)
        A, C_list, solver = self._family(source, dtype)
        truth = self._truth(source, A.input_shape, dtype)
        clean = A(truth)
        level = self._size("data", clean)
        y = clean + level * source.decades(-2, -0.5) * source.normal(clean.shape, clean.dtype)
        gain = self._size("A", A(source.normal(A.input_shape, dtype)), truth.size)

        g_list, rho_list = [], []
        for j, C in enumerate(C_list):
            image = C(source.normal(C.input_shape, dtype))
            own_gain = self._size(j, image, truth.size)
            g = self._prior(source, image.shape, image.dtype)
            weight = source.decades(-3, 0) * gain**2 / own_gain
            g_list.append(g if isinstance(g, INDICATORS) else (weight * one) * g)
            rho_list.append(source.decades(-2.5, 1) * gain**2 / own_gain**2)

        f = self._loss(source, A, y, solver)
        blocked = isinstance(solver, admm.FBlockCircularConvolveSolver)
        if isinstance(solver, admm.G0BlockCircularConvolveSolver):
            f, g_list, C_list = None, [loss.SquaredL2Loss(y), *g_list], [A, *C_list]
            rho_list.insert(0, source.decades(-1, 1))
        elif not blocked and source.chance(0.2):
            norm = source.pick([functional.L1Norm, functional.L2Norm, functional.HuberNorm])
            f, g_list, C_list = None, [loss.Loss(y, f=norm(), scale=level), *g_list], [A, *C_list]
            rho_list.insert(0, source.decades(-1, 1))

        start = truth + 0.2 * source.normal(truth.shape, dtype)
        x0 = abs(start) if isinstance(f, loss.PoissonLoss) else source.pick([None, start])
        arguments = {"f": f, "g_list": g_list, "C_list": C_list, "rho_list": rho_list, "x0": x0}
        if source.chance(0.15):
            arguments["alpha"] = source.pick([1.0, 1.5, 1.8])
        return arguments | {"subproblem_solver": solver}

    def fault(self, plan):
        """Say what is wrong that a comparison with SCICO does not show, given our last plan."""
        return ""

    def _dtype(self, source):
        return source.pick([np.float32, np.float32, np.float32, np.complex64])

    def _family(self, source, dtype):
        family = source.pick([_by_cg] * 8 + [_by_default] * 5 + 2 * [_by_matrices, _by_ffts])
        return (_by_filter_bank if source.chance(0.06) else family)(source, dtype)

    def _truth(self, source, shape, dtype):
        return _truth(source, shape, dtype)

    def _prior(self, source, shape, dtype):
        return cat.any_functional(source, shape, dtype)

    def _size(self, key, array, count=None):
        """Return a root mean square, as it was when the script was first built."""
        if key not in self._sizes:
            values = cat.flat(array)
            count = values.size if count is None else int(np.sum(count))
            self._sizes[key] = float(np.linalg.norm(values)) / count**0.5
        return self._sizes[key]

    def _loss(self, source, A, y, solver):
        any_loss = solver is None or type(solver) is admm.GenericSubproblemSolver
        if any_loss and not cat.is_complex(A.input_dtype) and source.chance(0.35):
            if source.chance(0.5) or is_nested(A.input_shape):
                return loss.Loss(y, A, functional.HuberNorm(0.3 * self._sizes["data"]))
            counts = source.rng.poisson(source.decades(0.5, 2), A.input_shape) + 1
            return loss.PoissonLoss(source.array(counts, y.dtype))
        # SCICO checks the weights' signs on the host, and its FFT solvers ignore them.
        weighable = type(solver) in (type(None), admm.LinearSubproblemSolver) and not self.traced
        if weighable and not is_nested(y.shape) and source.chance(0.25):
            weights = source.array(10 ** source.rng.uniform(-1.5, 0.5, y.shape), np.float32)
            return loss.SquaredL2Loss(y, A, W=linop.Diagonal(weights))
        return loss.SquaredL2Loss(y, A, scale=source.pick([0.5, 0.5, 1.0]))


def _truth(source, shape, dtype):
    """Return a piecewise constant signal that is mostly positive."""
    if is_nested(shape):
        return snp.blockarray([_truth(source, block, dtype) for block in shape])
    coarse = source.rng.random([n // 4 + 1 for n in shape]) * 2 - 0.3
    values = coarse[np.ix_(*(np.arange(n) // 4 for n in shape))]
    if cat.is_complex(dtype):
        values = values * np.exp(1j * np.linspace(0, 2, shape[-1]))
    return source.array(values, dtype)


def _terms(source, draw):
    return [draw() for _ in range(source.pick([1, 1, 1, 2, 2, 3]))]


def _any_operators(source, dtype):
    shape = source.pick(SHAPES)

    def regulariser():
        if not is_nested(shape) and source.chance(0.5):
            return source.pick([cat.identity, cat.differences])(source, shape, dtype)
        return cat.any_operator(source, shape, dtype)

    return cat.any_operator(source, shape, dtype), _terms(source, regulariser)


def _by_cg(source, dtype):
    settings = source.pick([{}, {}, {"tol": 1e-6}, {"tol": 1e-3}, {"maxiter": 25}, {"maxiter": 8}])
    function = "jax" if source.chance(0.1) else "scico"
    return *_any_operators(source, dtype), admm.LinearSubproblemSolver(settings, function)


def _by_default(source, dtype):
    return *_any_operators(source, dtype), None


def _by_matrices(source, dtype):
    shape = source.pick([(30,), (30,), (12, 10)])
    diagonals = [cat.identity] + [cat.diagonal, cat.uneven_diagonal] * (len(shape) == 1)
    makers = source.pick([diagonals, diagonals, [cat.matrix], [*diagonals, cat.matrix]])
    C_list = _terms(source, lambda: source.pick(makers)(source, shape, dtype))
    solvers = admm.MatrixSubproblemSolver(), admm.MatrixSubproblemSolver(check_solve=True)
    others = admm.LinearSubproblemSolver(), None
    return cat.matrix(source, shape, dtype), C_list, source.pick(solvers + others)


def _by_ffts(source, dtype):
    shape = source.pick([(20, 18), (8, 7, 6)])
    makers = [cat.identity, cat.circular_differences, cat.circular_convolve]
    A = source.pick([cat.identity, cat.circular_convolve])(source, shape, dtype)
    C_list = _terms(source, lambda: source.pick(makers)(source, shape, dtype))
    solvers = [admm.CircularConvolveSolver()] * 3
    others = [admm.LinearSubproblemSolver(), admm.GenericSubproblemSolver(), None]
    return A, C_list, source.pick(solvers + others)


def _by_filter_bank(source, dtype):
    shape = 3, 12, 10
    filters = linop.CircularConvolve(
        source.normal((3, 3, 3), dtype) / 3, shape, ndims=2, input_dtype=dtype
    )
    A = linop.Sum(shape, input_dtype=dtype, axis=0) @ filters
    solvers = [admm.FBlockCircularConvolveSolver(2), admm.G0BlockCircularConvolveSolver(2)]
    solvers += [admm.LinearSubproblemSolver(), None]
    return A, [cat.identity(source, shape, dtype)], source.pick(solvers)


def describe(arguments):
    """Name the parts of a script, for the report of a failure."""

    def name(part):
        inner = getattr(part, "functional", None) or getattr(part, "A", None)
        known = isinstance(inner, functional.Functional | linop.LinearOperator)
        return type(part).__name__ + (f"({name(inner)})" if known else "")

    terms = zip(arguments["g_list"], arguments["C_list"], strict=True)
    C, solver = arguments["C_list"][0], arguments["subproblem_solver"]
    parts = [name(arguments["f"]), *(f"{name(g)} of {name(C)}" for g, C in terms)]
    settings = getattr(solver, "cg_kwargs", "")
    variable = f"{jnp.dtype(C.input_dtype)}{C.input_shape}"
    return f"{' + '.join(parts)} on {variable}, {name(solver)}{settings}"


def to_host(tree):
    """Return the arrays of `tree` as NumPy arrays."""
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
