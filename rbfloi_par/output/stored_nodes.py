"""The nodes of a stored run, and how they relate to those of the job that resumes it.

A later release may clean, resample or fill the same surface otherwise. Stored arrays are then interpolated onto the
present nodes. Any other change of the surface is refused.
"""

import copy
import math
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.noise import uniform
from ..interior.fits import VolumeInterpolation
from ..interior.interior import Interior
from ..interior.storage import StoredInterior
from ..io.versioned import open_versioned
from ..operators.operators import interpolation_degrees
from ..operators.place import Place
from ..parallel.exchange import Layout
from ..parallel.locate import nearest_nodes
from ..parallel.world import Comm, count, extremes, reduce, together
from ..surface import Surface
from ..surface.domain import Domain
from ..surface.interpolation import Interpolation
from ..surface.storage import has_points, read_nodal, read_surface, require_same_side, share_of

Fingerprint = list[list[float]]  # of each row: a random projection, and the sum of the moduli
# The share by which the same values may differ: in one release, in another, whose operators may have given some of
# them, and on other nodes.
ALIKE, IN_ANOTHER_RELEASE, ON_OTHER_NODES = 1e-6, 1e-3, 2e-2
SPACING = 0.07  # the share by which the same request may give another spacing
SHIFT = 0.05  # spacings by which another release may fit a scan or an image otherwise


def fingerprint(comm: Comm, ids: Array, values: Array) -> Fingerprint:
    """Of rows of values at the nodes with these `ids`. A row may hold only an interior's first nodes, the surface's."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    projection = 2 * uniform(ids[: values.shape[1]], 7) - 1
    return list(reduce(comm, np.c_[values @ projection, abs(values).sum(axis=1)]).tolist())


class SameNodes:
    """The stored nodes are those of the `domain`. The same values may differ by the share `tolerance`."""

    def __init__(self, domain: Domain, tolerance: float) -> None:
        self.domain = domain
        self.comm = domain.comm
        self.tolerance = tolerance

    def with_tolerance(self, least: float) -> "SameNodes":
        other = copy.copy(self)
        other.tolerance = max(self.tolerance, least)
        return other

    def read(self, path: Path, names: list[str], nearest: bool = False) -> list[Array]:
        """Stored arrays, on the present nodes. With `nearest`, each node takes the values of one stored node."""
        return read_nodal(self.domain, path, names)

    def differing_rows(self, stored: Fingerprint, values: Array, names: list[str] | None = None) -> list[int]:
        """Those of the present `values` [row, node] that do not match. Rows of one name are a vector's components."""
        if len(stored) != len(values):
            return list(range(len(values)))
        values = np.nan_to_num(values, posinf=0, neginf=0)
        sizes = abs(values) if names is None else np.equal.outer(*[np.array(names, object)] * 2) @ abs(values)
        present, errors = self._fingerprint(values)
        errors = errors + self.tolerance * sizes
        unit = reduce(self.comm, errors.sum(axis=1)).clip(1e-300)  # in which no square overflows
        scatter = unit * np.sqrt(reduce(self.comm, ((errors / unit[:, None]) ** 2).sum(axis=1)))
        differences = abs(np.reshape(stored, (-1, 2)) - np.reshape(present, (-1, 2)))
        return list(np.flatnonzero((differences > np.c_[3 * scatter, unit]).any(axis=1)).tolist())

    def _fingerprint(self, values: Array) -> tuple[Fingerprint, Array | float]:
        """As it would be on the stored nodes, and the error that this brings at each present one."""
        return fingerprint(self.comm, self.domain.ids, values), 0.0


class OtherNodes(SameNodes):
    """The `stored` surface is that of the `place`, on other nodes. Or only the nodes inside it are others."""

    def __init__(self, place: Place, stored: "_StoredSurface", inside: StoredInterior | None) -> None:
        self.drift = 1.0 if inside else stored.drift
        super().__init__(place.domain, max(self.drift * ON_OTHER_NODES, 2 * IN_ANOTHER_RELEASE))
        self.surface = place.surface
        self.stored = stored
        self.inside = inside
        if inside:
            self.into_volume = VolumeInterpolation(inside, inside.degrees, place.domain.points)
            mesh = place.domain.mesh
            self.nearest_inside = nearest_nodes(mesh.layout, mesh.nodes.cloud, inside.nodes.points)[0]

    def read(self, path: Path, names: list[str], nearest: bool = False) -> list[Array]:
        with together(self.comm), open_versioned(path) as file:
            parts = [share_of(self.comm, file[name]) for name in names]
        return [self._carried(Layout(self.comm, len(part)), part, nearest) for part in parts]

    def _carried(self, rows: Layout, part: Array, nearest: bool) -> Array:
        old = self.stored.surface
        onto = self.stored.onto_present
        values = rows.fetch(part, old.origin.slots)
        nearest = nearest or values.dtype.kind != "f"
        found = old.mesh.layout.fetch(values, onto.nearest) if nearest else onto.with_missing(values)
        if self.inside and rows.size > old.size:
            values = rows.fetch(part, self.inside.nodes.ids)
            closest = self.inside.layout.fetch(values, self.into_volume.nearest)
            smooth = closest if nearest else self.into_volume(values)
            found = np.concatenate([found, np.where(np.isfinite(smooth), smooth, closest)[len(found) :]])
        if nearest:
            return found
        # A peak may lie between the stored nodes, but a concentration must not reach zero at a front.
        low, high = extremes(self.comm, part, axis=0)
        with np.errstate(invalid="ignore"):
            low, high = (
                end + sign * np.minimum(abs(end) / 2, (high - low) / 20) for end, sign in ((low, -1), (high, 1))
            )
        return np.where(np.isfinite(found), found.clip(low, high), found)

    def _fingerprint(self, values: Array) -> tuple[Fingerprint, Array]:
        is_inside = self.inside and Layout(self.comm, values.shape[1]).size > self.surface.size
        if self.inside and is_inside:
            mesh, ids, nearest = self.domain.mesh, self.inside.nodes.ids, self.nearest_inside
        else:
            mesh, nearest = self.surface.mesh, self.stored.nearest_present
            ids = self.stored.surface.origin.slots if self.inside else self.stored.ids
        steps = abs(mesh.nodes.around(values.T)[:, :7] - values.T[:, None]).max(axis=1).T
        return fingerprint(self.comm, ids, mesh.layout.fetch(values.T, nearest).T), self.drift * steps / 2


