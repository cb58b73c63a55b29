"""Shaded pictures of a field, without a display. Each rank paints its own triangles."""

from typing import Any

import numpy as np

from .._types import Array
from ..parallel.exchange import Lookup
from ..parallel.partition import bounding_box
from ..parallel.world import MPI, Comm, extremes, reduce, together
from .frames import Frame, Triangulation, colour_map, colour_range
from .raster import LAMP, depths, paint, unpack

SIDE = 1200  # pixels, about twice what the figure shows
CELL = 36  # pixels, with one arrow each


def figures_of(frames: list[Frame], label: str, view: Any, colours: str) -> list[Any]:
    """With one camera and one scale of colours: Matplotlib figures on rank 0, and None elsewhere."""
    meshes = list(dict.fromkeys(frame.mesh for frame in frames))
    comm = meshes[0].layout.comm
    camera = Camera(comm, np.vstack([mesh.points for mesh in meshes]), meshes[0].view if view is None else view)
    low, high = extremes(comm, np.concatenate([frame.shades[np.isfinite(frame.shades)] for frame in frames]))
    scene = Scene(camera, meshes[0])
    figures = []
    for frame in frames:
        if frame.mesh is not scene.mesh:
            scene = Scene(camera, frame.mesh)
        figures.append(scene.figure(frame, colour_range(low, high), label, colours))
        if frame.is_vector:
            scene.add_arrows(figures[-1], frame.values / (high or 1))
    return figures


class Camera:
    """Takes in all the `points`, from `view`: elevation and azimuth in degrees."""

    def __init__(self, comm: Comm, points: Array, view: Any) -> None:
        self.origin, high = bounding_box(comm, points)
        self.axes = view_axes(high - self.origin, view)
        self.low, high = bounding_box(comm, (points - self.origin) @ self.axes.T)
        extent = (high - self.low).clip(1e-3 * (high - self.low).max())
        scale = (SIDE - 5) / extent[:2].max()
        self.shape = int(extent[1] * scale) + 5, int(extent[0] * scale) + 5
        self.scales = [scale, scale, 1 / extent[2]]

    def on_screen(self, points: Array) -> Array:
        """Pixel x and y, and the depth from 0 to 1."""
        return np.asarray(((points - self.origin) @ self.axes.T - self.low) * self.scales + [2, 2, 0])


class Scene:
    """This rank's triangles, as a camera sees them."""

    def __init__(self, camera: Camera, mesh: Triangulation) -> None:
        self.camera = camera
        self.mesh = mesh
        self.comm = mesh.layout.comm
        self.corners = Lookup(mesh.layout, mesh.triangles)
        self.screen = camera.on_screen(self.corners.extend(mesh.points))
        if mesh.is_slice:  # it faces the lamp, so that its colours are those of the scale
            self.facing = np.tile(LAMP, (len(self.screen), 1))
        else:
            self.facing = self.corners.extend(mesh.normals) @ camera.axes.T

    def figure(self, frame: Frame, limits: tuple[float, float], label: str, colours: str) -> Any:
        low, high = limits
        values = self.corners.extend(frame.shades)
        layers = []
        for shares in values.T if frame.is_colour else [(values - low) / (high - low)]:
            pixels = np.zeros(self.camera.shape, np.int64)
            paint(self.screen, self.facing, np.array(shares, float), self.corners.places, pixels)
            layers.append(reduce(self.comm, pixels, MPI.MAX))
        self.depths = depths(layers[0])
        gloss = 0.0 if self.mesh.is_slice else 0.15
        with together(self.comm):
            return _draw(layers, low, high, label, frame.title, colours, gloss) if self.comm.rank == 0 else None

    def add_arrows(self, figure: Any, vectors: Array) -> None:
        """To the last figure, at nodes that can be seen. A vector of length 1 is a little longer than a cell."""
        places = self.camera.on_screen(self.mesh.points)
        columns, rows = places[:, :2].round().astype(int).T
        is_seen = (places[:, 2] > self.depths[rows, columns] - 0.01) & np.isfinite(vectors).all(axis=1)
        found = self.comm.gather(_one_a_cell(np.c_[places[:, :2], vectors @ self.camera.axes[:2].T][is_seen]))
        if found is not None:
            style = {"color": "white", "edgecolor": "black", "linewidth": 0.25, "width": 0.003, "minlength": 0}
            arrows = _one_a_cell(np.vstack(found)).T
            figure.axes[0].quiver(*arrows, angles="xy", scale_units="xy", scale=0.6 / CELL, pivot="mid", **style)


def _one_a_cell(arrows: Array) -> Array:
    """Of rows that begin with a place in pixels, the nearest to the middle of each cell."""
    cells, offsets = np.divmod(arrows[:, :2], CELL)
    arrows = arrows[order := np.argsort(np.linalg.norm(offsets - CELL / 2, axis=1))]
    return np.asarray(arrows[np.unique(cells[order] @ [1, SIDE], return_index=True)[1]])


def view_axes(extent: Array, view: Any) -> Array:
    """Right, up and towards the eye. By default the eye is above the object's broadest face."""
    across = int(np.argmin(extent * [1, 1, 0.85])) if view is None else 2
    elevation, azimuth = np.radians(
        view if view is not None else (55, -70) if across == 2 else (15, -75 + 90 * (across == 0))
    )
    eye = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.stack([right, np.cross(eye, right), eye])


def _draw(layers: list[Array], low: float, high: float, label: str, title: str, colours: str, gloss: float) -> Any:
    from matplotlib import cm, colors
    from matplotlib.figure import Figure

    pixels = layers[0]
    covered, value, brightness = unpack(pixels)
    if len(layers) == 1:
        plain = colour_map(colours).with_extremes(bad="0.6")(value)
    else:
        plain = np.dstack([unpack(layer)[1] for layer in layers])
    image = plain[..., :3] * (0.3 + 0.7 * brightness[..., None]) + gloss * brightness[..., None] ** 60
    image[~covered] = 1
    figure = Figure(
        figsize=(7, np.clip(0.6 + 5.8 * pixels.shape[0] / pixels.shape[1], 3, 6.4)), dpi=110, layout="constrained"
    )
    axes = figure.subplots()
    axes.imshow(image.clip(0, 1), origin="lower")
    axes.set_axis_off()
    axes.set_title(title if len(layers) == 1 else label, parse_math=False)
    if len(layers) > 1:
        return figure
    bar = figure.colorbar(cm.ScalarMappable(colors.Normalize(low, high), colours), ax=axes, shrink=0.75)
    bar.set_label(label, parse_math=False)
    return figure
