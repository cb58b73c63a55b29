"""Cholesky's method for eight small matrices at once: each row of an array holds one number of each."""

from .._compiled import step
from .._types import Array
from .factors import zero_rows
from .lanes import LANES, add_product, load, product, quotient, root, spread, store, subtract


@step
def cholesky(entries: Array, places: Array) -> Array:
    """Of the matrix that has `entries[places[i, j]]`. L_ij is in row i·terms + j, with reciprocals on the diagonal."""
    terms = len(places)
    lower = zero_rows(terms * terms, LANES)
    for j in range(terms):
        for i in range(j, terms):
            known = spread(0.0)
            for k in range(j):
                known = add_product(known, load(lower, i * terms + k, 0), load(lower, j * terms + k, 0))
            rest = subtract(load(entries, places[i, j], 0), known)
            entry = quotient(spread(1.0), root(rest)) if i == j else product(rest, load(lower, j * terms + j, 0))
            store(lower, i * terms + j, 0, entry)
    return lower


@step
def forward(lower: Array, right: Array) -> None:
    terms = len(right)
    for i in range(terms):
        known = spread(0.0)
        for k in range(i):
            known = add_product(known, load(lower, i * terms + k, 0), load(right, k, 0))
        store(right, i, 0, product(subtract(load(right, i, 0), known), load(lower, i * terms + i, 0)))


@step
def solve(lower: Array, right: Array) -> Array:
    """Overwrites `right` by the coefficients."""
    terms = len(right)
    forward(lower, right)
    for i in range(terms - 1, -1, -1):
        known = spread(0.0)
        for k in range(i + 1, terms):
            known = add_product(known, load(lower, k * terms + i, 0), load(right, k, 0))
        store(right, i, 0, product(subtract(load(right, i, 0), known), load(lower, i * terms + i, 0)))
    return right
