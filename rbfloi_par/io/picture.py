"""Shaded pictures of a field, without a display. Each rank paints its own triangles."""

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..parallel.partition import bounding_box
from ..parallel.world import MPI, Comm, reduce, together
from .raster import depths, paint, unpack

SIDE = 1200  # pixels, about twice what the figure shows
CELL = 36  # pixels, with one arrow each


class Camera:
    """Takes in all the `points`, from `view`: elevation and azimuth in degrees."""

    def __init__(self, comm: Comm, points: Array, view: Any) -> None:
        self.origin, high = bounding_box(comm, points)
        self.comm, self.axes = comm, view_axes(high - self.origin, view)
        self.low, high = bounding_box(comm, (points - self.origin) @ self.axes.T)
        extent = (high - self.low).clip(1e-3 * (high - self.low).max())
        scale = (SIDE - 5) / extent[:2].max()
        self.shape, self.scales = (
            (int(extent[1] * scale) + 5, int(extent[0] * scale) + 5),
            [scale, scale, 1 / extent[2]],
        )

    def on_screen(self, points: Array) -> Array:
        """Pixel x and y, and the depth from 0 to 1."""
        return np.asarray(((points - self.origin) @ self.axes.T - self.low) * self.scales + [2, 2, 0])


class Scene:
    """This rank's triangles, as a camera sees them."""

    def __init__(self, camera: Camera, points: Array, normals: Array, triangles: Array, is_glossy: bool = True) -> None:
        self.comm, self.shape, self.triangles, self.facing = (
            camera.comm,
            camera.shape,
            triangles,
            normals @ camera.axes.T,
        )
        self.camera = camera
        self.gloss = 0.15 * is_glossy
        self.screen = camera.on_screen(points)

    def figure(self, values: Array, limits: tuple[float, float], label: str, title: str, colours: str) -> Any:
        """A Matplotlib figure on rank 0, and None elsewhere."""
        low, high = limits
        if high - low <= 1e-12 * max(abs(low), abs(high)):
            low, high = low - 0.5 * (abs(low) or 1), high + 0.5 * (abs(high) or 1)
        layers = []
        for shares in [(values - low) / (high - low)] if values.ndim == 1 else values.T:
            pixels = np.zeros(self.shape, np.int64)
            paint(self.screen, self.facing, np.array(shares, float), self.triangles, pixels)
            layers.append(reduce(self.comm, pixels, MPI.MAX))
        self.depths = depths(layers[0])
        return _draw(layers, low, high, label, title, colours, self.gloss) if self.comm.rank == 0 else None

    def add_arrows(self, figure: Any, points: Array, vectors: Array) -> None:
        """To the last figure, at nodes that can be seen. A vector of length 1 is a little longer than a cell."""
        places = self.camera.on_screen(points)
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
    from matplotlib import cm, colormaps, colors
    from matplotlib.figure import Figure

    if colours not in colormaps:
        raise InputError(f"{colours!r} is not a Matplotlib colour map")
    pixels, (covered, value, brightness) = layers[0], unpack(layers[0])
    plain = (
        colormaps[colours].with_extremes(bad="0.6")(value)
        if len(layers) == 1
        else np.dstack([unpack(p)[1] for p in layers])
    )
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


def save_figures(comm: Comm, figures: list[Any], path: Path) -> None:
    """Rank 0's last one; or all, if the path ends in .gif."""
    with together(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix.lower() == ".gif":
                _save_animation(figures, path)
            else:
                figures[-1].savefig(path)


def _save_animation(figures: Any, path: Path) -> None:
    """A looping GIF."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    images = []
    for figure in figures:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    images[0].save(path, save_all=True, append_images=images[1:], duration=120, loop=0)
