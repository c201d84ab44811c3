"""What the class of one of SCICO's functionals tells about it."""

from collections.abc import Iterator
from typing import Any

from scico import functional, linop, loss

from .._quadratic import Quadratic

_APPROXIMATE = functional.TVNorm, functional.ProximalAverage
_NOT_CONVEX = (
    *(functional.L0Norm, functional.L1MinusL2Norm),
    *(loss.SquaredL2AbsLoss, loss.SquaredL2SquaredAbsLoss),
)
_SMOOTH = functional.HuberNorm, functional.SquaredL2Norm, functional.ZeroFunctional, Quadratic
_WRAPPERS = functional.ScaledFunctional, functional.SeparableFunctional, loss.Loss


def inherits(obj: Any, kind: type, *methods: str) -> bool:
    """Tell whether `obj` is a `kind` with none of these methods replaced."""
    if not isinstance(obj, kind) or any(name in vars(obj) for name in methods):
        return False
    return all(getattr(type(obj), name, None) is getattr(kind, name, None) for name in methods)


def keeps_up(obj: Any, method: str, other: str) -> bool:
    """Tell whether the class of `obj` has `method`, and has not redefined `other` since."""
    spaces = map(vars, type(obj).__mro__)
    return next((method in names for names in spaces if method in names or other in names), False)


def members(f: Any, depth: int = 8) -> Iterator[Any]:
    """Yield `f` and the functionals that it is made of."""
    if isinstance(f, list | tuple) and depth:
        for item in f[:100]:
            yield from members(item, depth - 1)
    elif isinstance(f, functional.Functional) and depth:
        yield f
        yield from members(list(vars(f).values()), depth - 1)


def unscaled(f: Any) -> Any:
    """Return the functional that `f` is a multiple of."""
    return unscaled(f.functional) if type(f) is functional.ScaledFunctional else f


def is_approximate(kinds: set[type]) -> bool:
    """Tell whether a prox that involves these classes has an error that depends on its step."""
    return any(issubclass(kind, _APPROXIMATE) for kind in kinds)


def is_convex(kinds: set[type]) -> bool:
    """Tell whether none of these classes is known not to be convex."""
    return not any(issubclass(kind, _NOT_CONVEX) for kind in kinds)


def has_prox(f: Any) -> bool:
    """Tell whether `f` has a prox that belongs to it, and not to a class whose value it changed."""
    if type(f) is functional.ScaledFunctional:
        return has_prox(f.functional)
    if type(f) is loss.Loss:
        return bool(f.has_prox) and has_prox(f.f)
    own = keeps_up(f, "prox", "__call__") or "prox" in vars(f)
    return bool(f.has_prox) and (own or not f.has_eval)


def is_smooth(f: Any) -> bool:
    """Tell whether `f` can be taken to be differentiable: a prox is mostly there for a kink."""

    def smooth(g: Any) -> bool:
        known = isinstance(g, (*_SMOOTH, loss.SquaredL2Loss)) or type(g) in _WRAPPERS
        return bool(g.has_eval) and (known or not g.has_prox)

    return all(map(smooth, members(f)))


def solves_for_its_prox(f: Any) -> bool:
    """Tell whether the prox of `f` is SCICO's CG, or another solve of a full linear system."""
    f = unscaled(f)
    if inherits(f, loss.SquaredL2Loss, "__call__", "prox", "hessian"):
        return isinstance(f.A, linop.LinearOperator) and not isinstance(f.A, linop.Diagonal)
    return inherits(f, Quadratic, "__call__", "prox")
