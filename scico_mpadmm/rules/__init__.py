"""Rules that choose the penalty parameters while ADMM runs.

After each iteration the optimizer hands the rule an :class:`Iteration`, a record in the general
form :math:`A_j x + B_j z = c_j`, and gets the next :math:`\\rho` back. A :class:`Rule` is a pure
function of that record and of a memory that it is handed and returns, so one definition serves
both optimizers, runs inside the compiled iteration and goes into a checkpoint.

A single-parameter rule pools its sums over the constraints, and so keeps the ratios of the
:math:`\\rho_j` that it starts from. Its ``Mp`` sibling treats each constraint on its own.
"""

from ._auto import Auto
from ._base import Fixed, Needs, Rule
from ._bbs import BBS, MpBBS
from ._rb import RB
from ._record import Blocks, Iteration
from ._sra import SRA, MpSRA
from ._srb import SRB

__all__ = [
    "BBS",
    "RB",
    "SRA",
    "SRB",
    "Auto",
    "Blocks",
    "Fixed",
    "Iteration",
    "MpBBS",
    "MpSRA",
    "Needs",
    "Rule",
]
