"""Solvers for (shift − J) x = r on one field, or on several together, from the sparse blocks of J."""

import math
from collections.abc import Callable
from functools import reduce as fold
from typing import Any

import numpy as np

from .._types import Array
from ..equations.problem import Coupling
from ..linear.matrices import Mat, to_petsc, to_scipy
from ..linear.solver import ShiftedSolver
from ..operators.conduction import Conduction
from ..parallel.exchange import Layout
from ..parallel.indices import check_index_range
from ..parallel.sparse import Rows, diagonal, scale_rows
from ..parallel.world import reduce

Inverse = Callable[[Array, float], Array]  # of a right-hand side [field, node], and an error that is negligible


def _rows(layout: Layout, coupling: Coupling, low_order: bool) -> Rows:
    factors = [np.broadcast_to(factor, layout.count) for factor in coupling.factors]
    blocks = [op.elements() if low_order else to_scipy(op.matrix) for op in coupling.operators]
    blocks = [scale_rows(block, factor) for block, factor in zip(blocks, factors, strict=False)]
    blocks[-1].data *= (
        layout.fetch(factors[-1].copy(), blocks[-1].indices) if np.ndim(coupling.factors[-1]) else coupling.factors[-1]
    )
    if len(blocks) == 1:
        return blocks[0]
    return to_scipy(fold(lambda left, right: left.matMult(right), [to_petsc(layout.comm, block) for block in blocks]))


def assemble(
    layout: Layout, fields: list[int], couplings: list[Coupling], pointwise: Array | None, low_order: bool
) -> Mat:
    """One matrix with each node's `fields` side by side. It has an entry for every pair of them at a node."""
    width, blocks = len(fields), []
    for c in couplings:
        blocks.append((fields.index(c.row), fields.index(c.column), _rows(layout, c, low_order)))
    for i, j in np.ndindex(width, width):
        values = np.zeros(layout.count) if pointwise is None else pointwise[fields[i], fields[j]]
        blocks.append((i, j, diagonal(layout, values)))
    check_index_range(layout.comm, width * layout.size, sum(block.nnz for *_, block in blocks))
    rows = np.concatenate([(width * np.arange(layout.count) + i).repeat(np.diff(b.indptr)) for i, _, b in blocks])
    columns = np.concatenate([width * block.indices.astype(np.int64) + j for _, j, block in blocks])
    values = np.concatenate([block.data for *_, block in blocks])
    return to_petsc(layout.comm, Rows((values, (rows, columns)), shape=(width * layout.count, width * layout.size)))


