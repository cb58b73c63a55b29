"""What a notebook shows of an object: a small table, and perhaps a picture."""

import base64
import html
from collections.abc import Mapping
from typing import Any

from .drawing import Picture
from .frames import Frame
from .shading import figures_of

DOTS_AN_INCH = 60


def summary_html(heading: str, facts: Mapping[str, Any], picture: tuple[str, Frame] | None = None) -> str:
    """`picture` is a label and a frame. Only one rank may be asked for a summary, so it must hold all of the frame."""
    cell = 'style="text-align: left; padding-right: 1em"'
    rows = "".join(
        f"<tr><th {cell}>{html.escape(name)}</th><td {cell}>{html.escape(str(value))}</td></tr>"
        for name, value in facts.items()
    )
    parts = [f"<div><b>{html.escape(heading)}</b><table>{rows}</table></div>"]
    if picture is not None:
        label, frame = picture
        (figure,) = figures_of([frame], label, None, "viridis")
        image = base64.b64encode(Picture(figure, DOTS_AN_INCH).png).decode()
        parts.append(f'<img alt="{html.escape(label or heading)}" src="data:image/png;base64,{image}">')
    return f'<div style="display: flex; flex-wrap: wrap; align-items: center; gap: 2em">{"".join(parts)}</div>'
