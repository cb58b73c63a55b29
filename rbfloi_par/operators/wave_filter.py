"""The filter RᵀR that damps short waves, and how much of it an operator needs.

R gives what local fits miss. Their degree follows that of the rows, so that the filter costs those no order.
"""

import numpy as np

from .._types import Array
from ..linear.krylov import leading_eigenpairs
from ..linear.matrices import Product, to_petsc
from ..linear.solver import ShiftedSolver
from ..parallel.sparse import Rows, row_of_entries, row_sums, scale_rows, summed_rows
from ..parallel.world import count
from .conduction import Conduction
from .operators import Operators
from .residuals import fit_residuals

STRENGTH = 1.8  # about twice what dense spectra call for
# Linear fits' share in R among even nodes, up to degree 4 and above it. Quadratic ones alone miss the middle scales.
LINEAR_SHARES = (0.15, 0.06)
LOWEST = 20  # the modes whose growth is measured
# A one-sided fit follows much of what it should miss. So at a boundary constants have a share, and all is stronger.
CONSTANT_SHARE, AT_RIM = 0.3, 1.2
AMONG_RUNGS = 3.0  # the same factor where rungs meet, and the asymmetry changes from row to row
OVERDAMPED = 2.0  # the share that this may bring at most, since with more short waves would creep
STIFFEST = 9.0  # times the local eigenvalue: beyond this, close pairs of nodes weaken the damping round them


class WaveFilter:
    """For one operator, on the `free` nodes. `eigenvalue` is that of its shortest waves, at unit strength. They need
    damping by `share` of their frequency, and the `growing` long ones need more than that gives."""

    def __init__(self, ops: Operators, operator: Conduction, free: Array) -> None:
        mesh = ops.surface.mesh
        self.nodes = mesh.nodes
        self.weights = ops.weights
        self.free = free
        is_low = ~(ops.ladder.is_spline | mesh.boundary) | (operator.degrees == 1)
        is_even = ~mesh.within(is_low | mesh.boundary | ~free, 1)
        constant = np.where(is_low, 1.0, CONSTANT_SHARE * mesh.boundary) * free
        quadratic = (1 - LINEAR_SHARES[ops.degree > 4]) * is_even
        shares = constant, 1 - constant - quadratic, quadratic
        first, *others = (
            scale_rows(fit_residuals(mesh, degree, share > 0), share) for degree, share in enumerate(shares)
        )
        rows = sum(others, first)
        self.residual = Product(to_petsc(mesh.layout.comm, rows))

        matrix = operator.pattern[0]
        sizes = row_sums(matrix, abs(matrix.data)) / 3 + 1e-300
        sizes = np.maximum(np.exp(self._mean_of(np.log(sizes))), self.largest_of(sizes) / STIFFEST)
        strength = self.largest_of(operator.strength)
        self.eigenvalue = sizes / np.where(strength, strength, 1)
        asymmetry = self._mean_of(self._skew(matrix) / (3 * self.weights * sizes))
        self.share = STRENGTH * asymmetry * np.where(mesh.within(mesh.boundary, 1), AT_RIM, 1.0)
        among_rungs = mesh.within(is_low & ~mesh.within(mesh.boundary, 2), 1)
        self.share = np.maximum(self.share, among_rungs * np.minimum(AMONG_RUNGS * self.share, OVERDAMPED))
        is_symmetric = not count(ops.surface.comm, asymmetry > 1e-9)
        self.growing = [] if is_symmetric else self._growing_modes(ops, operator, self.share / sizes**0.5)

    def _growing_modes(self, ops: Operators, operator: Conduction, factors: Array) -> list[tuple[float, float]]:
        """Among the longest waves under the operator and this filter: each one's eigenvalue of minus the operator at
        unit strength, and its rate of growth over its frequency."""
        surface = ops.surface
        strength = ops.integrate(operator.strength) / ops.integrate(1)
        shift = strength / (surface.size * surface.spacing**2)
        unit = shift**0.5
        solver = ShiftedSolver(operator.block(), ~self.free, 1e-11, 8 * LOWEST)

        def inverse(rates: Array) -> Array:
            of_u, of_v = self.free * rates.reshape(2, -1)
            return np.append(-shift * solver(of_v), self.free * (of_u - self(unit * of_v, factors)))

        try:
            solver.prepare(shift)
            start = np.append(surface.random(0), surface.random(1))
            wanted = 2 * min(LOWEST, count(surface.comm, self.free) // 8)
            rates = unit / leading_eigenpairs(surface.comm, inverse, start, wanted, "modulus", 1e-9)[0]
        finally:
            solver.destroy()
        rates = rates[(rates.real > 1e-9 * abs(rates)) & (rates.imag > 1.5 * unit)]
        return [(abs(rate) ** 2 / strength, rate.real / abs(rate)) for rate in rates]

    def _skew(self, matrix: Rows) -> Array:
        """Σ_j |w_i L_ij − w_j L_ji|"""
        layout = self.nodes.layout
        weighted = scale_rows(matrix, self.weights)
        skew = weighted - summed_rows(layout, weighted.indices, row_of_entries(weighted) + layout.start, weighted.data)
        return row_sums(skew, abs(skew.data))

    def _mean_of(self, values: Array) -> Array:
        return np.asarray(self.nodes.around(values).mean(axis=1))

    def largest_of(self, values: Array | float) -> Array:
        """The largest modulus among each node's neighbours."""
        everywhere = self.nodes.with_ghosts(np.abs(values) + np.zeros(len(self.free)))
        return np.asarray(everywhere[self.nodes.near].max(axis=1))

    def __call__(self, values: Array, factors: Array) -> Array:
        return self.residual.transposed(self.weights * factors * self.residual(values)) / self.weights
