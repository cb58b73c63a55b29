"""Choosing between explicit and implicit steps, where the user has left that open."""

from .._types import Array
from ..equations.problem import Discretisation
from ..linear.options import any_option
from .chebyshev import Stiffness
from .stepper import Stepper

LOOSE = 1e-4  # the least tolerance at which a scheme of second order can be the cheaper
# In longest explicit steps. An implicit step costs about six of those; the gap keeps a run from going to and fro.
GO_IMPLICIT, GO_EXPLICIT = 8.0, 2.5
PATIENCE = 4  # steps in a row


def has_choice(problem: Discretisation, t: float, state: Array, rtol: float) -> bool:
    """Waves and transport oscillate, which Chebyshev's polynomials do not bear. PETSc's options ask for its solvers."""
    if rtol < LOOSE or not problem.may_be_explicit or any_option("ts_", "ksp_", "pc_", "snes_"):
        return False
    couplings = [c for term in problem.terms for c in term.jacobian(t, state).couplings]
    return bool(couplings) and all(c.row == c.column for c in couplings)


class Economy:
    def __init__(self, stepper: Stepper, t: float) -> None:
        self.stepper, self.votes = stepper, 0
        self.stiffness = (
            stepper.chebyshev.stiffness if stepper.chebyshev else Stiffness(stepper.system, t, stepper.state)
        )

    def wants_change(self, dt: float) -> bool:
        explicit, longest = self.stepper.chebyshev, self.stiffness.longest()
        is_dearer = explicit.wish > GO_IMPLICIT * longest if explicit else dt < GO_EXPLICIT * longest
        self.votes = self.votes + 1 if is_dearer else 0
        return self.votes >= PATIENCE
