"""Saving, restoring and exporting operators."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._errors import InputError
from .._types import Array
from ..io.results import open_versioned
from ..linear.matrices import Mat, to_petsc, to_scipy
from ..parallel.exchange import Layout
from ..parallel.phases import phase
from ..parallel.sparse import Rows, row_of_entries
from ..parallel.world import count, reduce, together
from ..stencils.method import tuned
from ..surface.storage import read_attributes, read_nodal, require_same_surface, write_nodal
from ..surface.surface import Surface
from .ladder import Ladder

GRADIENT = ("gradient_x", "gradient_y", "gradient_z")


def save(
    surface: Surface,
    ladder: Ladder,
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
            "points": surface.points,
            "normals": surface.normals,
            "level": ladder.level,
            "centre": ladder.centre,
        }
        counts = [*reduce(surface.comm, [ladder.top.stencils, ladder.top.polynomials]), ladder.repairs]
        attributes = {"nodes": surface.size, "operators": json.dumps(settings), "counts": counts}
        write_nodal(surface, path, attributes | {"conservative": ladder.conservative}, arrays, None, **rest)


def settings(surface: Surface, path: Path) -> dict[str, Any]:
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


def restore(surface: Surface, ladder: Ladder, path: Path) -> tuple[dict[str, Mat], dict[str, Array]]:
    """Set the ladder as it was. Returns the matrices and arrays that the file holds."""
    comm = surface.comm
    require_same_surface(surface, path)
    with phase("operators"):
        with together(comm), open_versioned(path) as file:
            held = set(file)
            order = file["curve_order"][surface.mesh.layout.span]
            attributes = dict(file.attrs)
        if count(comm, order != surface.ids):
            raise InputError(f"the surface has changed: its nodes are in another order than those in {path}")
        counts = attributes["counts"].tolist()
        levels, ladder.centre[:] = read_nodal(surface, path, ["level", "centre"])
        ladder.level = levels
        ladder.top.stencils, ladder.top.polynomials = counts[:2] if comm.rank == 0 else (0, 0)
        ladder.repairs = counts[2]
        ladder.conservative = bool(attributes.get("conservative"))
        ladder.chosen = attributes["format_version"] >= 3 or not ladder.adaptive
        names = [name for name in ("weights", "degrees") if name in held]
        arrays = dict(zip(names, read_nodal(surface, path, names), strict=True))
        if not ladder.chosen:  # its rungs were others, so a gradient that it lacks gets rungs of its own
            arrays.setdefault("degrees", _earlier_degrees(ladder.method.degree)[levels])
        matrices = {name: _read_matrix(surface, path, name) for name in ("laplacian", *GRADIENT) if name in held}
        return matrices, arrays


def _earlier_degrees(top: int) -> Array:
    """Of the rungs in formats 1 and 2."""
    splines = [top, top, *(degree for degree in (6, 4) if degree < top)]
    return np.array([*splines, *(degree for degree in (4, 4, 3, 2, 2, 1) if degree <= top)], np.int8)


def _read_matrix(surface: Surface, path: Path, name: str) -> Mat:
    with together(surface.comm), open_versioned(path) as file:
        pointers = np.append(0, np.cumsum(file[f"{name}/lengths"][surface.mesh.layout.span]))
    entries = Layout(surface.comm, int(pointers[-1])).span
    with together(surface.comm), open_versioned(path) as file:
        csr = file[f"{name}/values"][entries], file[f"{name}/columns"][entries], pointers
    return to_petsc(surface.comm, Rows(csr, shape=(len(surface.ids), surface.size)))


def gather_matrix(surface: Surface, matrix: Mat) -> Rows | None:
    """The whole matrix on rank 0, in input order."""
    rows = to_scipy(matrix)
    root = Layout(surface.comm, surface.size if surface.comm.rank == 0 else 0)
    columns = surface.mesh.layout.fetch(surface.origin.slots, rows.indices)
    at, columns, values = root.deliver(surface.origin.slots[row_of_entries(rows)], columns, rows.data)
    return Rows((values, (at, columns)), shape=(surface.size, surface.size)) if surface.comm.rank == 0 else None


def export(surface: Surface, matrices: dict[str, Mat], local: dict[str, Array], path: Path) -> None:
    from scipy.io import savemat

    suffix = path.suffix.lower()
    if suffix not in (".mat", ".npz"):
        raise InputError(f"cannot export to {path}: the name must end in .mat or .npz")
    matrices = {name: gather_matrix(surface, matrix) for name, matrix in matrices.items()}
    local = {"points": surface.points, "normals": surface.normals} | local
    arrays: dict[str, Any] = {name: surface.gather(values) for name, values in (local | {"ids": surface.ids}).items()}
    with together(surface.comm):
        if surface.comm.rank != 0:
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        if suffix == ".mat":
            savemat(path, matrices | arrays, oned_as="column")
            return
        for name, matrix in matrices.items():
            scipy.sparse.save_npz(path if name == "laplacian" else path.with_name(f"{path.stem}_{name}.npz"), matrix)
        np.savez(path.with_name(f"{path.stem}_nodes.npz"), **arrays)
