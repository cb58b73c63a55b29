"""The parameters of RBF-LOI, and the rules that fill in those a user leaves out."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .._errors import InputError, finite, positive, whole_number
from .basis import Basis, chart_basis, published_basis, space_basis

HIGHEST_DEGREE = 8
# A spline's system is definite only with all polynomials of space up to half its power. Large stencils keep fewer, and
# then higher powers give wild weights.
HIGHEST_POWER = 13
# The size, power and overlap of a chart, by degree. At degree 2 it would have no more polynomials than space gives.
CHARTS = {
    3: (41, 7, 0.66),
    4: (56, 7, 0.57),
    5: (70, 11, 0.58),
    6: (86, 13, 0.58),
    7: (122, 13, 0.58),
    8: (164, 13, 0.58),
}


@dataclass(frozen=True)
class Method:
    degree: int  # ℓ
    size: int  # n
    power: int  # m
    tolerance: float  # τ
    overlap: float  # δ
    own_frame: bool  # work in the centre's tangent frame, tangent polynomials first
    axis_rule: bool = False
    chart_degree: int = 0  # if given, the stencil is solved in a chart, with polynomials up to this degree
    resizing: float = 1.0  # of the lower rungs' stencils, in operators that are to have another error

    @property
    def claimed(self) -> float:
        """About how many nodes lie within (1 − δ) of a stencil's radius."""
        return (1 - self.overlap) ** 2 * self.size

    @property
    def basis(self) -> Basis:
        if self.chart_degree:
            return chart_basis(self.chart_degree, self.power, self.tolerance)
        if not self.own_frame:
            return published_basis(self.degree, self.power, self.tolerance, self.size - 1, self.axis_rule)
        most = max(int(0.6 * self.size), math.comb(self.degree + 2, 2))
        return space_basis(self.degree, self.power, self.tolerance, most)


def published(degree: int) -> Method:
    """Shankar, Narayan and Kirby (2018), section 2.2, with the tolerances of their experiments."""
    tolerance = 1e-2 if degree == 2 else 1e-3 if degree <= 5 else 1e-4
    overlap = 0.7 if degree <= 4 else 0.5 if degree <= 6 else 0.3
    return Method(degree, 2 * math.comb(degree + 3, 3) + 1, 2 * degree + 1, tolerance, overlap, False)


def tuned(degree: int) -> Method:
    """Above degree 4, stencils are sized for the polynomials that a surface tells apart: about ℓ², not ℓ³."""
    size = published(degree).size if degree <= 4 else round(2.55 * (degree + 1) ** 2)
    overlap = {2: 0.66, 3: 0.66, 4: 0.56}.get(degree, 0.62)
    return Method(degree, size, min(2 * degree + 1, HIGHEST_POWER), 1e-10, overlap, True)


def in_chart(method: Method, resizing: float = 1.0) -> Method:
    """Return the method for a chart, which has up to two polynomials of its plane for every three nodes.

    It has a size, a power and an overlap of its own, unless others than the usual ones were chosen.
    """
    usual = tuned(method.degree)
    size, power, overlap = CHARTS[method.degree]
    size = round(resizing * (size if method.size == usual.size else method.size))
    fitting = [d for d in range(method.degree, 2 * method.degree) if math.comb(d + 2, 2) <= 0.65 * size]
    return replace(
        method,
        size=size,
        power=power if method.power == usual.power else method.power,
        overlap=overlap if method.overlap == usual.overlap else method.overlap,
        tolerance=1e-7,
        chart_degree=max(fitting, default=method.degree),
    )


def choose(
    degree: Any,
    adaptive: bool,
    size: Any = None,
    power: Any = None,
    tolerance: Any = None,
    overlap: Any = None,
    axis_rule: bool = False,
) -> Method:
    degree = whole_number("degree", degree, 1, HIGHEST_DEGREE)
    if degree == 1 and (not adaptive or any(given is not None for given in (size, power, tolerance, overlap))):
        raise InputError(
            "degree=1 is linear elements, which have no stencils to set: leave out adaptive=False, tolerance, overlap, "
            "stencil_size and power"
        )
    rule = tuned(degree) if adaptive else published(degree)
    size = rule.size if size is None else whole_number("stencil_size", size, (degree + 1) ** 2 + 1, 2000)
    power = rule.power if power is None else whole_number("power", power, 3, 2 * degree + 1)
    if power % 2 == 0:
        raise InputError(f"power must be odd, not {power}")
    tolerance = rule.tolerance if tolerance is None else positive("tolerance", tolerance)
    if tolerance >= 1:
        raise InputError(f"tolerance must be below 1, not {tolerance}: no polynomial would be kept")
    overlap = rule.overlap if overlap is None else finite("overlap", overlap)
    if not 0.2 < overlap <= 1:
        raise InputError(f"overlap must be above 0.2, where stencils decouple, and at most 1, not {overlap}")
    if axis_rule and adaptive:
        raise InputError("axis_rule belongs to the published method: pass adaptive=False with it")
    return Method(degree, size, power, tolerance, overlap, adaptive, bool(axis_rule))
