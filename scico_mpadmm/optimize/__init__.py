"""SCICO's face: the two mutable optimizers, their statistics and their checkpoints.

`_admm` and `_multiconstraint` only state their problem. `_setup` derives all that the algorithm
needs from that statement, with `_plan` and `_solvers` for the steps, and renews it when the
problem changes. `_attributes` keeps SCICO's attributes in step with the state of the iteration, and
`_optimizer` gives them SCICO's methods, which `_transformed` serves inside JAX's transformations.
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
