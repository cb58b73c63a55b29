"""Saving and restoring operators."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..io.ownership import refuse_to_replace
from ..io.versioned import open_versioned, require_sound
from ..linear.matrices import Mat, to_petsc, to_scipy
from ..parallel.exchange import Layout
from ..parallel.phases import phase
from ..parallel.sparse import Rows
from ..parallel.world import count, together
from ..stencils.method import tuned
from ..surface.connectivity import Normals
from ..surface.storage import has_points, read_attributes, read_nodal, require_same_side, write_nodal
from ..surface.surface import Surface
from .rungs import CotangentRung, SplineRung
from .surface_ladder import SurfaceLadder

GRADIENT = ("gradient_x", "gradient_y", "gradient_z")


def save(
    surface: Surface,
    ladder: SurfaceLadder,
    settings: dict[str, Any],
    matrices: dict[str, Mat],
    arrays: dict[str, Array],
    path: Path,
) -> None:
    """Matrices stay in curve order, which is the same on any number of ranks."""
    with phase("output"):
        rest = {"curve_order": surface.ids}
        for name, matrix in matrices.items():
            rows = to_scipy(matrix)
            rest |= {f"{name}/lengths": np.diff(rows.indptr).astype(np.int64), f"{name}/values": rows.data}
            rest[f"{name}/columns"] = rows.indices.astype(np.int64)
        arrays = arrays | {
            "rung_degrees": ladder.degrees,
            "points": surface.points,
            "normals": surface.normals,
            "level": ladder.level,
            "centre": ladder.centre,
        }
        counts = [*ladder.counts(), ladder.repairs]
        attributes = {"nodes": surface.size, "operators": json.dumps(settings), "counts": counts}
        attributes |= {"conservative": ladder.conservative, "exact_normals": ladder.mesh.exact_normals}
        write_nodal(surface, path, attributes, arrays, None, **rest)


def refuse_other_file(path: Path) -> None:
    """Raise if `path` holds anything but saved operators."""
    with contextlib.suppress(InputError), open_versioned(path) as file:
        if "operators" in file.attrs:
            return
    refuse_to_replace([path], "it holds no saved operators")


def settings(surface: Surface, path: Path) -> dict[str, Any]:
    with together(surface.comm):
        if surface.comm.rank == 0:
            require_sound(path)
    attributes = read_attributes(surface, path)
    if "operators" not in attributes:
        raise InputError(f"{path} holds no operators")
    return present_settings(json.loads(attributes["operators"]), attributes["format_version"])


def present_settings(stored: dict[str, Any], version: int) -> dict[str, Any]:
    """Settings that an earlier format holds, with what were then the defaults replaced by the present ones."""
    settings = {"symmetric": False, **stored}
    if version < 3 and stored["adaptive"] and stored["power"] == 2 * stored["degree"] + 1:
        settings["power"] = tuned(stored["degree"]).power
    return settings


def restore(surface: Surface, ladder: SurfaceLadder, path: Path) -> tuple[dict[str, Mat], dict[str, Array]]:
    """Set the ladder as it was. Returns the matrices and arrays that the file holds."""
    comm = surface.comm
    if not has_points(surface, path, 1e-7):
        size = read_attributes(surface, path)["nodes"]
        change = "other points" if size == surface.size else f"{size} nodes, not {surface.size}"
        raise InputError(f"the surface has changed: {path} was written for {change}")
    require_same_side(surface, read_nodal(surface, path, ["normals"])[0], path)
    with phase("operators"):
        with together(comm), open_versioned(path) as file:
            held = set(file)
            order = file["curve_order"][surface.mesh.layout.span]
            attributes = dict(file.attrs)
        if count(comm, order != surface.ids):
            raise InputError(f"the surface has changed: its nodes are in another order than those in {path}")
        counts = attributes["counts"].tolist()
        levels, ladder.centre[:] = read_nodal(surface, path, ["level", "centre"])
        version = attributes["format_version"]
        ladder.chosen = version == 3 or attributes.get("exact_normals") == ladder.mesh.exact_normals
        ladder.chosen = bool(ladder.chosen or not ladder.adaptive)
        if version < 4 and ladder.adaptive:
            ladder.level = _earlier_rungs(ladder, version)[levels]
        elif ladder.chosen:
            ladder.level = levels
        for rung in ladder.full_rungs[:1] if comm.rank == 0 else ():
            rung.counts[:] = counts[:2]
        ladder.repairs = counts[2]
        ladder.conservative = bool(attributes.get("conservative"))
        names = [name for name in ("weights", "degrees") if name in held]
        arrays = dict(zip(names, read_nodal(surface, path, names), strict=True))
        if not ladder.chosen:  # its rungs were others, so a gradient that it lacks gets rungs of its own
            arrays.setdefault(
                "degrees", ladder.degrees if version < 4 else read_nodal(surface, path, ["rung_degrees"])[0]
            )
        matrices = {name: _read_matrix(surface, path, name) for name in ("laplacian", *GRADIENT) if name in held}
        return matrices, arrays


def _earlier_rungs(ladder: SurfaceLadder, version: int) -> Array:
    """Return for each rung of formats 1 to 3 the present one that is most like it."""
    top = ladder.method.degree
    least = min(top, 4)
    if version < 3:
        splines = [top, top, *(degree for degree in (6, 4) if degree < top)]
        others = [degree for degree in (4, 4, 3, 2, 2, 1) if degree <= top]
    else:
        were_given = ladder.mesh.kind_of_normals is not Normals.FITTED
        splines = [top, *[6] * (top > 6 or (top == 6 and were_given)), *[4] * (top > 4), least]
        others = [least, least, *range(least - 1, 1, -1), *[2] * (least > 2), 1]
    present = [
        (rung.degree, isinstance(rung, SplineRung) and not rung.method.chart_degree, isinstance(rung, CotangentRung))
        for rung in ladder.rungs
    ]
    earlier = [(degree, True, False) for degree in splines] * (top > 1) + [(degree, False, True) for degree in others]
    found = []
    for place, kind in enumerate(earlier[-1:] if top == 1 else earlier):
        alike = [level for level, other in enumerate(present) if other == kind]
        found.append(alike[min(earlier[:place].count(kind), len(alike) - 1)] if alike else ladder.bottom)
    return np.array(found, np.int8)


def _read_matrix(surface: Surface, path: Path, name: str) -> Mat:
    with together(surface.comm), open_versioned(path) as file:
        pointers = np.append(0, np.cumsum(file[f"{name}/lengths"][surface.mesh.layout.span]))
    entries = Layout(surface.comm, int(pointers[-1])).span
    with together(surface.comm), open_versioned(path) as file:
        csr = file[f"{name}/values"][entries], file[f"{name}/columns"][entries], pointers
    return to_petsc(surface.comm, Rows(csr, shape=(len(surface.ids), surface.size)))
