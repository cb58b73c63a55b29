"""From fields to a file of the kind that its name asks for, or to a picture that a notebook shows."""

import io
import os
from pathlib import Path
from typing import Any

from ..io.ownership import MARK
from ..parallel.phases import phase
from ..parallel.world import Comm, together
from .frames import Series, colour_map
from .page import write_page
from .shading import figures_of

_MARKS: dict[str, dict[str, Any]] = {
    **dict.fromkeys((".png", ".pdf", ".svg", ".eps", ".ps"), {"metadata": {"Creator": MARK}}),
    **dict.fromkeys((".jpg", ".jpeg"), {"pil_kwargs": {"comment": MARK}}),
}


class Picture:
    """A notebook shows it. `png` holds its bytes."""

    def __init__(self, figure: Any, dpi: int | str = "figure") -> None:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=dpi)
        self.png = buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png

    def __repr__(self) -> str:
        return "<Picture, which a notebook shows; give plot a path to save one>"


def is_page(path: str | os.PathLike[str] | None) -> bool:
    return path is not None and Path(path).suffix.lower() in (".html", ".htm")


def is_animation(path: str | os.PathLike[str] | None) -> bool:
    return path is not None and Path(path).suffix.lower() == ".gif"


def draw(
    comm: Comm, fields: list[Series], path: str | os.PathLike[str] | None, view: Any, colours: str
) -> Picture | None:
    """A page holds all the fields, an animation the frames of the first, and any other picture its last frame.

    Without a path, rank 0 gets the picture.
    """
    with phase("output"):
        colour_map(colours)
        if path is not None and is_page(path):
            write_page(comm, fields, Path(path), view, colours)
            return None
        field = fields[0]
        numbers = range(field.length) if is_animation(path) else [field.length - 1]
        figures = figures_of([field.frame(number) for number in numbers], field.name, view, colours)
        if path is None:
            return Picture(figures[0]) if comm.rank == 0 else None
        with together(comm):
            if comm.rank == 0:
                _save(figures, Path(path))
    return None


def _save(figures: list[Any], path: Path) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    path.parent.mkdir(parents=True, exist_ok=True)
    if not is_animation(path):
        figures[0].savefig(path, **_MARKS.get(path.suffix.lower(), {}))
        return
    images = []
    for figure in figures:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        images.append(Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba())).convert("RGB"))
    images[0].save(path, save_all=True, append_images=images[1:], duration=120, loop=0, comment=MARK)
