"""The two optimizers and the iteration that they share.

``_admm`` and ``_multiconstraint`` only state their problem, as the records of ``_iteration``.
``_optimizer`` gives them SCICO's methods, and ``_attributes`` keeps SCICO's attributes in step with
that iteration, which ``_engine`` runs as one compiled loop or stage by stage. ``_steps`` solves the
x- and z-subproblems for any penalty.
"""

from ._admm import ADMM
from ._multiconstraint import MulticonstraintADMM
from ._quadratic import Quadratic
from ._stopping import ConvergenceWarning

__all__ = ["ADMM", "ConvergenceWarning", "MulticonstraintADMM", "Quadratic"]
