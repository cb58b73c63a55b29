"""A depth-buffer rasteriser. Each pixel is one integer, depth above colour, so ranks combine by a maximum."""

import numpy as np

from .._compiled import kernel
from .._types import Array

LEVELS = 2**12  # of value and of brightness
LAMP = (-0.35, 0.45, 0.82)  # its direction: right, up and towards the eye
MISSING = LEVELS - 1  # the level that stands for NaN


@kernel
def paint(screen: Array, facing: Array, values: Array, triangles: Array, pixels: Array) -> None:
    """`screen` holds pixel x, y and depth; `facing` normals in view axes. Depths and values are in [0, 1]."""
    height, width = pixels.shape
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        ax, ay, bx, by, cx, cy = screen[a, 0], screen[a, 1], screen[b, 0], screen[b, 1], screen[c, 0], screen[c, 1]
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        if area == 0:
            continue
        for y in range(max(int(np.ceil(min(ay, by, cy))), 0), min(int(max(ay, by, cy)) + 1, height)):
            for x in range(max(int(np.ceil(min(ax, bx, cx))), 0), min(int(max(ax, bx, cx)) + 1, width)):
                v = ((x - ax) * (cy - ay) - (cx - ax) * (y - ay)) / area
                w = ((bx - ax) * (y - ay) - (x - ax) * (by - ay)) / area
                u = 1 - v - w
                if min(u, v, w) < -1e-9:
                    continue
                light = length = 0.0
                for d, lamp in enumerate(LAMP):
                    normal = u * facing[a, d] + v * facing[b, d] + w * facing[c, d]
                    light = light + lamp * normal
                    length = length + normal**2
                brightness = min(abs(light) / np.sqrt(length + 1e-30), 1.0)
                depth = u * screen[a, 2] + v * screen[b, 2] + w * screen[c, 2]
                value = u * values[a] + v * values[b] + w * values[c]
                if not np.isfinite(value):
                    value = values[a if u >= max(v, w) else b if v >= w else c]
                level = int(min(max(value, 0.0), 1.0) * (MISSING - 1)) if np.isfinite(value) else MISSING
                colour = level * LEVELS + int(brightness * (LEVELS - 1))
                pixels[y, x] = max(pixels[y, x], (1 + int(depth * 2**30)) * LEVELS**2 + colour)


def depths(pixels: Array) -> Array:
    return np.asarray(pixels // LEVELS**2 / 2**30)


def unpack(pixels: Array) -> tuple[Array, Array, Array]:
    """Which pixels are covered, their values, and their brightness."""
    level = pixels // LEVELS % LEVELS
    return pixels > 0, np.where(level == MISSING, np.nan, level / (MISSING - 1)), pixels % LEVELS / (LEVELS - 1)
