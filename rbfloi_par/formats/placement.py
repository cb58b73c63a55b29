"""How coordinates relate to a physical place, and the conversion between two sets of coordinates."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._errors import InputError
from .._types import Array

_PREFIXES = {"": 1, "k": 1e3, "d": 0.1, "c": 1e-2, "m": 1e-3, "µ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
METRES = {f"{prefix}m": size for prefix, size in _PREFIXES.items()} | {"Å": 1e-10, "inch": 0.0254, "ft": 0.3048}
SECONDS = {f"{prefix}s": size for prefix, size in _PREFIXES.items()} | {"min": 60, "h": 3600, "d": 86_400}
_WORDS = {"": "m", "centi": "cm", "milli": "mm", "micro": "µm", "nano": "nm"}
_SPELLINGS = {prefix + word: unit for prefix, unit in _WORDS.items() for word in ("meter", "metre")}
_SPELLINGS |= dict.fromkeys(["micron", "um", "\u03bcm"], "µm") | dict.fromkeys(["angstrom", "ångström", "å"], "Å")
_SPELLINGS |= {"in": "inch", "inche": "inch", "unknown": "", "pixel": "", "reference frame": ""}

# FreeSurfer's surface coordinates, which count from the centre of a volume, where that volume is not known.
TKRAS = "tkRAS"
_TO_RAS = {"RAS": (1, 1, 1), "LAS": (-1, 1, 1), "LPS": (-1, -1, 1)}
_CONFORMED = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # the columns are the axes of FreeSurfer's volumes


def length_unit(name: str) -> str:
    """Return the symbol of a unit of length, or "" for a name that stands for no unit. Other names are kept."""
    return _SPELLINGS.get(name.strip().lower().removesuffix("s"), name.strip())


def affine_map(linear: Array, offset: Array | float = 0.0) -> Array:
    """Return the 4 × 4 matrix of x ↦ linear @ x + offset."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, offset
    return matrix


def mapped(matrix: Array, points: Array) -> Array:
    return np.asarray(points @ matrix[:3, :3].T + matrix[:3, 3])


@dataclass(frozen=True)
class Grid:
    """The shape and the voxel size (dz, dy, dx) of an image whose first voxel is at zero, with i along x."""

    shape: tuple[int, ...]
    voxel: tuple[float, ...]


@dataclass(frozen=True)
class Stage:
    """The position (x, y, z) of a microscope's stage, with NaN where it is not recorded."""

    position: tuple[float, ...]
    is_in_metres: bool

    def shift_from(self, other: "Stage", unit: str) -> Array:
        """Return the way from the other position to this one, in the given unit."""
        shift = np.nan_to_num(np.subtract(self.position, other.position))
        if not shift.any():
            return shift
        if not (self.is_in_metres and other.is_in_metres and unit in METRES):
            raise InputError(
                "the stage moves between the stacks, and its positions or the voxels have no unit of length, so the "
                "stacks cannot be placed. Give voxel= (--voxel) to ignore the stage"
            )
        return np.asarray(shift / METRES[unit])


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the coordinates of a surface or an image are.

    They are a file's coordinates times `scale`. The file's are in `unit`, and `affine` takes them into the
    anatomical `space`, or into the field of view of a microscope whose `stage` is at a known position. A name is ""
    if it is unknown. `grid` describes the image that a surface was made from.
    """

    unit: str = ""
    space: str = ""
    affine: Array = field(default_factory=lambda: np.eye(4))
    scale: float = 1.0
    stage: Stage | None = None
    grid: Grid | None = None

    def unit_ratio(self, other: "Placement") -> float | None:
        """Return the length of this file's unit in the other file's unit, or None if either is unknown."""
        return METRES[self.unit] / METRES[other.unit] if {self.unit, other.unit} <= set(METRES) else None

    def to(self, other: "Placement") -> Array:
        """Return the 4 × 4 map from these coordinates to the other's. What either leaves unknown is taken to agree."""
        signs = np.ones(3)
        if {self.space, other.space} <= set(_TO_RAS):
            signs = signs * _TO_RAS[self.space] * _TO_RAS[other.space]
        shift = self.stage.shift_from(other.stage, other.unit) if self.stage and other.stage else 0.0
        between = affine_map(np.diag(signs) * (self.unit_ratio(other) or 1.0), shift)
        unscaled = self.affine @ affine_map(np.eye(3) / self.scale)
        return np.asarray(affine_map(np.eye(3) * other.scale) @ np.linalg.solve(other.affine, between @ unscaled))

    def among(self, first: "Placement") -> "Placement":
        """Return this frame's placement once its coordinates are converted to those of a movie's first frame.

        It keeps its own stage, so that it still fits the images that were taken with it.
        """
        shift = self.stage.shift_from(first.stage, first.unit) if self.stage and first.stage else np.zeros(3)
        grid = self.grid if (self.unit, self.space) == (first.unit, first.space) else None
        return replace(first, affine=affine_map(np.eye(3), -shift) @ first.affine, stage=self.stage, grid=grid)


def freesurfer_placement(centre: Array, axes: Array | None = None) -> Placement:
    """Place a FreeSurfer surface by its volume, whose centre c_ras and axes (the columns) are given in RAS."""
    return Placement("mm", "RAS", affine_map(np.eye(3) if axes is None else axes @ _CONFORMED.T, centre))


def is_conformed(axes: Array) -> bool:
    """Say whether a volume's axes, the columns, are those on which FreeSurfer builds its surfaces."""
    return bool(np.allclose(axes, _CONFORMED, atol=1e-4))
