"""Damping that keeps waves stable.

Rows of high order are not symmetric, so the Laplacian has complex eigenvalues, and waves at the scale of the nodes
would grow. In u′ = v, v′ = F, with F = Δu, the rate of u gets the term s RᵀR F. R gives what local fits miss, and s
follows the rows' local asymmetry. The term takes energy out, and leaves steady states as they are. It acts on F and not
on a field because F is smooth wherever the wave is, at a driven boundary or a jump in the speed too.

On a nearly symmetric shape even the longest waves can pair up, and grow at the rate of their own error. R does not see
them, so their eigenvalues are measured, and a multiple of F just outweighs that growth.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._errors import InputError
from .._types import Array
from ..linear.krylov import leading_eigenpairs
from ..linear.matrices import Product, to_petsc
from ..linear.solver import ShiftedSolver
from ..operators import Operators
from ..operators.conduction import Conduction
from ..operators.residuals import fit_residuals
from ..parallel.sparse import Rows, row_of_entries, row_sums, scale_rows, summed_rows
from ..parallel.world import count, reduce
from .jacobian import Coupling, Jacobian
from .layout import FieldLayout

STRENGTH = 1.8  # about twice what dense spectra call for
# Linear fits' share in R among even nodes, up to degree 4 and above it. Quadratic ones alone miss the middle scales.
LINEAR_SHARES = (0.15, 0.06)
LOWEST, MARGIN = 20, 2.0  # the modes whose growth is measured, and the damping that they get over it
STIFFEST = 9.0  # times the local eigenvalue: beyond this, close pairs of nodes weaken the damping round them


class _Filter:
    """R among the `free` nodes, and for one operator: its `asymmetry`, and an `eigenvalue` at the nodes' scale."""

    def __init__(self, ops: Operators, operator: Conduction, free: Array) -> None:
        mesh = ops.surface.mesh
        self.nodes = mesh.nodes
        self.weights = ops.weights
        self.free = free
        is_low = ~ops.ladder.is_spline | (ops.degrees == 1)
        is_even = ~mesh.within(is_low | ~free, 1)
        linear = np.where(is_even, LINEAR_SHARES[ops.degree > 4], 1.0)
        rows = fit_residuals(mesh, 0, is_low & free) + scale_rows(fit_residuals(mesh, 1, ~is_low), linear)
        rows += scale_rows(fit_residuals(mesh, 2, is_even), 1 - linear)
        self.residual = Product(to_petsc(mesh.layout.comm, rows))

        matrix = operator.pattern[0]
        sizes = row_sums(matrix, abs(matrix.data)) / 3 + 1e-300
        sizes = np.maximum(np.exp(self._mean_of(np.log(sizes))), self.largest_of(sizes) / STIFFEST)
        strength = self.largest_of(operator.strength)
        self.eigenvalue = sizes / np.where(strength, strength, 1)
        self.asymmetry = self._mean_of(self._skew(matrix) / (3 * self.weights * sizes))
        self.complex_modes = (
            _complex_modes(ops, operator, free) if count(ops.surface.comm, self.asymmetry > 1e-9) else []
        )

    def _skew(self, matrix: Rows) -> Array:
        """Σ_j |w_i L_ij − w_j L_ji|"""
        layout = self.nodes.layout
        weighted = scale_rows(matrix, self.weights)
        skew = weighted - summed_rows(layout, weighted.indices, row_of_entries(weighted) + layout.start, weighted.data)
        return row_sums(skew, abs(skew.data))

    def _mean_of(self, values: Array) -> Array:
        return np.asarray(self.nodes.with_ghosts(values)[self.nodes.near].mean(axis=1))

    def largest_of(self, values: Array | float) -> Array:
        """The largest modulus among each node's neighbours."""
        everywhere = self.nodes.with_ghosts(np.abs(values) + np.zeros(len(self.free)))
        return np.asarray(everywhere[self.nodes.near].max(axis=1))

    def __call__(self, values: Array, factors: Array) -> Array:
        return self.residual.transposed(self.weights * factors * self.residual(values)) / self.weights


