"""Solvers for (shift − J) x = r on one field, or on several together, from the sparse blocks of J.

At held nodes x = r instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce as fold
from typing import Any

import numpy as np

from .._types import Array
from ..forms.jacobian import Coupling
from ..linear.matrices import Mat, side_by_side, to_petsc, to_scipy
from ..linear.solver import Block, ShiftedSolver
from ..operators.conduction import Conduction
from ..parallel.exchange import Layout
from ..parallel.sparse import Rows, diagonal, scale_rows
from ..parallel.world import count, extremes, reduce

Inverse = Callable[[Array, float], Array]  # of a right-hand side [field, node], and an error that is negligible


def _rows(layout: Layout, coupling: Coupling, low_order: bool) -> Rows:
    factors = [np.broadcast_to(factor, layout.count) for factor in coupling.factors]
    blocks = [op.elements() if low_order else op.rows() for op in coupling.operators]
    blocks = [scale_rows(block, factor) for block, factor in zip(blocks, factors, strict=False)]
    blocks[-1].data *= (
        layout.fetch(factors[-1].copy(), blocks[-1].indices) if np.ndim(coupling.factors[-1]) else coupling.factors[-1]
    )
    if len(blocks) == 1:
        return blocks[0]
    return to_scipy(fold(lambda left, right: left.matMult(right), [to_petsc(layout.comm, block) for block in blocks]))


def _assemble(layout: Layout, fields: list[int], couplings: list[Coupling], pointwise: Array, low_order: bool) -> Mat:
    """One matrix with each node's `fields` side by side. It has an entry for every pair of them at a node."""
    width = len(fields)
    blocks = [(fields.index(c.row), fields.index(c.column), _rows(layout, c, low_order)) for c in couplings]
    blocks += [(i, j, diagonal(layout, pointwise[i, j])) for i, j in np.ndindex(width, width)]
    return side_by_side(layout, width, blocks)


def _masses(fields: list[int], couplings: list[Coupling]) -> Array | None:
    """Of each node's fields side by side, if the operators have them. A field without one borrows another's."""
    known = {c.row: c.operators[0].masses for c in couplings}
    if any(masses is None for masses in known.values()):
        return None
    return np.transpose([known.get(field, known[min(known)]) for field in fields]).ravel()


