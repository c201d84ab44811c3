"""SCICO's face: the two mutable optimizers, their options, statistics and checkpoints.

`_admm` and `_multiconstraint` only check their `_arguments` and state their problem. The rest is
in a chain of base classes, each of which adds one thing:

- `_custody` notes which arrays have been read, and so must not be overwritten
- `_attributes` keeps SCICO's attributes in step with the solver's `_progress`, through a `_reading`
- `_transformed` iterates inside JAX's transformations
- `_reports` tells of the solver without changing it, and saves and loads a `_checkpoint`
- `_optimizer` iterates anywhere else, and has ``solve`` and ``step``
"""

from .._core.stopping import ConvergenceWarning
from .._quadratic import Quadratic
from ._admm import ADMM
from ._multiconstraint import MulticonstraintADMM
from ._preconditioned import PreconditionedCGSolver

__all__ = [
    "ADMM",
    "ConvergenceWarning",
    "MulticonstraintADMM",
    "PreconditionedCGSolver",
    "Quadratic",
]
