"""What `solve` and `solve_steady` return."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.system import System
from ..interior.interior import Interior, volume_mesh
from ..interior.slices import Slice
from ..io.results import OF_BEATS, Beats
from ..parallel.exchange import route
from ..pictures.drawing import Picture, draw, is_page
from ..pictures.frames import Frame, Series
from ..pictures.summaries import summary_html
from ..surface import Surface
from ..surface.conversion import polydata, pyvista_on_root, with_arrays
from ..surface.plotting import triangulation

LISTED = 8  # fields in a summary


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

    def plot(
        self,
        name: str,
        path: str | os.PathLike[str] | None = None,
        *,
        label: str | None = None,
        title: str | None = None,
        view: tuple[float, float] | None = None,
        colours: str = "viridis",
        through: Any = None,
    ) -> Picture | None:
        """A picture of one field; see `Surface.plot`, and `Interior.plot` for one inside. A page has the others too."""
        if name not in self.fields:
            raise InputError(f"there is no field {name!r}, only {list(self.fields)}")
        names = list(dict.fromkeys([name, *self.fields])) if is_page(path) else [name]
        frames = self._frames(names, f"t = {self.t:g}" if title is None else title, view, through)
        labels = [name if label is None else label, *names[1:]]
        return draw(self.surface.comm, list(map(Series.single, labels, frames)), path, view, colours)

    def _frames(self, names: list[str], title: str, view: Any = None, through: Any = None) -> list[Frame]:
        frames: dict[str, Frame] = {}
        if outer := [name for name in names if name not in self.inner_names]:
            mesh = triangulation(self.surface.mesh)
            frames |= {name: Frame(title, mesh, self.fields[name]) for name in outer}
        if self.interior and len(outer) < len(names):
            cut = Slice(volume_mesh(self.interior), view, through)
            frames |= {name: cut.frame(title, self.fields[name]) for name in names if name not in outer}
        return [frames[name] for name in names]

    def to_pyvista(self, *, interior: bool = False) -> Any:
        """As `Surface.to_pyvista`, with the fields, arrival times and beats. An interior's fields are given at the
        surface; with `interior`, on its tetrahedra."""
        arrays = self.fields | {f"arrival_{name}": times for name, times in self.arrival.items()}
        if interior:
            inner = [*self.inner_names, *(f"arrival_{name}" for name in self.inner_names if name in self.arrival)]
            mesh = self._tetrahedra({name: arrays[name] for name in inner})
        else:
            if self.beats and len(self.beats.activation):
                arrays |= {name: getattr(self.beats, name).T for name in OF_BEATS}
            mesh = polydata(self.surface, {name: values[: len(self.surface.ids)] for name, values in arrays.items()})
        if mesh is not None:
            mesh.field_data["t"] = [self.t]
        return mesh

    def _tetrahedra(self, arrays: dict[str, Array]) -> Any:
        if (interior := self.interior) is None:
            raise InputError("this result has no interior")
        pyvista = pyvista_on_root(interior.comm)
        whole = {name: interior.gather(values) for name, values in arrays.items()}
        points = interior.gather(interior.points)
        cells = interior.mesh.layout.fetch(interior.ids, interior.mesh.tetrahedra)
        (cells,) = route(interior.comm, np.zeros(len(cells), np.int64), cells)
        if points is None:
            return None
        is_inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
        cells = np.where(is_inverted[:, None], cells[:, [1, 0, 2, 3]], cells)
        return with_arrays(pyvista.UnstructuredGrid({pyvista.CellType.TETRA: cells}, points), whole)

    def _repr_html_(self) -> str:
        facts = {"t": f"{self.t:g}", "nodes": f"{self.surface.size:,}"}
        if self.interior:
            facts["nodes with the interior"] = f"{self.interior.size:,}"
        if "scheme" in self.summary:
            facts["steps"] = f"{self.summary['steps']:,} of {self.summary['scheme']}"
        names = list(self.fields)
        if self.surface.comm.size > 1:  # the other ranks are not asked, and the rest needs them
            return summary_html("Result", facts | {"fields": ", ".join(names)})
        for name in names[:LISTED]:
            values = self.fields[name]
            sizes = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
            text = f"{'' if values.ndim == 1 else 'length '}from {sizes.min():.4g} to {sizes.max():.4g}"
            facts[f"field {name}"] = text + (f", error {self.errors[name]:.1e}" if name in self.errors else "")
        if len(names) > LISTED:
            facts["further fields"] = str(len(names) - LISTED)
        return summary_html("Result", facts, (names[0], self._frames(names[:1], "")[0]))
