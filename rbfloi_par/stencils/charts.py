"""Functionals in a chart, whose splines and polynomials are functions of a tangent plane's two coordinates."""

from .._compiled import step
from ..dense.batches import Lanes, get, part
from ..dense.lanes import spread
from .basis import Basis
from .loi import chebyshev, factors_of
from .splines import System, odd_power
from .workspace import Workspace, is_filled, put_vector


@step
def differentiate(work: Workspace, basis: Basis, system: System, x: Lanes, y: Lanes) -> None:
    """Fill `derivatives` at this point."""
    table = work.derivatives
    chebyshev(work, (x, y, spread(0.0)), 2)
    for term in range(len(basis.exponents)):
        a, b, _ = factors_of(work, basis, term, 0)
        da, db, _ = factors_of(work, basis, term, 1)
        dda, ddb, _ = factors_of(work, basis, term, 2)
        put_vector(table, term, 0, (a * b, da * b, a * db))
        put_vector(table, term, 3, (dda * b, da * db, a * ddb))
    table = part(table, work.terms, 0)
    power = basis.power
    for slot in range(system.slots):
        a, b = x - get(work.nodes, slot, 0), y - get(work.nodes, slot, 1)
        square = a * a + b * b
        lowest = is_filled(work, slot) * odd_power(square, power - 4)
        first, second = power * lowest * square, power * (power - 2) * lowest
        put_vector(table, slot, 0, (lowest * square * square, first * a, first * b))
        put_vector(table, slot, 3, (first + second * a * a, second * a * b, first + second * b * b))
