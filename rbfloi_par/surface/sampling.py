"""An image's values at a surface's nodes. Rank 0 holds the image, and is sent the nodes."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._errors import InputError
from .._types import Array
from ..formats.placement import TKRAS, Placement, freesurfer_placement, is_conformed, mapped
from ..imaging.segmentation import checked_image
from ..parallel.exchange import Layout
from ..parallel.world import Comm, count, say, together
from .image_files import Stack


def sampled(comm: Comm, points: Array, own: Placement, stack: Stack, scale: float | None, is_linear: bool) -> Array:
    """Return the values at this rank's points, which `own` places, with NaN outside the image.

    A given `scale` takes the image's lengths to those of the points, whatever units the files name.
    """
    asked = Layout(comm, len(points))
    places = asked.fetch(points, np.arange(asked.size if comm.rank == 0 else 0))
    values = np.empty(0)
    with together(comm):
        if comm.rank == 0:
            image = checked_image(stack.values)
            indices = _Locator(places, own, stack, image.shape).indices(scale)
            image = image.astype(np.float32) if image.dtype == np.float16 else image
            values = ndimage.map_coordinates(image, indices.T, float, int(is_linear), "nearest")
            values[~_is_inside(indices, image.shape)] = np.nan
    values = Layout(comm, len(values)).fetch(values, asked.rows)
    if outside := count(comm, np.isnan(values)):
        say(comm, f"{outside} nodes lie outside the image, or beside a voxel without a value, and get NaN")
    return values


def _is_inside(indices: Array, shape: tuple[int, ...]) -> Array:
    return np.asarray(((indices >= -0.5) & (indices <= np.array(shape) - 0.5)).all(axis=1))


class _Locator:
    """Finds a surface's points among an image's voxels, and refuses where the two are known not to match."""

    def __init__(self, points: Array, own: Placement, stack: Stack, shape: tuple[int, ...]) -> None:
        self.points, self.stack, self.shape = points, stack, shape
        self.own = self._on_its_volume(own) if own.space == TKRAS and stack.placement and stack.placement.space else own

    def indices(self, scale: float | None) -> Array:
        """Return each point's (k, j, i)."""
        own, other = self.own, self.stack.placement
        if other is None:  # the user gave the voxel size
            ratio = own.scale / (scale or self._scale_of_given_voxel())
            # Such an image is in the surface's own coordinates, but for the way that a movie's stage has gone.
            indices = self._under(own.to(replace(own, affine=np.eye(4) if own.stage else own.affine, scale=ratio)))
        elif scale is not None:
            indices = self._under(own.to(replace(other, unit=own.unit, scale=own.scale / scale)))
        else:
            indices = self._converted(other)
        is_inside = _is_inside(indices, self.shape)
        if other is not None and is_inside.mean() < 0.5:
            self._refuse_half_turn(indices, other)
        if not is_inside.any():
            raise InputError(
                "no node lies within the image: are its voxels (dz, dy, dx) in the surface's units, and both in one "
                "space? scale= multiplies the image's lengths"
            )
        return indices

    def _under(self, matrix: Array) -> Array:
        return np.asarray((mapped(matrix, self.points) - self.stack.origin) @ np.linalg.inv(self.stack.steps))

    def _fits(self, indices: Array) -> bool:
        """Say whether the surface meets the image, and is larger than a voxel."""
        return bool(_is_inside(indices, self.shape).any() and np.ptp(indices, axis=0).max() > 1)

    def _scale_of_given_voxel(self) -> float:
        """A given voxel is in the surface's units, unless it is the one that the surface was read with."""
        grid = self.own.grid
        return self.own.scale if grid and np.allclose(np.fliplr(self.stack.steps), np.diag(grid.voxel), 1e-6, 0) else 1

    def _converted(self, other: Placement) -> Array:
        own = self.own
        indices = self._under(own.to(other))
        if (ratio := own.unit_ratio(other)) is not None:
            if ratio != 1 and not self._fits(indices):
                self._refuse_half_turn(indices, other)
                raise InputError(
                    f"the surface's file has the unit {own.unit} and the image {other.unit}, and in those units they "
                    "do not fit each other. If one is wrong, give scale=, which multiplies the image's lengths"
                )
            return indices
        units = {place.unit or ("mm" if place.space else "") for place in (own, other)}  # anatomy's usual unit
        if own.scale == 1 or units == {"mm"} or (own.grid and own.unit == other.unit):
            return indices
        # With a unit unknown, the scale may have served to reach the image's unit, or to leave it.
        scaled = self._under(own.to(replace(other, scale=own.scale)))
        if self._fits(indices) and self._fits(scaled):
            raise InputError(
                f"the surface was read with scale={own.scale:g}, and the files do not both name their unit. Give "
                f"sample scale={own.scale:g} if the image has the unit of the surface's file, or scale=1 if it has "
                "that of the scaled surface"
            )
        return indices if self._fits(indices) else scaled

    def _on_its_volume(self, own: Placement) -> Placement:
        """Place a FreeSurfer surface whose file does not describe its volume, by taking this image for that volume."""
        assert self.stack.placement is not None
        to_ras = self.stack.placement.to(Placement("mm", "RAS"))
        axes = to_ras[:3, :3] @ self.stack.steps[::-1].T
        if not is_conformed(axes / np.linalg.norm(axes, axis=0)):
            raise InputError(
                "the surface is FreeSurfer's, and its file lacks the centre c_ras of its volume, so it can be placed "
                "only on one of that subject's conformed volumes, such as orig.mgz. If its points are already in the "
                "image's space, sample from Surface.from_parts(surface.points, surface.normals)"
            )
        centre = mapped(to_ras, self.stack.origin + np.array(self.shape) / 2 @ self.stack.steps)
        return replace(freesurfer_placement(centre), scale=own.scale)

    def _refuse_half_turn(self, indices: Array, other: Placement) -> None:
        """Refuse if only one file names its anatomical space, and the surface fits the image in the other space."""
        if bool(self.own.space) == bool(other.space):
            return
        turned = (self.stack.origin + indices @ self.stack.steps) * [-1, -1, 1]
        if _is_inside((turned - self.stack.origin) @ np.linalg.inv(self.stack.steps), self.shape).all():
            silent = "surface's file" if other.space else "image"
            raise InputError(
                f"most nodes lie outside the image, and all lie within it after half a turn about z. The {silent} "
                "does not name its space, so one of the two is probably in LPS and the other in RAS: sample from "
                "Surface.from_parts(surface.points * [-1, -1, 1])"
            )
