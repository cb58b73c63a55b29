"""The functions that a stencil interpolates with: polyharmonic splines, and polynomials for LOI to choose from."""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..dense.batches import TILE
from ..geometry.fits import graded_exponents


class Basis(NamedTuple):
    """The splines rᵐ, and the Chebyshev products with these `exponents`.

    LOI goes through the polynomials in blocks, which begin at `blocks`. It keeps up to `most` that differ on the nodes
    by the `tolerance` τ. In a block that `is_mixed` it looks for the combinations that differ most. A basis that
    `is_chart` has the two coordinates of a tangent plane, and any other those of space. Without `has_own_frame`, these
    are the Cartesian ones, stretched to the stencil's bounding box.
    """

    exponents: Array
    blocks: Array
    is_mixed: Array
    power: int
    tolerance: float
    most: int
    is_chart: bool
    has_own_frame: bool
    has_axis_rule: bool


def _in_tiles(count: int) -> Array:
    return np.append(np.arange(0, count, TILE), count)


@cache
def chart_basis(degree: int, power: int, tolerance: float = 1e-7) -> Basis:
    exponents = graded_exponents(degree, 2)
    blocks = _in_tiles(len(exponents))
    is_mixed = np.zeros(len(blocks) - 1, bool)
    return Basis(exponents, blocks, is_mixed, power, tolerance, len(exponents), True, True, False)


def interpolating_basis(degree: int) -> Basis:
    """High powers are the most accurate on fields that the nodes only just resolve, but need even nodes."""
    return chart_basis(degree, 2 * degree - 1 if degree > 6 else min(2 * degree + 1, 7))


@cache
def space_basis(degree: int, power: int, tolerance: float, most: int) -> Basis:
    """The tangent plane's polynomials come first. All others form one block, in which pivoting reveals the rank."""
    exponents = graded_exponents(degree)
    block = np.where(exponents[:, 2] > 0, degree + 1, exponents.sum(axis=1))
    blocks = np.append(0, np.cumsum(np.bincount(block)))
    exponents = exponents[np.argsort(block, kind="stable")]
    return Basis(exponents, blocks, np.ones(degree + 2, bool), power, tolerance, most, False, True, False)


@cache
def published_basis(degree: int, power: int, tolerance: float, most: int, has_axis_rule: bool) -> Basis:
    """Each degree is a block. Small pivots then multiply, so that on a fine stencil τ admits mere round-off."""
    exponents = graded_exponents(degree)
    blocks = np.append(0, np.cumsum(np.bincount(exponents.sum(axis=1))))
    return Basis(exponents, blocks, np.ones(degree + 1, bool), power, tolerance, most, False, False, has_axis_rule)
