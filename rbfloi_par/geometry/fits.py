"""Weighted least squares with polynomials in a node's tangent plane."""

import numpy as np

from .._compiled import inline, step
from .._types import Array
from ..dense.factors import lu_solve, padded

# A fit's slope has a variance of some tens times that of the data, and up to a thousand at a boundary. Far beyond
# that the nodes lie on too few curves to fix a polynomial of its degree.
UNDETERMINED = 1e4


@inline
def term_count(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


@inline
def monomials(x: float, y: float, degree: int, out: Array) -> None:
    """1, x, y, x², xy, y², …"""
    out[0] = 1.0
    first = 0
    for total in range(1, degree + 1):
        for b in range(total):
            out[first + total + b] = out[first + b] * x
        out[first + 2 * total] = out[first + total - 1] * y
        first += total


@inline
def fit_weight(x: Array, stencil: Array, j: int, core: float) -> float:
    """It falls as r⁻⁶ beyond `core` stencil radii. Places padded with the centre get none."""
    if j > 0 and stencil[j] == stencil[0]:
        return 0.0
    return 1 / (1 + (x[0, j] ** 2 + x[1, j] ** 2 + x[2, j] ** 2) / core**2) ** 3


@step
def normal_equations(x: Array, stencil: Array, degree: int, core: float) -> tuple[Array, Array, Array]:
    """V [node, term], W V, and the padded Gram matrix VᵀW V."""
    k = len(stencil)
    terms = term_count(degree)
    values, weighted = np.empty((k, terms)), np.empty((k, terms))
    for j in range(k):
        monomials(x[0, j], x[1, j], degree, values[j])
        weight = fit_weight(x, stencil, j, core)
        for t in range(terms):
            weighted[j, t] = weight * values[j, t]
    product = np.dot(weighted.T, values)
    gram = np.zeros((terms, padded(terms)))
    for t in range(terms):
        for u in range(terms):
            gram[t, u] = product[t, u]
    return values, weighted, gram


@step
def slope_variance(lower: Array, upper: Array, order: Array) -> float:
    """Of the fit's slope at the centre for unit noise, from the Gram matrix's factors; infinite if undetermined."""
    units = np.zeros((len(upper), 2))
    units[1, 0] = units[2, 1] = 1.0
    for t in range(len(upper)):
        if not abs(upper[t, t]) > 1e-13:
            return np.inf
    inverse = lu_solve(lower, upper, order, units)
    x, y = inverse[1, 0], inverse[2, 1]
    return x + y if x > 0 and y > 0 and x + y < UNDETERMINED else np.inf
