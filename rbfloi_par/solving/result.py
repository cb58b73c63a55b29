"""What `solve` and `solve_steady` return."""

import os
from dataclasses import dataclass, field
from typing import Any

from .._errors import InputError
from .._types import Array
from ..forms.system import System
from ..interior.interior import Interior
from ..io.results import Beats
from ..surface import Surface


@dataclass
class Result:
    """The state at time `t`, as local arrays; and a `summary` of steps, solvers, mass drift, time and memory.

    `probes` and `arrival` hold what `solve` was asked to note. With `estimate_error`, `errors` has an estimate of each
    field's relative L² error. `beats` has the times of a `Monodomain`'s action potentials. The fields `inner_names` are
    on the nodes of the `interior`.
    """

    t: float
    fields: dict[str, Array] = field(repr=False)
    surface: Surface
    summary: dict[str, Any] = field(repr=False)
    probes: dict[str, Array] = field(repr=False, default_factory=dict)
    arrival: dict[str, Array] = field(repr=False, default_factory=dict)
    errors: dict[str, float] = field(repr=False, default_factory=dict)
    beats: Beats | None = field(repr=False, default=None)
    interior: Interior | None = field(repr=False, default=None)
    inner_names: list[str] = field(repr=False, default_factory=list)

    @classmethod
    def of(cls, system: System, t: float, names: list[str], state: Array, summary: dict[str, Any]) -> "Result":
        place, fields = system.view(t, state)
        result = cls(t, system.named(names, fields), system.ops.surface, summary)
        if isinstance(place, Interior):
            result.interior = place
            result.inner_names = [row.name for row in system.layout.rows if row.place is place]
        return result

    def plot(self, name: str, path: str | os.PathLike[str], **style: Any) -> None:
        """Save a picture of one field; see `Surface.plot`, and `Interior.plot` for one inside."""
        if name not in self.fields:
            raise InputError(f"there is no field {name!r}, only {list(self.fields)}")
        style = {"label": name, "title": f"t = {self.t:g}", **style}
        domain = self.interior if self.interior and name in self.inner_names else self.surface
        domain.plot(self.fields[name], path, **style)
