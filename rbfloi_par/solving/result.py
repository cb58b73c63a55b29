"""What `solve` and `solve_steady` return."""

import os
from dataclasses import dataclass, field
from typing import Any

from .._errors import InputError
from .._types import Array
from ..io.results import Beats
from ..surface import Surface


@dataclass
class Result:
    """The state at time `t`, as local arrays; and a `summary` of steps, solvers, mass drift, time and memory.

    `probes` and `arrival` hold what `solve` was asked to note. With `estimate_error`, `errors` has an estimate of each
    field's relative L² error. `beats` has the times of a `Monodomain`'s action potentials.
    """

    t: float
    fields: dict[str, Array] = field(repr=False)
    surface: Surface
    summary: dict[str, Any] = field(repr=False)
    probes: dict[str, Array] = field(repr=False, default_factory=dict)
    arrival: dict[str, Array] = field(repr=False, default_factory=dict)
    errors: dict[str, float] = field(repr=False, default_factory=dict)
    beats: Beats | None = field(repr=False, default=None)

    def plot(self, name: str, path: str | os.PathLike[str], **style: Any) -> None:
        """Save a picture of one field; see `Surface.plot`."""
        if name not in self.fields:
            raise InputError(f"there is no field {name!r}, only {list(self.fields)}")
        style = {"label": name, "title": f"t = {self.t:g}", **style}
        self.surface.plot(self.fields[name], path, **style)
