"""ADMM for SCICO that chooses its own penalty parameters, one per constraint."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import scico_mpadmm.analysis as analysis

    from . import ct, rules
    from ._plot import plot_convergence
    from .optimize import ADMM, ConvergenceWarning, MulticonstraintADMM, Quadratic

__version__ = "0.3.0"

__all__ = [
    "ADMM",
    "ConvergenceWarning",
    "MulticonstraintADMM",
    "Quadratic",
    "analysis",
    "ct",
    "plot_convergence",
    "rules",
]


def __getattr__(name: str) -> Any:
    # Names load on first use, so that the command answers --help without importing JAX.
    if name in ("analysis", "ct", "rules"):
        return import_module(f".{name}", __name__)
    if name in __all__:
        home = "._plot" if name == "plot_convergence" else ".optimize"
        return getattr(import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