def _complex_modes(ops: Operators, operator: Conduction, free: Array) -> list[complex]:
    """Among the lowest eigenvalues of minus the operator, at unit strength."""
    surface = ops.surface
    strength = reduce(surface.comm, ops.weights @ (operator.strength + 0.0 * free)) / ops.integrate(1)
    shift = strength / (surface.size * surface.spacing**2)
    wanted = min(LOWEST, count(surface.comm, free) // 4)
    solver = ShiftedSolver(operator.matrix, operator.low_order, ~free, 1e-10, 4 * LOWEST)
    try:
        solver.prepare(shift)
        found = leading_eigenpairs(surface.comm, lambda u: solver(free * u), surface.random(), wanted, "modulus", 1e-8)
    finally:
        solver.destroy()
    values = (1 / found[0] - shift) / strength
    return list(values[(values.imag > 1e-8 * abs(values)) & (abs(values) * strength > shift)])


@dataclass
class _Link:
    """The derivatives of the `driver` are in the rate of the `driven` field. Where only the driver is held, the driven
    field is `slaved`: it takes the value that gives the driver its rate, which it changes by `gain`."""

    driven: int
    driver: int
    filter: _Filter
    inner: Array
    uniform: Array
    outer: Array
    slaved: Array
    gain: Array
    frequency: Array


class WaveDamping:
    def __init__(self, layout: FieldLayout, is_held: Array) -> None:
        self.ops = layout.place
        self.is_held = layout.table(is_held)
        self.filters: dict[tuple[int, int], _Filter] = {}
        self.links: list[_Link] = []

    def follow(self, jacobian: Jacobian, waves: list[Coupling]) -> None:
        """Fit the damping to these couplings of the Jacobian."""
        if waves and not self.ops.adaptive:
            raise InputError("this equation has waves, which grow under the published method: leave adaptive=False out")
        self.links = [self._link(jacobian, coupling) for coupling in waves]

    def _link(self, jacobian: Jacobian, coupling: Coupling) -> _Link:
        driven = coupling.row
        driver = coupling.column
        free = ~self.is_held[driven] & ~self.is_held[driver]
        if (driven, driver) not in self.filters:
            self.filters[driven, driver] = _Filter(self.ops, coupling.operators[0], free)
        local = self.filters[driven, driver]

        gain = jacobian.strengths(self.is_held.shape, 0)[driver, driven]
        front = np.abs(coupling.factors[0])  # the energy weighs each node by it

        def size(row: int, column: int, eigenvalue: Array | float) -> Array:
            """Of the derivatives' part in one block."""
            block = [c for c in jacobian.couplings if (c.row, c.column) == (row, column)]
            return sum((local.largest_of(c.strength) * eigenvalue**c.power for c in block), 0.0 * free)

        def frequency_at(eigenvalue: Array | float) -> Array:
            back = local.largest_of(gain) + size(driver, driven, eigenvalue)
            return np.asarray(np.sqrt(size(driven, driver, eigenvalue) * back))

        def factor(eigenvalue: Array | float, share: Array | float) -> Array:
            """Of F, that damps by this share of the frequency together with the fields' own diffusion."""
            own = size(driven, driven, eigenvalue) + size(driver, driver, eigenvalue)
            scale = size(driven, driver, eigenvalue) * local.largest_of(front)
            return np.asarray((share * frequency_at(eigenvalue) - own).clip(0) / np.where(scale, scale, np.inf))

        inner = factor(local.eigenvalue, STRENGTH * local.asymmetry)
        lowest = [
            factor(abs(value), MARGIN * coupling.power * value.imag / abs(value)) for value in local.complex_modes
        ]
        uniform = np.max([0.0 * free, *lowest], axis=0)
        outer = front * np.sign(coupling.strength) * (-1) ** (coupling.power + 1) * free
        has_condition = any(c.column == driven for c in jacobian.couplings)
        slaved = self.is_held[driver] & ~self.is_held[driven] & (gain != 0) & (not has_condition)
        frequency = frequency_at(local.eigenvalue)[slaved]
        return _Link(driven, driver, local, inner, uniform, outer, np.flatnonzero(slaved), gain[slaved], frequency)

    def add_to(self, rates: Array, held: Array | None = None) -> Array:
        """Changes the `rates` [field, node] in place. `held` has the held values' first and second derivatives."""
        slopes, bends = np.zeros((2, *rates.shape)) if held is None else held
        forces = []
        for link in self.links:
            lag = slopes[link.driver, link.slaved] - rates[link.driver, link.slaved]
            slaved = (bends[link.driver, link.slaved] + link.frequency * lag) / link.gain
            forces.append(np.where(link.filter.free, rates[link.driven], slopes[link.driven]))
            rates[link.driven, link.slaved] = forces[-1][link.slaved] = slaved
        for link, force in zip(self.links, forces, strict=True):
            rates[link.driver] += link.outer * (link.filter(force, link.inner) + link.uniform * force)
        return rates

    def of(self, jacobian: Jacobian) -> Jacobian:
        return replace(jacobian, product=lambda change: self.add_to(jacobian(change))) if self.links else jacobian
