"""ImageJ's calibration of a TIFF file's lengths, times and grey values."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import erf

from .._errors import InputError
from .._types import Array
from .image_headers import Header

_NONE, _OPTICAL_DENSITY = 20, 21
_POLYNOMIALS = (0, 1, 2, 3, 17, 18, 19)
# By the number that the file gives as cf. The arguments after x are its c0, c1 and so on.
_FUNCTIONS: dict[int, Callable[..., Array]] = {
    4: lambda x, a, b, *_: a * np.exp(b * x),
    5: lambda x, a, b, *_: a * x**b,
    6: lambda x, a, b, *_: a * np.where(x > 0, np.log(b * x), -1000),
    7: lambda x, a, b, c, d, *_: d + (a - d) / (1 + (x / c) ** b),
    8: lambda x, a, b, c, d, *_: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0),
    9: lambda x, a, b, c, *_: a + b * np.log(x - c),
    10: lambda x, a, b, c, d, *_: np.where((a <= x) & (x < d), c * ((x - a) / (d - x)) ** (1 / b), 0),
    11: lambda x, a, b, c, *_: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d, *_: a + (b - a) * np.exp(-(((x - c) / d) ** 2) / 2),
    13: lambda x, a, b, c, *_: a * (1 - np.exp(-b * x)) + c,
    24: lambda x, a, b, c, d, *_: a + b * erf((x - c) / d),
}
_TIFFFILE = "1.11a"  # the version that tifffile signs with


def calibrate(header: Header, told: dict[str, Any], page: Any) -> None:
    """Fill the header from ImageJ's description, which may be empty, and the resolution of tifffile's first page."""
    tags = page.tags
    unit = _unescaped(told.get("unit", "cm" if tags.valueof("ResolutionUnit") == 3 else ""))
    ratios = [tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "YX"]
    sizes = [abs(told.get("spacing", 0)), *(below / above if above else 0 for above, below in ratios)]
    has_unit = unit not in ("", "pixel", "pixels")
    # ImageJ itself leaves out a depth of 1. Inches and centimetres come from a flat picture's resolution.
    omits_depth = told.get("ImageJ") != _TIFFFILE and bool({"Z", "Q"} & set(header.axes[1:]))
    if "spacing" not in told and omits_depth and has_unit and unit not in ("inch", "cm"):
        sizes[0] = 1
    if has_unit or (told and not set(sizes) <= {0, 1}):
        header.set_voxel(sizes, [_unescaped(told.get(key, unit)) for key in ("zunit", "yunit", "unit")])
    if header.steps is not None:
        header.origin = -np.array([float(told.get(f"{axis}origin", 0)) for axis in "zyx"]) @ header.steps
    if interval := float(told.get("finterval", 0)):
        header.interval, header.time_unit = interval, _unescaped(told.get("tunit", "s"))
    if told.get("cf", _NONE) != _NONE and page.dtype.kind in "iu" and page.dtype.itemsize <= 2:
        table, stored = _value_table(told, page), header.load
        header.load = lambda: table[stored()]


def _unescaped(name: object) -> str:
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(name))


def _value_table(told: dict[str, Any], page: Any) -> Array:
    """Return the calibrated value of each stored one."""
    x = np.arange(256**page.dtype.itemsize, dtype=float)
    if page.dtype.kind == "i":  # ImageJ counts from the lowest value, and negative indices count from the end
        x = np.roll(x, len(x) // 2)
    number = told["cf"]
    coefficients = [float(told[f"c{i}"]) for i in range(9) if f"c{i}" in told]
    with np.errstate(all="ignore"):
        if number == _OPTICAL_DENSITY:
            table = np.log10(255 / np.maximum(255 - x if page.photometric == 0 else x, 0.5))
        elif number in _POLYNOMIALS and coefficients:
            table = np.polynomial.polynomial.polyval(x, coefficients)
        elif number in _FUNCTIONS and coefficients:
            table = _FUNCTIONS[number](x, *coefficients)
        else:
            raise InputError(
                f"its grey values have ImageJ's calibration function {number}, which is not known or lacks its "
                "coefficients: convert the stack to 32 bits in ImageJ, which applies it"
            )
        return np.asarray(table.clip(0) if told.get("zeroclip") else table, np.float32)