class Inverses:
    """Makes the solvers, and keeps each while it is asked for again, with its factors while the shift stays."""

    def __init__(self, layout: Layout, pinned: Array, tolerance: float, solves: float) -> None:
        self.layout, self.pinned, self.tolerance, self.solves = layout, pinned, tolerance, solves
        self.solvers: dict[Any, tuple[Any, ShiftedSolver]] = {}
        self.used: set[Any] = set()
        self.retired = {"setups": 0, "solves": 0, "iterations": 0}
        self.descriptions: set[str] = set()
        # Fields with one set of pinned nodes can share a solver.
        differ = reduce(layout.comm, (pinned[:, None] != pinned).sum(axis=2))
        self.twin, self.has_pins = (differ == 0).argmax(axis=1), reduce(layout.comm, pinned.sum(axis=1)) > 0

    def _solver(self, key: Any, source: Any, make: Callable[[], ShiftedSolver]) -> ShiftedSolver:
        if key in self.solvers and self.solvers[key][0] is not source:
            self._retire(key)
        if key not in self.solvers:
            self.solvers[key] = source, make()
        self.used.add(key)
        return self.solvers[key][1]

    def _of_operator(self, operator: Conduction, field: int, label: Any) -> ShiftedSolver:
        pinned = self.pinned[field] if self.has_pins[field] else None
        return self._solver(
            (id(operator), label, self.twin[field]),
            operator,
            lambda: ShiftedSolver(operator.matrix, operator.low_order, pinned, self.tolerance, self.solves),
        )

    def second_order(self, coupling: Coupling, own: Array | None, shift: float) -> Inverse:
        """For one field with a constant factor, whose pointwise derivative is `own`."""
        factor, pinned = float(math.prod(coupling.factors)), self.pinned[coupling.row]
        solver = self._of_operator(coupling.operators[0], coupling.row, factor if own is None else (coupling.row,))
        solver.prepare(shift / factor, None if own is None else -own / factor)
        return lambda right, negligible: solver(right[0] / np.where(pinned, shift, factor), negligible)[None]

    def higher_order(self, coupling: Coupling, shift: float) -> Inverse:
        """shift + κ(−K)ᵖ is within a factor 2ᵖ⁻¹ of (shift^(1/p) − κ^(1/p) K)ᵖ, at the sparsity of K."""
        power, operator, pinned = len(coupling.operators), coupling.operators[0], self.pinned[coupling.row]
        total, own = (
            reduce(self.layout.comm, np.abs(np.broadcast_to(s, len(pinned))).sum())
            for s in (coupling.strength, operator.strength)
        )
        strength = total / self.layout.size / (own / self.layout.size) ** power
        solver = self._of_operator(operator, coupling.row, ("power", coupling.row))
        solver.prepare((shift / strength) ** (1 / power))

        def inverse(right: Array, _: float) -> Array:
            values = np.where(pinned, 0, right[0])
            for _ in range(power):
                values = solver(values)
            return np.where(pinned, right[0] / shift, values / strength)[None]

        return inverse

    def assembled(
        self,
        fields: list[int],
        couplings: list[Coupling],
        pointwise: Array | None,
        shift: float,
        source: Any,
        direct: bool,
    ) -> Inverse:
        """For any blocks. The matrix is built again when `source` is another object."""
        pinned = self.pinned[fields].T.ravel()

        def make() -> ShiftedSolver:
            matrix = assemble(self.layout, fields, couplings, pointwise, False)
            low_order = lambda: assemble(self.layout, fields, couplings, pointwise, True)  # noqa: E731
            solver = ShiftedSolver(
                matrix, low_order, pinned if self.has_pins[fields].any() else None, self.tolerance, self.solves
            )
            solver.owns_operator, solver.needs_direct = True, direct
            solver.diagonal = (
                sum(
                    c.operators[0].diagonal
                    * float(
                        reduce(self.layout.comm, np.abs(np.broadcast_to(math.prod(c.factors), self.layout.count)).sum())
                    )
                    for c in couplings
                )
                / self.layout.size
                / len(fields)
            )
            return solver

        solver = self._solver(tuple(fields), source, make)
        solver.prepare(shift)

        def inverse(right: Array, negligible: float) -> Array:
            flat = right.T.ravel()
            return solver(np.where(pinned, flat / shift, flat), negligible).reshape(-1, len(fields)).T

        return inverse

    def drop_unused(self) -> None:
        for key in [key for key in self.solvers if key not in self.used]:
            self._retire(key)
        self.used = set()

    def _retire(self, key: Any) -> None:
        solver = self.solvers.pop(key)[1]
        self.retired = {name: total + solver.counts[name] for name, total in self.retired.items()}
        self.descriptions |= {solver.description} if solver.ksp is not None else set()
        solver.destroy()

    def statistics(self) -> dict[str, Any]:
        solvers = [solver for _, solver in self.solvers.values() if solver.ksp is not None]
        counts = {f"linear_{key}": total + sum(s.counts[key] for s in solvers) for key, total in self.retired.items()}
        return counts | {
            "linear_solver": "; ".join(sorted({solver.description for solver in solvers} or self.descriptions))
        }

    def destroy(self) -> None:
        self.used = set()
        self.drop_unused()