class BlockSolvers:
    """Makes the solvers, and keeps each while it is asked for again, with its factors while the shift stays."""

    def __init__(self, layout: Layout, is_held: Array, solves: float) -> None:
        self.layout = layout
        self.is_held = is_held
        self.solves = solves
        self.accuracy = 1e-10
        self.only_precondition = False
        self.latest: ShiftedSolver | None = None  # that was asked for
        self.solvers: dict[Any, tuple[Any, ShiftedSolver]] = {}
        self.used: set[Any] = set()
        self.of_vectors: dict[Any, Any] = {}  # Krylov solvers, which last as long as these do
        self.factors: dict[int, Any] = {}  # by a vector's first row, the latest that they have needed
        self.retired = {"setups": 0, "solves": 0, "iterations": 0}
        self.descriptions: set[str] = set()
        self.has_held = reduce(layout.comm, is_held.sum(axis=1)) > 0
        # Fields with one set of held nodes can share a solver.
        self.twin = (reduce(layout.comm, (is_held[:, None] != is_held).sum(axis=2)) == 0).argmax(axis=1)

    def _solver(self, key: Any, source: Any, block: Callable[[], Block], held: Array | None) -> ShiftedSolver:
        return self.kept_solver((key, self.accuracy), source, block, held, self.only_precondition)

    def kept_solver(
        self, key: Any, source: Any, block: Callable[[], Block], held: Array | None, only_preconditions: bool
    ) -> ShiftedSolver:
        key = key, only_preconditions
        if key in self.solvers and self.solvers[key][0] is not source:
            self._retire(key)
        if key not in self.solvers:
            solver = ShiftedSolver(block(), held, self.accuracy, self.solves, "", only_preconditions)
            self.solvers[key] = source, solver
        self.used.add(key)
        self.latest = self.solvers[key][1]
        return self.latest

    def _of_operator(self, operator: Conduction, field: int, label: Any, must_be_exact: bool = False) -> ShiftedSolver:
        held = self.is_held[field] if self.has_held[field] else None
        key = id(operator), label, self.twin[field], must_be_exact
        return self._solver(key, operator, lambda: replace(operator.block(), must_be_exact=must_be_exact), held)

    def _mean(self, values: Any) -> float:
        return float(reduce(self.layout.comm, np.broadcast_to(values, self.layout.count).sum())) / self.layout.size

    def second_order(
        self, fields: list[int], couplings: list[Coupling], pointwise: Array | None, shifts: Array, source: Any
    ) -> Inverse:
        """For any blocks. A matrix that has to be assembled for them is built again when `source` is another object."""
        if not couplings:
            return self._nodal(fields, pointwise, shifts)
        first = couplings[0]
        if len(fields) == len(couplings) == first.power == 1 and not any(map(np.ndim, first.factors)):
            factor = float(math.prod(first.factors))
            if factor > 0 or not shifts[0]:
                return self._scalar(first, factor, None if pointwise is None else pointwise[0, 0], shifts[0])
        if len(fields) == 2 and pointwise is not None and (wave := self._wave(fields, couplings, pointwise, shifts)):
            return wave
        return self._assembled(fields, couplings, pointwise, shifts, source)

    def _wave(self, fields: list[int], couplings: list[Coupling], pointwise: Array, shifts: Array) -> Inverse | None:
        """For u′ = a u + b v, v′ = f K u + c u + d v. Eliminating v leaves one field, with a square for its shift."""
        coupling = couplings[0]
        if len(couplings) > 1 or coupling.power > 1 or coupling.row == coupling.column or np.ndim(coupling.factors[1]):
            return None
        order = [fields.index(coupling.column), fields.index(coupling.row)]
        (a, b), (c, d) = pointwise[np.ix_(order, order)]
        u_held, v_held = self.is_held[[coupling.column, coupling.row]]
        factor = math.prod(coupling.factors)
        u_shift = shifts[order[0]] - a
        v_shift = shifts[order[1]] - d
        if count(self.layout.comm, ~u_held & (v_held | ~(b * factor > 0) | ~(u_shift * v_shift > abs(b * c)))):
            return None
        b = np.where(u_held, 1.0, b)
        factor = np.where(u_held, 1.0, factor)
        shift = (u_shift * v_shift / b - c) / factor
        least, most = extremes(self.layout.comm, shift[~u_held])
        solver = self._of_operator(coupling.operators[0], coupling.column, f"wave {coupling.row}")
        solver.prepare(least, None if most - least < 1e-12 * least else shift - least)

        def inverse(right: Array, _: float) -> Array:
            of_u, of_v = right[order]
            u = solver(np.where(u_held, of_u, (of_v + v_shift * of_u / b) / factor))
            v = (u_shift * u - of_u) / b
            if self.has_held[coupling.column]:
                v = np.where(u_held, np.where(v_held, of_v, (of_v + coupling(u) + c * u) / v_shift), v)
            return np.array([u, v])[order]

        return inverse

    def _nodal(self, fields: list[int], pointwise: Array | None, shifts: Array) -> Inverse:
        matrices = np.diag(shifts) - (0.0 if pointwise is None else pointwise.transpose(2, 0, 1))
        matrices = np.where(self.is_held[fields].T[:, :, None], np.eye(len(fields)), matrices)
        if len(fields) == 1:  # where an algebraic equation ignores its field, the outer iteration must find it
            own = np.where(matrices, matrices, 1.0).ravel()
            return lambda right, _: right / own
        try:
            inverses = np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            inverses = np.linalg.pinv(matrices)
        return lambda right, _: np.einsum("nij,jn->in", inverses, right)

    def _scalar(self, coupling: Coupling, factor: float, own: Array | None, shift: float) -> Inverse:
        """For one field with a constant factor, whose pointwise derivative is `own`."""
        label = (factor, shift == 0) if own is None else coupling.row
        solver = self._of_operator(coupling.operators[0], coupling.row, label)
        solver.prepare(shift / factor, None if own is None else -own / factor)
        divisor = np.where(self.is_held[coupling.row], 1.0, factor)
        return lambda right, negligible: solver(right[0] / divisor, negligible)[None]

    def higher_order(self, coupling: Coupling, shift: float) -> Inverse:
        """shift + κ(−K)ᵖ is within a factor 2ᵖ⁻¹ of (shift^(1/p) − κ^(1/p) K)ᵖ, at the sparsity of K.

        The residual magnifies the error of the last solve by K's stiffness to the power p − 1. Krylov's method makes up
        for that at p = 2, but not beyond.
        """
        operator = coupling.operators[0]
        held = self.is_held[coupling.row]
        strength = self._mean(np.abs(coupling.strength)) / self._mean(np.abs(operator.strength)) ** coupling.power
        solver = self._of_operator(operator, coupling.row, f"power {coupling.row}", must_be_exact=coupling.power > 2)
        solver.prepare((shift / strength) ** (1 / coupling.power) or operator.diagonal / self.layout.size)

        def inverse(right: Array, _: float) -> Array:
            values = np.where(held, 0, right[0])
            for _ in range(coupling.power):
                values = solver(values)
            return np.where(held, right[0], values / strength)[None]

        return inverse

    def _assembled(
        self, fields: list[int], couplings: list[Coupling], pointwise: Array | None, shifts: Array, source: Any
    ) -> Inverse:
        width = len(fields)
        local = np.zeros((width, width, self.layout.count)) if pointwise is None else pointwise

        def apply(interleaved: Array) -> Array:
            values = interleaved.reshape(-1, width).T.copy()
            result = np.einsum("ijn,jn->in", local, values)
            for c in couplings:
                result[fields.index(c.row)] += c(values[fields.index(c.column)], is_balanced=False)
            return np.asarray(result.T.ravel())

        def block() -> Block:
            def matrix(low_order: bool) -> Mat:
                return _assemble(self.layout, fields, couplings, local, low_order)

            masses = _masses(fields, couplings)
            diffusing = {c.row for c in couplings if c.row == c.column}
            is_indefinite = any(c.power > 1 or c.column not in diffusing for c in couplings)
            sizes = [c.diagonal(self.layout.comm) for c in couplings]
            own = [size for size, c in zip(sizes, couplings, strict=True) if c.row == c.column]
            return Block(
                self.layout.comm,
                width * self.layout.count,
                apply,
                lambda: matrix(False),
                lambda: matrix(True),
                max(sizes if is_indefinite else own),
                width,
                is_indefinite,
                masses,
                is_in_space=masses is not None,
            )

        held = self.is_held[fields].T.ravel() if self.has_held[fields].any() else None
        solver = self._solver(tuple(fields), source, block, held)
        if shifts.all():
            solver.prepare(shifts[0])
        else:
            solver.prepare(0.0, np.tile(shifts, self.layout.count))
        return lambda right, negligible: solver(right.T.ravel(), negligible).reshape(-1, len(fields)).T

    @property
    def has_factors(self) -> bool:
        return any(solver.method != "polynomial" for _, solver in self.solvers.values())

    @property
    def are_direct(self) -> bool:
        return all(solver.method == "direct" for _, solver in self.solvers.values())

    def drop_unused(self) -> None:
        for key in [key for key in self.solvers if key not in self.used]:
            self._retire(key)
        self.used = set()

    def _retire(self, key: Any) -> None:
        solver = self.solvers.pop(key)[1]
        if not solver.block.is_stand_in:
            self.retired = {name: total + solver.counts[name] for name, total in self.retired.items()}
            self.descriptions |= {solver.description} if solver.ksp is not None else set()
        solver.destroy()

    def statistics(self) -> dict[str, Any]:
        solvers = [solver for _, solver in self.solvers.values() if solver.ksp and not solver.block.is_stand_in]
        solvers += self.of_vectors.values()
        counts = {f"linear_{key}": total + sum(s.counts[key] for s in solvers) for key, total in self.retired.items()}
        return counts | {
            "linear_solver": "; ".join(sorted({solver.description for solver in solvers} or self.descriptions))
        }

    def destroy(self) -> None:
        self.used = set()
        self.drop_unused()
        for held in (self.of_vectors, self.factors):
            while held:
                held.popitem()[1].destroy()
