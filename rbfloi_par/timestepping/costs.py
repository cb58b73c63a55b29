"""What a step of each scheme costs, in units of one entry of a sparse product.

The model counts nodes, entries and calls. It never reads a clock or the number of ranks, so it chooses alike on every
machine. Its constants are fitted to one core, on which a unit is about a nanosecond.
"""

from ..forms.jacobian import Jacobian
from ..forms.system import System
from ..linear.polynomial import iterations
from ..linear.solver import STIFFEST

CALL = 60e3  # of the user's function, whatever the nodes
STEP = 300e3  # the controller and the events
NEWTON = 900e3  # SNES, its norms, and a share of the Jacobians
SET_UP = 12e6  # of SNES and its solvers
SOLVE = 150e3
ITERATION = 60e3  # of Krylov's method
PASS = 40.0  # the controller's work on each unknown
ELEMENTS = 12.0  # one of Chebyshev's iterations, on each unknown


class Costs:
    """`can_split` tells whether implicit diffusion alone would do, if the reactions are slow enough."""

    def __init__(self, system: System, jacobian: Jacobian, can_split: bool) -> None:
        self.nodes = system.ops.domain.size
        rows = len(system.layout.rows)
        self.rate = CALL + self.nodes * system.work()
        self.change = SET_UP + 60 * self.rate  # of the scheme: a Jacobian, its radius, and new solvers
        self.overhead = STEP + PASS * rows * self.nodes
        self.solve = self.nodes * system.solve_work()
        self.can_split = can_split
        self.transport = 2.5 / min(term.longest_step() for term in system.terms) if system.terms else 0.0
        self.reaction = Jacobian(pointwise=jacobian.pointwise).sizes(system.comm, rows, 0.0).diagonal().max()
        highest = {c.row: c for c in sorted(jacobian.couplings, key=lambda c: (c.power, c.row == c.column))}
        self.blocks = [(c.diagonal(system.comm), c.power) for c in highest.values()]
        self.product = sum(c.operators[0].row_length * self.nodes + ITERATION / 2 for c in jacobian.couplings)

    def explicit(self, stages: int) -> float:
        return self.overhead + stages * self.rate

    def implicit(self, stages: int, shift: float, krylov_iterations: float, longest_split: float) -> float:
        """`longest_split` is the reactions' rate over the shift up to which they can be explicit."""
        inverses = 0.0
        for diagonal, power in self.blocks:
            sweeps = iterations(min((diagonal / shift) ** (1 / power), STIFFEST))
            inverses += power * (ITERATION / 2 + sweeps * ELEMENTS * self.nodes)
        if self.can_split and max(self.reaction, self.transport) < longest_split * shift:
            stage = self.rate + SOLVE * len(self.blocks) + self.product + krylov_iterations * (self.product + inverses)
        else:
            slowness = max((power for _, power in self.blocks), default=0.3)
            slowness += min(self.transport / shift, 4.0)  # no block stands for it
            stage = 2 * self.rate + NEWTON + slowness * krylov_iterations * (self.rate + inverses + 2 * ITERATION)
        return 1.5 * self.overhead + stages * (stage + self.solve)