class _StoredSurface:
    """The surface in the file at `path`, beside the `present` one."""

    def __init__(self, present: Surface, path: Path) -> None:
        self.present = present
        self.path = path
        self.comm = present.comm
        self.surface = read_surface(self.comm, path)
        self.ids, degrees = read_nodal(self.surface, path, ["ids", "degree"])
        mesh = self.surface.mesh
        self.onto_present = Interpolation(mesh, present.points, interpolation_degrees(degrees))
        self.nearest_present, self.distances = nearest_nodes(
            present.mesh.layout, present.mesh.nodes.cloud, self.surface.points
        )

    @property
    def drift(self) -> float:
        """How far the nodes have moved and their normals have turned: 0 if not at all, and 1 if they are unrelated."""
        present = self.present
        turns = lengths(self.surface.normals - present.mesh.layout.fetch(present.normals, self.nearest_present))
        return min(20 * self._root_mean_square(self.distances / present.spacing + 5 * turns), 1.0)

    def require_same(self, is_same_release: bool) -> None:
        """One release makes the same nodes of the same input, so it is allowed far less than another."""
        present, stored = self.present, self.surface
        is_reproducible = is_same_release and not present.is_even
        if abs(math.log(present.spacing / stored.spacing)) > SPACING or (
            is_reproducible and present.size != stored.size
        ):
            raise InputError(
                f"the surface has changed: {self.path} was written for {stored.size} nodes, not {present.size}"
            )
        gap = self._root_mean_square(self._heights(self.onto_present))
        allowed = 1e-7 * present.spacing
        if not is_reproducible:
            rough = Interpolation(stored.mesh, present.points, np.full(len(stored.ids), 2), self.onto_present.nearest)
            allowed += 3 * self._root_mean_square(self._heights(rough) - self._heights(self.onto_present))
            allowed += present.source[0].noise / 2 if present.source else 0.0
            allowed += SHIFT * present.spacing * (present.is_even and not is_same_release)
        if gap > allowed or not self._covers_the_same():
            raise InputError(f"the surface has changed: its points do not lie on the surface in {self.path}")
        require_same_side(present, stored.mesh.layout.fetch(stored.normals, self.onto_present.nearest), self.path)

    def _heights(self, interpolation: Interpolation) -> Array:
        """Of the present nodes above the stored surface."""
        return dots(self.present.points - interpolation(self.surface.points), self.present.normals)

    def _root_mean_square(self, values: Array) -> float:
        return math.sqrt(reduce(self.comm, float(values @ values)) / self.present.size)

    def _covers_the_same(self) -> bool:
        """Whether each has a node near nearly all of the other's. A few may be strays that only one has dropped."""
        present, stored = self.present, self.surface
        nearest = stored.mesh.layout.fetch(np.c_[stored.points, stored.mesh.nodes.spacing], self.onto_present.nearest)
        beyond = count(self.comm, lengths(present.points - nearest[:, :3]) > 1.2 * nearest[:, 3])
        spacings = present.mesh.layout.fetch(present.mesh.nodes.spacing, self.nearest_present)
        return beyond + count(self.comm, self.distances > 1.2 * spacings) <= present.size / 1000


def stored_nodes(place: Place, surface_file: Path, interior_file: Path, is_same_release: bool) -> SameNodes:
    """How the nodes in these files relate to those of the `place`. Raises if they are on another surface."""
    surface = place.surface
    comm = surface.comm
    has_interior = isinstance(place, Interior)
    are_same = has_points(surface, surface_file, 1e-7) and not count(
        comm, read_nodal(surface, surface_file, ["ids"])[0] != surface.ids
    )
    if are_same and (not has_interior or has_points(place.domain, interior_file, 1e-4)):
        (normals,) = read_nodal(surface, surface_file, ["normals"])
        require_same_side(surface, normals, surface_file)
        turn = reduce(comm, lengths(normals - surface.normals).sum()) / surface.size
        least = ALIKE if is_same_release else IN_ANOTHER_RELEASE
        return SameNodes(place.domain, float(np.clip(10 * turn, least, 5 * ON_OTHER_NODES)))
    stored = _StoredSurface(surface, surface_file)
    stored.require_same(is_same_release)
    return OtherNodes(place, stored, StoredInterior(comm, interior_file, stored.surface.size) if has_interior else None)
