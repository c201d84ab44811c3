"""What the class of one of SCICO's functionals tells about it."""

from collections.abc import Iterator

from scico import functional, linop, loss
from scico.functional import Functional

from .._methods import inherits, keeps_up
from .._quadratic import Quadratic
from .._tracing.origins import Origin, origin_of

_APPROXIMATE = functional.TVNorm, functional.ProximalAverage
_NOT_CONVEX = (
    *(functional.L0Norm, functional.L1MinusL2Norm),
    *(loss.SquaredL2AbsLoss, loss.SquaredL2SquaredAbsLoss),
)
_SMOOTH = (
    *(functional.HuberNorm, functional.SquaredL2Norm, functional.ZeroFunctional),
    *(loss.SquaredL2Loss, Quadratic),
)
_WRAPPERS = functional.ScaledFunctional, functional.SeparableFunctional, loss.Loss
# A functional may refer to itself, or hold a long list of data, so the search has limits.
_DEEPEST = 8
_MOST_ITEMS = 100


def members(f: object, depth: int = _DEEPEST) -> Iterator[Functional]:
    """Yield `f` and the functionals that it is made of."""
    if not depth:
        return
    if isinstance(f, list | tuple):
        for item in f[:_MOST_ITEMS]:
            yield from members(item, depth - 1)
    elif isinstance(f, Functional):
        yield f
        yield from members(list(vars(f).values()), depth - 1)


def unscaled(f: Functional) -> Functional:
    """Return the functional that `f` is a multiple of."""
    while type(f) is functional.ScaledFunctional:
        f = f.functional
    return f


def is_approximate(kinds: set[type]) -> bool:
    """Tell whether a prox that involves these classes has an error that depends on its step."""
    return any(issubclass(kind, _APPROXIMATE) for kind in kinds)


def is_convex(kinds: set[type]) -> bool:
    """Tell whether none of these classes is known not to be convex."""
    return not any(issubclass(kind, _NOT_CONVEX) for kind in kinds)


def is_users(kinds: set[type]) -> bool:
    """Tell whether any of these classes is neither SCICO's nor ours."""
    return any(origin_of(kind.__module__) is Origin.USER for kind in kinds)


def has_prox(f: Functional) -> bool:
    """Tell whether `f` has a prox that belongs to it, and not to a class whose value it changed."""
    f = unscaled(f)
    if not f.has_prox:
        return False
    if type(f) is loss.Loss:
        return has_prox(f.f)
    return keeps_up(f, "prox", "__call__") or "prox" in vars(f) or not f.has_eval


def is_smooth(f: Functional) -> bool:
    """Tell whether `f` can be taken to be differentiable: a prox is mostly there for a kink."""

    def smooth(g: Functional) -> bool:
        known = isinstance(g, _SMOOTH) or type(g) in _WRAPPERS
        return bool(g.has_eval) and (known or not g.has_prox)

    return bool(f.has_eval) and all(map(smooth, members(f)))


def is_zero(f: Functional | None) -> bool:
    """Tell whether `f` is zero everywhere."""
    return f is None or inherits(f, functional.ZeroFunctional, "__call__")


def is_linear_loss(f: Functional | None, kind: type = loss.Loss) -> bool:
    """Tell whether `f` is a loss of this `kind` whose operator is linear."""
    return isinstance(f, kind) and isinstance(getattr(f, "A", None), linop.LinearOperator)


def solves_for_its_prox(f: Functional) -> bool:
    """Tell whether the prox of `f` is SCICO's CG, or another solve of a full linear system."""
    f = unscaled(f)
    if inherits(f, loss.SquaredL2Loss, "__call__", "prox", "hessian"):
        return is_linear_loss(f) and not isinstance(f.A, linop.Diagonal)
    return inherits(f, Quadratic, "__call__", "prox")


def cg_of_prox(f: Functional) -> tuple[float, int] | None:
    """Return the tolerance and the most steps of the CG in a prox, if that has no other setting."""
    settings = getattr(unscaled(f), "prox_kwargs", None)
    if settings is None or set(settings) - {"tol", "maxiter"}:
        return None
    return float(settings["tol"]), settings["maxiter"]


def is_l21_norm(f: Functional) -> bool:
    """Tell whether the prox of `f` shrinks groups along ``unscaled(f).l2_axis``."""
    norm = unscaled(f)
    return inherits(norm, functional.L21Norm, "prox") and norm.l2_axis is not None
